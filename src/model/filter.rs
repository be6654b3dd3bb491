//! Topic filters: paths in which the wildcards `+` and `#` stand for segments, as in MQTT.

use std::{fmt, sync::Arc};

use serde::{Deserialize, Serialize};

use super::path::{PathError, TopicPath, check_segment, join};

/// The wildcard that matches exactly one segment.
pub const SINGLE_LEVEL: &str = "+";
/// The wildcard that matches all remaining segments, or none. It may only be the last segment.
pub const MULTI_LEVEL: &str = "#";

/// A checked filter, with which a device reads or subscribes to many topics at once. A filter without wildcards
/// matches one topic. No wildcard matches a first segment that starts with `$`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct TopicFilter(Arc<str>);

impl TopicFilter {
    /// Checks and joins the segments of a request's Uri-Path. One trailing empty segment is ignored.
    pub fn from_segments<'a>(segments: impl IntoIterator<Item = &'a [u8]>) -> Result<Self, PathError> {
        let mut has_ended = false;
        let check = |segment: &str| {
            if has_ended {
                return Err(PathError::MultiLevelNotLast);
            }
            has_ended = segment == MULTI_LEVEL;
            if Self::is_wildcard(segment) { Ok(()) } else { check_segment(segment) }
        };
        join(segments, check).map(Self)
    }

    pub fn parse(text: &str) -> Result<Self, PathError> {
        Self::from_segments(text.split('/').map(str::as_bytes))
    }

    pub fn is_wildcard(segment: impl AsRef<[u8]>) -> bool {
        [SINGLE_LEVEL, MULTI_LEVEL].map(str::as_bytes).contains(&segment.as_ref())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn segments(&self) -> impl Iterator<Item = &str> + Clone {
        self.0.split_terminator('/')
    }

    /// The segments before the first wildcard. Every matching topic is this path or lies below it.
    pub fn prefix(&self) -> TopicPath {
        let literal: Vec<&str> = self.segments().take_while(|segment| !Self::is_wildcard(segment)).collect();
        TopicPath(literal.join("/").into())
    }

    pub fn matches(&self, topic: &TopicPath) -> bool {
        if self.segments().next().is_some_and(Self::is_wildcard) && topic.as_str().starts_with('$') {
            return false;
        }
        let mut topic_segments = topic.segments();
        for expected in self.segments() {
            match (expected, topic_segments.next()) {
                (MULTI_LEVEL, _) => return true,
                (_, Some(segment)) if expected == SINGLE_LEVEL || expected == segment => {}
                _ => return false,
            }
        }
        topic_segments.next().is_none()
    }
}

impl From<&TopicPath> for TopicFilter {
    fn from(topic: &TopicPath) -> Self {
        Self(topic.0.clone())
    }
}

impl TryFrom<String> for TopicFilter {
    type Error = PathError;

    fn try_from(text: String) -> Result<Self, PathError> {
        Self::parse(&text)
    }
}

impl fmt::Display for TopicFilter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wildcards_match_whole_segments_and_no_dollar_topic() {
        let topics = ["a", "a/b", "a/b/c", "ab/b", "$a/b", "a/$b"];
        for (filter, expected) in [
            ("#", "a a/b a/b/c ab/b a/$b"),
            ("a/#", "a a/b a/b/c a/$b"),
            ("+/b", "a/b ab/b"),
            ("a/+/#", "a/b a/b/c a/$b"),
            ("$a/+", "$a/b"),
            ("a/b/", "a/b"),
        ] {
            let filter = TopicFilter::parse(filter).unwrap();
            let found = topics.into_iter().filter(|topic| filter.matches(&TopicPath::parse(topic).unwrap()));
            assert_eq!(found.collect::<Vec<_>>().join(" "), expected, "{filter}");
        }
        assert_eq!(TopicFilter::parse("a/#/b"), Err(PathError::MultiLevelNotLast));
    }
}
