//! Refuses a file with more tables than any policy has, before the TOML parser sees it. The parser takes over 1 KB for
//! each table, so a file of nothing but `{a=1},` would make it take 2 GiB.

use super::diagnostic::PolicyError;

/// The most tables and nested lists in a file. No valid policy has as many. It has at most 100,000 rules and
/// `[[sealed]]` tables, and each test takes more than 50 bytes of a file of at most 8 MiB.
const MAX_TABLES: usize = 300_000;

pub fn check(source: &str) -> Result<(), PolicyError> {
    let Some(offset) = table_offsets(source).nth(MAX_TABLES) else { return Ok(()) };
    let error = PolicyError::new(format!("more than {MAX_TABLES} tables and nested lists"));
    Err(error.fix("check that this file is a policy").at(offset..offset + 1))
}

/// Yields the offset of everything for which the parser makes a table or a nested list: a table's header, an inline
/// table, a dot in a key, and a list that is not the value of a key.
fn table_offsets(source: &str) -> impl Iterator<Item = usize> {
    let mut rest = source.as_bytes();
    let mut follows_equals_sign = false;
    std::iter::from_fn(move || {
        loop {
            let offset = source.len() - rest.len();
            let (&first, after_first) = rest.split_first()?;
            let is_table = matches!(first, b'{' | b'.') || (first == b'[' && !follows_equals_sign);
            rest = match first {
                b'"' | b'\'' => skip_string(first, after_first),
                b'#' => skip_line(after_first),
                b'[' => after_first.strip_prefix(b"[").unwrap_or(after_first),
                _ => after_first,
            };
            if !first.is_ascii_whitespace() && first != b'#' {
                follows_equals_sign = first == b'=';
            }
            if is_table {
                return Some(offset);
            }
        }
    })
}

fn skip_line(text: &[u8]) -> &[u8] {
    let end = text.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
    end.and_then(|end| text.get(end..)).unwrap_or_default()
}

/// Returns what follows a string. `text` begins after the string's first `quote`.
fn skip_string(quote: u8, text: &[u8]) -> &[u8] {
    let multi_line = text.strip_prefix(&[quote; 2]);
    let mut rest = multi_line.unwrap_or(text);
    while let Some((&byte, after)) = rest.split_first() {
        rest = after;
        if byte == b'\\' && quote == b'"' && matches!(rest.first(), Some(b'\\' | b'"')) {
            rest = rest.get(1..).unwrap_or_default();
        } else if multi_line.is_none() && (byte == quote || byte == b'\n') {
            break;
        } else if byte == quote && rest.starts_with(&[quote; 2]) {
            // Up to two quotes before the closing three belong to the string.
            let quotes = rest.iter().take(4).take_while(|byte| **byte == quote).count();
            return rest.get(quotes..).unwrap_or_default();
        }
    }
    rest
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::file::PolicyFile;

    #[test]
    fn tables_count_only_outside_strings_and_comments() {
        for (source, tables) in [
            ("[[rule]]\nwho = ['any'] # {a.b}\n[[rule]]", 2),
            ("rule = [{topics = ['{device}.[', \"\\\"{\", '', \"\\\\\"]}, {}]", 2),
            ("a = '''{\n'{''''\nb = \"\"\"{\\\"\"\"{\"\"\"\"\"\nc = {}", 1),
            ("a.b.c = [1, [2], [3]]", 4),
            ("a = 'unclosed\n[b]", 1),
        ] {
            assert_eq!(table_offsets(source).count(), tables, "{source}");
        }
    }

    #[test]
    fn a_file_of_nothing_but_tables_is_refused_before_it_is_parsed() {
        let source = format!("rule = [{}", "{a=1},".repeat(MAX_TABLES + 1));
        assert_eq!(
            PolicyFile::parse(&source).unwrap_err().message,
            "more than 300000 tables and nested lists"
        );
    }
}
