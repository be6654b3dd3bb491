//! Handles text that users supply: it reads files in the encodings that editors save, and escapes strings on their
//! way to a terminal or a log.

use std::{fs::File, io::Read, path::Path};

use anyhow::{Context, bail};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Reads a whole file, and fails if it has more than `limit` bytes.
pub fn read_bytes(path: &Path, limit: usize) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(limit as u64 + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    if bytes.len() > limit {
        bail!("{} is larger than the limit of {limit} bytes", path.display());
    }
    Ok(bytes)
}

/// Reads a text file of at most `limit` bytes; see [`decode`].
pub fn read_file(path: &Path, limit: usize) -> anyhow::Result<String> {
    decode(&read_bytes(path, limit)?).with_context(|| format!("cannot read {}", path.display()))
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and ends every line with `\n`.
pub fn decode(bytes: &[u8]) -> anyhow::Result<String> {
    let (encoding, bom_len) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, 1..=255, ..] => (UTF_16BE, 0),
        [1..=255, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (text, malformed) = encoding.decode_without_bom_handling(bytes.get(bom_len..).unwrap_or_default());
    if malformed || text.contains('\0') {
        let before = text.split(['\u{fffd}', '\0']).next().unwrap_or_default();
        let line = 1 + before.matches(['\r', '\n']).count() - before.matches("\r\n").count();
        bail!("line {line} is not {} text; save the file with the UTF-8 encoding", encoding.name());
    }
    let text = text.trim_start_matches('\u{feff}');
    Ok(if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text.into() })
}

/// Escapes every character of `text` that could control a terminal or forge a log line.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if is_unprintable(c) {
            safe.extend(c.escape_default());
        } else {
            safe.push(c);
        }
    }
    safe
}

/// Suggests a fix for TOML that fails to parse at byte `offset`, if the text looks pasted from a web page or a word
/// processor.
pub fn toml_paste_hint(source: &str, offset: usize) -> Option<&'static str> {
    match source.get(offset..).and_then(|rest| rest.lines().next()).unwrap_or_default() {
        rest if rest.contains('\u{a0}') => Some("replace non-breaking spaces with plain ones"),
        _ if source.contains("```") => Some("remove the Markdown fence"),
        _ if source.contains(['“', '”', '‘', '’']) => {
            Some("replace typographic quotes with plain \"")
        }
        _ => None,
    }
}

/// Whether `c` is a control character, a line or paragraph separator, or a character that changes the direction of
/// text.
pub fn is_unprintable(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// The candidate that `word` is most likely a misspelling of, or `None` if no candidate is similar enough.
pub fn closest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    const MIN_SIMILARITY: f64 = 0.75;
    let word = word.trim().to_lowercase();
    candidates
        .into_iter()
        .map(|candidate| (strsim::jaro_winkler(&word, &candidate.to_lowercase()), candidate))
        .filter(|(similarity, _)| *similarity > MIN_SIMILARITY)
        .max_by(|(a, _), (b, _)| a.total_cmp(b))
        .map(|(_, candidate)| candidate)
}

/// A number with its noun, such as `1 rule` or `2 rules`.
pub fn counted(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_common_encoding_and_line_end_reads_the_same() {
        let utf16 = |text: &str, big: bool| -> Vec<u8> {
            text.encode_utf16().flat_map(|u| if big { u.to_be_bytes() } else { u.to_le_bytes() }).collect()
        };
        for saved in ["a\nü\n", "\u{feff}a\r\nü\r\n", "a\rü\r"] {
            for bytes in [saved.as_bytes().to_vec(), utf16(saved, true), utf16(saved, false)] {
                assert_eq!(decode(&bytes).unwrap(), "a\nü\n");
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        assert!(decode(b"a\nk\xfchl\n").unwrap_err().to_string().starts_with("line 2 is not UTF-8"));
    }

    #[test]
    fn control_characters_are_escaped() {
        assert_eq!(printable("a\x1b[2J\nü\u{202e}"), "a\\u{1b}[2J\\nü\\u{202e}");
    }
}
