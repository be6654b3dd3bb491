//! Regions: the sets of topics that a filter matches, or that a pattern matches for one device.

use std::{fmt, iter::repeat, ops::RangeInclusive};

use super::pattern::PatternText;
use crate::model::{
    filter::{MULTI_LEVEL, SINGLE_LEVEL, TopicFilter},
    path::MAX_SEGMENTS,
};

/// Stands for a segment that no rule names. No literal and no device is named `+`, so only wildcards match it.
const UNMENTIONED_SEGMENT: &str = SINGLE_LEVEL;

/// A set of topics: a pattern in which `{device}` has been replaced by one device's name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Region<'a> {
    /// `None` stands for any segment.
    pub segments: Vec<Option<&'a str>>,
    /// Whether the region ends in `#`.
    pub open: bool,
}

impl<'a> Region<'a> {
    pub fn of_pattern(pattern: PatternText<'a>, device: &'a str) -> Self {
        Self {
            segments: pattern.segments().map(|segment| segment.name(device)).collect(),
            open: pattern.is_open(),
        }
    }

    pub fn of_filter(filter: &'a TopicFilter) -> Self {
        let fixed = filter.segments().filter(|segment| *segment != MULTI_LEVEL);
        Self {
            segments: fixed.map(|segment| (segment != SINGLE_LEVEL).then_some(segment)).collect(),
            open: filter.segments().last() == Some(MULTI_LEVEL),
        }
    }

    /// The topics that lie in both regions, or `None` if there are none.
    pub fn intersect(&self, other: &Self) -> Option<Self> {
        let (short, long) =
            if self.segments.len() <= other.segments.len() { (self, other) } else { (other, self) };
        let is_reserved = |region: &Self| {
            region.segments.first().is_some_and(|first| first.is_some_and(|text| text.starts_with('$')))
        };
        let clash =
            short.segments.iter().zip(&long.segments).any(|(a, b)| a.is_some() && b.is_some() && a != b);
        if clash
            || is_reserved(short) != is_reserved(long)
            || (!short.open && short.segments.len() < long.segments.len())
        {
            return None;
        }
        let padded = short.segments.iter().copied().chain(repeat(None));
        Some(Self {
            segments: long.segments.iter().zip(padded).map(|(a, b)| a.or(b)).collect(),
            open: short.open && long.open,
        })
    }

    /// Returns the topic lengths that have to be tried to check the region against patterns of up to `depth` segments.
    /// Such a pattern matches a longer topic exactly if it matches that topic cut to the last of these lengths.
    pub fn lengths(&self, depth: usize) -> RangeInclusive<usize> {
        let fixed = self.segments.len();
        let longest = if self.open { (depth + 1).max(fixed).min(MAX_SEGMENTS) } else { fixed };
        fixed.max(1)..=longest
    }

    /// The region's most general topic with `length` segments, in which each wildcard is a segment that no rule names.
    /// A pattern that matches this topic matches every topic of the region that has this length.
    pub fn example(&self, length: usize) -> impl Iterator<Item = &'a str> {
        let segments = self.segments.iter().copied().chain(repeat(None));
        segments.map(|segment| segment.unwrap_or(UNMENTIONED_SEGMENT)).take(length)
    }
}

impl fmt::Display for Region<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let segments = self.segments.iter().map(|segment| segment.unwrap_or(SINGLE_LEVEL));
        f.write_str(&segments.chain(self.open.then_some(MULTI_LEVEL)).collect::<Vec<_>>().join("/"))
    }
}
