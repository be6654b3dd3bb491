//! An inverted index of patterns: for each level of a path, the set of the patterns that match each name there.
//!
//! The patterns that match a topic are the intersection of one term for each of its segments. A trie would have to
//! follow both the name and `+` at each level, which makes 65,536 branches for 16 levels, and it could skip nothing
//! below a filter's `+`. The intersection skips whatever any one level rules out, and never needs more than one step
//! for each level and each 64 patterns.

use std::sync::LazyLock;

use super::{
    bitset::{BitSet, Intersection, NamedRange, NamedSets, Word},
    pattern::{PatternText, Segment},
    region::Region,
};

/// Patterns that are numbered from 0. Each `keep` method narrows an [`Intersection`] of their numbers, and its
/// argument `device` is the name that `{device}` matches.
#[derive(Debug, Default)]
pub struct PatternIndex {
    /// The texts of all patterns, one after the other.
    texts: String,
    /// Where each pattern ends in `texts`.
    ends: Vec<usize>,
    /// One level for each segment of the longest pattern, and one more that stands for all deeper levels.
    levels: Vec<Level>,
    /// The patterns that begin with a wildcard, or with a literal that does not start with `$`.
    unreserved: BitSet,
}

/// The patterns by what they have at one position of a path.
#[derive(Debug, Default)]
struct Level {
    literals: NamedSets,
    /// The patterns with `{device}` here.
    device: BitSet,
    /// The patterns with `+` here, or with `#` here or earlier.
    wildcard: BitSet,
    /// The patterns that match some segment here, which is the union of the sets above.
    present: BitSet,
    /// The patterns that have nothing here or later, apart from a `#`.
    ended: BitSet,
    /// The patterns with `#` here.
    open: BitSet,
    /// The patterns without `#` whose last segment is the one before this level.
    closed: BitSet,
}

impl PatternIndex {
    /// Indexes `patterns` under their positions. Searches skip the most if similar patterns are next to each other.
    pub fn new(patterns: &[PatternText<'_>]) -> Self {
        let mut index = Self::default();
        index.texts.reserve_exact(patterns.iter().map(|pattern| pattern.0.len()).sum());
        index.ends.reserve_exact(patterns.len());
        for (number, pattern) in patterns.iter().enumerate() {
            index.texts.push_str(pattern.0);
            index.ends.push(index.texts.len());
            if !pattern.0.starts_with('$') && pattern.segments().next() != Some(Segment::Device) {
                index.unreserved.push(number);
            }
        }

        let lengths: Vec<usize> = patterns.iter().map(|pattern| pattern.segments().count()).collect();
        let Some(&depth) = lengths.iter().max() else { return index };
        let mut remaining: Vec<_> = patterns.iter().map(|pattern| pattern.segments()).collect();
        for position in 0..=depth {
            let mut level = Level::default();
            let mut literals = Vec::new();
            for (number, ((pattern, segments), &length)) in
                patterns.iter().zip(&mut remaining).zip(&lengths).enumerate()
            {
                let segment = segments.next();
                match segment {
                    Some(Segment::Literal(name)) => {
                        literals.push(NamedRange { name, members: number..number + 1 })
                    }
                    Some(Segment::Device) => level.device.push(number),
                    Some(Segment::Any) => level.wildcard.push(number),
                    None => level.push_ended(number, pattern.is_open(), length == position),
                }
                if segment.is_some() {
                    level.present.push(number);
                }
            }
            level.literals = NamedSets::new(literals);
            index.levels.push(level);
        }
        index
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// How many segments the longest pattern has, without a `#`.
    pub fn depth(&self) -> usize {
        self.levels.len().saturating_sub(1)
    }

    pub fn pattern(&self, number: usize) -> Option<PatternText<'_>> {
        let start = number.checked_sub(1).and_then(|before| self.ends.get(before)).copied().unwrap_or(0);
        self.texts.get(start..*self.ends.get(number)?).map(PatternText)
    }

    /// Keeps the patterns that match the topic with these segments.
    pub fn keep_matching<'a, 's>(
        &'a self,
        search: &mut Intersection<'a>,
        segments: impl Iterator<Item = &'s str>,
        device: &str,
    ) {
        let length = self.keep_prefix(search, segments, device);
        search.keep([self.level(length).ended.words()]);
    }

    /// Keeps the patterns that match some topic below the one with these segments.
    pub fn keep_reaching_below<'a, 's>(
        &'a self,
        search: &mut Intersection<'a>,
        segments: impl Iterator<Item = &'s str>,
        device: &str,
    ) {
        let length = self.keep_prefix(search, segments, device);
        search.keep([self.level(length).present.words()]);
    }

    /// Keeps the patterns that match some topic of `region`.
    pub fn keep_overlapping<'a>(&'a self, search: &mut Intersection<'a>, region: &Region<'_>, device: &str) {
        if region.segments.first().is_none_or(Option::is_none) {
            // The region begins with a wildcard, and so has no topic that starts with `$`.
            let own = if device.starts_with('$') { &[] } else { self.level(0).device.words() };
            search.keep([self.unreserved.words(), own]);
        }
        for (position, segment) in region.segments.iter().enumerate() {
            if let Some(name) = segment {
                self.keep_matching_at(search, position, name, device);
            }
        }
        let length = region.segments.len();
        if region.segments.last() == Some(&None) {
            search.keep([self.level(length - 1).present.words()]);
        }
        if !region.open {
            search.keep([self.level(length).ended.words()]);
        }
    }

    /// Keeps the patterns whose segment at `position` matches only `name`, either as a literal or as `{device}`.
    pub fn keep_exact_segment<'a>(
        &'a self,
        search: &mut Intersection<'a>,
        position: usize,
        name: &str,
        device: &str,
    ) {
        let level = self.level(position);
        let own = if name == device && !is_reserved(position, name) { level.device.words() } else { &[] };
        search.keep([level.literals.get(name), own]);
    }

    /// Keeps the patterns that match every name at `position`.
    pub fn keep_wildcard<'a>(&'a self, search: &mut Intersection<'a>, position: usize) {
        search.keep([self.level(position).wildcard.words()]);
    }

    /// Keeps the patterns that have as many segments as `region`, and that end in `#` if and only if it does.
    pub fn keep_same_length<'a>(&'a self, search: &mut Intersection<'a>, region: &Region<'_>) {
        let level = self.levels.get(region.segments.len());
        search.keep(level.map(|level| if region.open { level.open.words() } else { level.closed.words() }));
    }

    /// Keeps the patterns that hold `{device}`.
    pub fn keep_with_placeholder<'a>(&'a self, search: &mut Intersection<'a>) {
        search.keep(self.levels.iter().map(|level| level.device.words()));
    }

    /// Keeps the patterns that match these segments, whatever follows them, and returns the number of the segments.
    fn keep_prefix<'a, 's>(
        &'a self,
        search: &mut Intersection<'a>,
        segments: impl Iterator<Item = &'s str>,
        device: &str,
    ) -> usize {
        let mut length = 0;
        for name in segments {
            if length < self.levels.len() {
                self.keep_matching_at(search, length, name, device);
            }
            length += 1;
        }
        length
    }

    fn keep_matching_at<'a>(
        &'a self,
        search: &mut Intersection<'a>,
        position: usize,
        name: &str,
        device: &str,
    ) {
        let level = self.level(position);
        let literal = level.literals.get(name);
        if is_reserved(position, name) {
            return search.keep([literal]);
        }
        let own: &[Word] = if name == device { level.device.words() } else { &[] };
        search.keep([literal, level.wildcard.words(), own]);
    }

    fn level(&self, position: usize) -> &Level {
        static EMPTY: LazyLock<Level> = LazyLock::new(Level::default);
        self.levels.get(position).or(self.levels.last()).unwrap_or_else(|| &EMPTY)
    }

    #[cfg(test)]
    pub fn allocated_bytes(&self) -> usize {
        let of_level = |level: &Level| {
            let sets =
                [&level.device, &level.wildcard, &level.present, &level.ended, &level.open, &level.closed];
            size_of::<Level>()
                + level.literals.allocated_bytes()
                + sets.map(BitSet::allocated_bytes).iter().sum::<usize>()
        };
        self.texts.capacity()
            + self.ends.capacity() * size_of::<usize>()
            + self.unreserved.allocated_bytes()
            + self.levels.iter().map(of_level).sum::<usize>()
    }
}

impl Level {
    /// Adds a pattern that has no segment at this level, apart from a `#`. `has_just_ended` tells whether this is the
    /// first level after the pattern's last segment.
    fn push_ended(&mut self, number: usize, is_open: bool, has_just_ended: bool) {
        self.ended.push(number);
        if is_open {
            self.wildcard.push(number);
            self.present.push(number);
        }
        if has_just_ended {
            let set = if is_open { &mut self.open } else { &mut self.closed };
            set.push(number);
        }
    }
}

/// Whether only a literal matches this segment, which is so for a first segment that starts with `$`.
fn is_reserved(position: usize, name: &str) -> bool {
    position == 0 && name.starts_with('$')
}
