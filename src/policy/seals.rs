//! Finds out what the `[[sealed]]` tables require of a topic.

use std::cell::Cell;

use super::{
    bitset::Intersection,
    index::PatternIndex,
    rule::{Sealed, Sealing},
};
use crate::model::path::TopicPath;

/// The patterns of all `[[sealed]]` tables, compiled. The strictest come first, so the first match counts.
#[derive(Debug, Default)]
pub struct Seals {
    patterns: PatternIndex,
    /// What each pattern requires.
    sealings: Vec<Sealing>,
}

impl Seals {
    pub fn new(tables: &[Sealed]) -> Self {
        let mut entries = Vec::new();
        for table in tables {
            entries.extend(table.topics.iter().map(|pattern| (table.sealing, pattern.text())));
        }
        entries.sort_unstable_by_key(|(sealing, pattern)| (sealing.leniency(), *pattern));
        entries.dedup();
        let (sealings, patterns): (Vec<_>, Vec<_>) = entries.into_iter().unzip();
        Self { patterns: PatternIndex::new(&patterns), sealings }
    }

    /// What is required of the payloads on `topic`, or `None` if the topic is not sealed.
    pub fn of(&self, topic: &TopicPath) -> Option<Sealing> {
        if self.sealings.is_empty() {
            return None;
        }
        let steps = Cell::default();
        let mut search = Intersection::new(&steps);
        // A sealed pattern cannot hold `{device}`, so no device name is needed.
        self.patterns.keep_matching(&mut search, topic.segments(), "");
        self.sealings.get(search.first()?).copied()
    }
}
