//! Topic patterns: literal segments, `+`, `{device}` and a final `#`.

use std::fmt;

use super::diagnostic::PolicyError;
use crate::model::path::{MAX_BYTES, MAX_SEGMENTS, TopicPath, check_segment};

/// One entry of a rule's `topics`. It is like a topic filter, but may also hold `{device}`, which stands for the
/// name of the device that asks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern {
    /// The segments before any final `#`.
    pub(super) segments: Vec<Segment>,
    /// Whether the pattern ends in `#`, which stands for any further segments, or none.
    pub(super) open: bool,
}

/// One segment of a [`Pattern`], other than the final `#`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Segment {
    Literal(String),
    /// `+`, which matches any one segment.
    Any,
    /// `{device}`, which matches the device's own name.
    Device,
}

impl Pattern {
    /// The pattern for `topic` and everything below it.
    pub fn subtree(topic: &TopicPath) -> Self {
        Self {
            segments: topic.segments().map(|segment| Segment::Literal(segment.into())).collect(),
            open: true,
        }
    }

    pub fn parse(text: &str) -> Result<Self, PolicyError> {
        if let Some(rest) = text.strip_prefix('/') {
            let rest = if rest == "ps" { "#" } else { rest.strip_prefix("ps/").unwrap_or(rest) };
            return Err(PolicyError::new("a pattern is written below /ps, without a leading /")
                .fix(format!("write {rest:?}")));
        }
        if text.is_empty() {
            return Err(PolicyError::new("the pattern is empty").fix("write \"#\" for every topic"));
        }
        let mut pattern = Self { segments: vec![], open: false };
        for segment in text.strip_suffix('/').unwrap_or(text).split('/') {
            if pattern.open {
                return Err(PolicyError::new("# may only be the last segment").fix("use + for one segment"));
            }
            match segment {
                "#" => pattern.open = true,
                "+" => pattern.segments.push(Segment::Any),
                "{device}" => pattern.segments.push(Segment::Device),
                literal => pattern.segments.push(Segment::Literal(check_literal(literal)?.to_owned())),
            }
        }
        if pattern.segments.len() > MAX_SEGMENTS || text.len() > 2 * MAX_BYTES {
            return Err(PolicyError::new(format!(
                "no topic has more than {MAX_SEGMENTS} segments or {MAX_BYTES} bytes"
            )));
        }
        Ok(pattern)
    }
}

/// Refuses a segment that was probably meant as a wildcard or a placeholder. Taken literally it would match
/// nothing, and a deny rule with it would silently have no effect.
fn check_literal(segment: &str) -> Result<&str, PolicyError> {
    let error =
        |what: &str, fix: &str| Err(PolicyError::new(format!("{what} in segment {segment:?}")).fix(fix));
    // `%c` and `%u` are Mosquitto's placeholders. `%c3` and the like are percent-encoding, which has its own error.
    let mosquitto = segment.split('%').skip(1).any(|rest| {
        rest.starts_with('u')
            || rest.strip_prefix('c').is_some_and(|r| !r.starts_with(|c: char| c.is_ascii_hexdigit()))
    });
    if segment.contains("{device}") {
        error("text around {device}", "{device} is one whole segment: put a / on each side")
    } else if segment.contains(['{', '}']) || mosquitto {
        error("unknown placeholder", "the only placeholder is {device}, as a whole segment")
    } else if percent_encoding::percent_decode_str(segment).count() != segment.len() {
        error("percent-encoding", "write the characters themselves")
    } else if segment.contains('*') || segment == ">" {
        error("unknown wildcard", "use + for one segment, or a final # for the rest")
    } else if segment.contains(['+', '#']) {
        error("text around a wildcard", "+ and # are whole segments: put a / before them")
    } else if segment.contains('\u{a0}') {
        error("non-breaking space", "use a plain one")
    } else if segment.trim() != segment {
        error("white space", "remove the space at its start or end")
    } else {
        check_segment(segment).map(|()| segment).map_err(|error| PolicyError::new(error.to_string()))
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let segments = self.segments.iter().map(|segment| match segment {
            Segment::Literal(text) => text.as_str(),
            Segment::Any => "+",
            Segment::Device => "{device}",
        });
        f.write_str(&segments.chain(self.open.then_some("#")).collect::<Vec<_>>().join("/"))
    }
}
