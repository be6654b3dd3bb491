//! Topic patterns: literal segments, `+`, `{device}` and a final `#`.

use std::fmt;

use super::diagnostic::PolicyError;
use crate::model::{
    filter::{MULTI_LEVEL, SINGLE_LEVEL},
    path::{MAX_BYTES, MAX_SEGMENTS, TopicPath, check_segment},
};

const DEVICE: &str = "{device}";

/// One entry of a rule's `topics`. It is like a topic filter, but may also hold `{device}`, which stands for the
/// name of the device that asks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern(Box<str>);

/// The borrowed text of a [`Pattern`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PatternText<'a>(pub &'a str);

/// One segment of a [`Pattern`], other than the final `#`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Segment<'a> {
    Literal(&'a str),
    /// `+`, which matches any one segment.
    Any,
    /// `{device}`, which matches the device's own name.
    Device,
}

impl Pattern {
    /// The pattern for `topic` and everything below it. No pattern can spell out a segment that is named `{device}`, so
    /// `+` takes the place of such a segment.
    pub fn subtree(topic: &TopicPath) -> Self {
        let segments = topic.segments().map(|segment| if segment == DEVICE { SINGLE_LEVEL } else { segment });
        Self(segments.chain([MULTI_LEVEL]).collect::<Vec<_>>().join("/").into())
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
        let trimmed = text.strip_suffix('/').unwrap_or(text);
        let mut is_open = false;
        for segment in trimmed.split('/') {
            if is_open {
                return Err(PolicyError::new("# may only be the last segment").fix("use + for one segment"));
            }
            match segment {
                MULTI_LEVEL => is_open = true,
                SINGLE_LEVEL | DEVICE => {}
                literal => check_literal(literal)?,
            }
        }
        if PatternText(trimmed).segments().count() > MAX_SEGMENTS || text.len() > 2 * MAX_BYTES {
            return Err(PolicyError::new(format!(
                "no topic has more than {MAX_SEGMENTS} segments or {MAX_BYTES} bytes"
            )));
        }
        Ok(Self(trimmed.into()))
    }

    pub(super) fn text(&self) -> PatternText<'_> {
        PatternText(&self.0)
    }
}

impl<'a> PatternText<'a> {
    /// The segments before any final `#`.
    pub fn segments(self) -> impl Iterator<Item = Segment<'a>> + Clone {
        self.0.split('/').map_while(|segment| match segment {
            MULTI_LEVEL => None,
            SINGLE_LEVEL => Some(Segment::Any),
            DEVICE => Some(Segment::Device),
            literal => Some(Segment::Literal(literal)),
        })
    }

    /// Whether the pattern ends in `#`, which stands for any further segments, or none.
    pub fn is_open(self) -> bool {
        self.0 == MULTI_LEVEL || self.0.ends_with("/#")
    }
}

impl<'a> Segment<'a> {
    /// The one name that the segment matches for the device named `device`, or `None` if it matches any.
    pub fn name(self, device: &'a str) -> Option<&'a str> {
        match self {
            Self::Literal(text) => Some(text),
            Self::Device => Some(device),
            Self::Any => None,
        }
    }
}

/// Refuses a segment that was probably meant as a wildcard or a placeholder. Taken literally it would match
/// nothing, and a deny rule with it would silently have no effect.
fn check_literal(segment: &str) -> Result<(), PolicyError> {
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
        check_segment(segment).map_err(|error| PolicyError::new(error.to_string()))
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
