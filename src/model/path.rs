//! Topic paths. Every constructor checks its input, so code that holds a [`TopicPath`] never checks it again.

use std::{fmt, sync::Arc};

use serde::{Deserialize, Serialize};

/// The most segments in a path. A path that exceeds this or one of the next two limits is a [`PathError`].
pub const MAX_SEGMENTS: usize = 16;
/// The most bytes in a path, separators included.
pub const MAX_BYTES: usize = 1024;
/// The most bytes in a segment, which is what one Uri-Path option holds.
pub const MAX_SEGMENT_BYTES: usize = 255;

/// The path of a topic below `/ps`, without a leading slash. The empty path is the root, `/ps` itself. Clones share
/// their text.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct TopicPath(pub(super) Arc<str>);

impl TopicPath {
    /// Checks and joins the segments of a request's Uri-Path. One trailing empty segment is ignored.
    pub fn from_segments<'a>(segments: impl IntoIterator<Item = &'a [u8]>) -> Result<Self, PathError> {
        join(segments, check_segment).map(Self)
    }

    pub fn parse(text: &str) -> Result<Self, PathError> {
        Self::from_segments(text.split('/').map(str::as_bytes))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is_root(&self) -> bool {
        self.0.is_empty()
    }

    pub fn segments(&self) -> impl Iterator<Item = &str> + Clone {
        self.0.split_terminator('/')
    }

    pub fn child(&self, name: &str) -> Result<Self, PathError> {
        check_segment(name)?;
        Self::from_segments(self.segments().chain([name]).map(str::as_bytes))
    }

    /// The topics above this one, from the top down. The root is left out, because it is not a topic.
    pub fn ancestors(&self) -> impl DoubleEndedIterator<Item = Self> {
        self.0.match_indices('/').filter_map(|(end, _)| self.0.get(..end)).map(|path| Self(path.into()))
    }

    /// Whether this path lies strictly below `parent`.
    pub fn is_below(&self, parent: &Self) -> bool {
        match self.0.strip_prefix(parent.as_str()) {
            Some(rest) if parent.is_root() => !rest.is_empty(),
            Some(rest) => rest.starts_with('/'),
            None => false,
        }
    }

    /// The direct child of `parent` that is this path or an ancestor of it. Returns `None` unless this path lies
    /// below `parent`.
    pub fn direct_child_of(&self, parent: &Self) -> Option<Self> {
        if !self.is_below(parent) {
            return None;
        }
        let depth = parent.segments().count();
        Some(self.ancestors().nth(depth).unwrap_or_else(|| self.clone()))
    }

    /// A string that sorts after this path and before every later one, from which a scan in byte order can go on.
    /// No path sorts in between, because no path holds a control character.
    pub fn just_after(&self) -> String {
        format!("{self}\u{1}")
    }

    /// The lower and the upper bound, both exclusive, between which exactly the paths below this one sort in byte
    /// order.
    pub fn bounds_below(&self) -> (String, String) {
        if self.is_root() {
            // The upper bound is longer than any segment, and made of the last character, so every path sorts
            // before it.
            return (String::new(), char::MAX.to_string().repeat(MAX_SEGMENT_BYTES / 4 + 1));
        }
        (format!("{}/", self.0), format!("{}0", self.0))
    }
}

impl TryFrom<String> for TopicPath {
    type Error = PathError;

    fn try_from(text: String) -> Result<Self, PathError> {
        Self::parse(&text)
    }
}

impl fmt::Display for TopicPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Joins segments with `/`, after passing each to `check`, and enforces the limits on a whole path. Paths and
/// filters share this function.
pub(super) fn join<'a>(
    segments: impl IntoIterator<Item = &'a [u8]>,
    mut check: impl FnMut(&str) -> Result<(), PathError>,
) -> Result<Arc<str>, PathError> {
    let mut segments = segments.into_iter().peekable();
    let mut path = String::new();
    let mut count = 0;
    while let Some(segment) = segments.next() {
        if segment.is_empty() && segments.peek().is_none() {
            break;
        }
        let segment = str::from_utf8(segment).map_err(|_| PathError::NotUtf8)?;
        check(segment)?;
        if count > 0 {
            path.push('/');
        }
        path.push_str(segment);
        count += 1;
        if count > MAX_SEGMENTS {
            return Err(PathError::TooDeep);
        }
        if path.len() > MAX_BYTES {
            return Err(PathError::TooLong);
        }
    }
    Ok(path.into())
}

/// Checks that `segment` can be one level of a path.
pub fn check_segment(segment: &str) -> Result<(), PathError> {
    match segment {
        "" => Err(PathError::EmptySegment),
        "." | ".." => Err(PathError::DotSegment),
        "+" | "#" => Err(PathError::Wildcard),
        _ if segment.len() > MAX_SEGMENT_BYTES => Err(PathError::SegmentTooLong),
        _ if segment.contains('/') => Err(PathError::Slash),
        _ if segment.contains(char::is_control) => Err(PathError::Control),
        _ => Ok(()),
    }
}

/// Why some text is not a valid path or filter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PathError {
    #[error("empty path segment")]
    EmptySegment,
    #[error("a path segment may not be . or ..")]
    DotSegment,
    #[error("a topic may not be named + or #")]
    Wildcard,
    #[error("# may only be the last segment")]
    MultiLevelNotLast,
    #[error("/ inside a path segment")]
    Slash,
    #[error("control character in a path segment")]
    Control,
    #[error("path segment is not UTF-8")]
    NotUtf8,
    #[error("path segment longer than {MAX_SEGMENT_BYTES} bytes")]
    SegmentTooLong,
    #[error("path has more than {MAX_SEGMENTS} segments")]
    TooDeep,
    #[error("path longer than {MAX_BYTES} bytes")]
    TooLong,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn path(text: &str) -> TopicPath {
        TopicPath::parse(text).unwrap()
    }

    #[test]
    fn only_one_trailing_empty_segment_is_ignored() {
        assert_eq!(path("a/b/"), path("a/b"));
        for bad in ["a//", "/a", "a//b"] {
            assert_eq!(TopicPath::parse(bad), Err(PathError::EmptySegment));
        }
    }

    #[test]
    fn a_shared_prefix_is_not_a_shared_parent() {
        assert!(path("a/b").is_below(&path("a")) && path("a").is_below(&path("")));
        assert!(!path("ab").is_below(&path("a")) && !path("a").is_below(&path("a")));
        assert_eq!(path("a/b/c").direct_child_of(&path("a")), Some(path("a/b")));
        assert_eq!(path("a").direct_child_of(&path("")), Some(path("a")));
    }

    #[test]
    fn bounds_hold_exactly_the_subtree() {
        let last = char::MAX.to_string().repeat(63);
        for parent in ["", "a"].map(path) {
            let (low, high) = parent.bounds_below();
            for other in ["a", "a-b", "a/b", "a/\u{10ffff}", "a0", "b", &last].map(path) {
                assert_eq!(*low < *other.as_str() && *other.as_str() < *high, other.is_below(&parent));
            }
        }
    }
}
