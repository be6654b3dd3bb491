//! Sparse sets of small numbers, and their intersection. The numbers are those of a policy's patterns.
//!
//! A set keeps only those words of 64 bits that are not zero. So its size depends on its members and not on the size of
//! the policy, and an intersection handles 64 patterns in one step.

use std::{cell::Cell, ops::Range};

pub const WORD_BITS: usize = u64::BITS as usize;

/// Those members of a set that lie among 64 consecutive numbers.
#[derive(Clone, Copy, Debug)]
pub struct Word {
    /// The word's lowest bit stands for the number `64 * index`.
    pub index: usize,
    pub bits: u64,
}

impl Word {
    pub fn members(mut self) -> impl Iterator<Item = usize> {
        std::iter::from_fn(move || self.pop_first())
    }

    /// Removes the lowest member and returns it.
    pub fn pop_first(&mut self) -> Option<usize> {
        if self.bits == 0 {
            return None;
        }
        let member = self.index * WORD_BITS + self.bits.trailing_zeros() as usize;
        self.bits &= self.bits - 1;
        Some(member)
    }
}

/// A set of numbers, as its words in ascending order.
#[derive(Debug, Default)]
pub struct BitSet(Vec<Word>);

impl BitSet {
    /// The union of `sets`, whose members are all less than `limit`.
    pub fn union<'a>(sets: impl IntoIterator<Item = &'a [Word]>, limit: usize) -> Self {
        let mut dense = vec![0; limit.div_ceil(WORD_BITS)];
        for word in sets.into_iter().flatten() {
            if let Some(bits) = dense.get_mut(word.index) {
                *bits |= word.bits;
            }
        }
        let words = dense.into_iter().enumerate().map(|(index, bits)| Word { index, bits });
        let mut words: Vec<Word> = words.filter(|word| word.bits != 0).collect();
        words.shrink_to_fit();
        Self(words)
    }

    /// Adds a number that is not less than any member.
    pub fn push(&mut self, member: usize) {
        let index = member / WORD_BITS;
        let bits = 1 << (member % WORD_BITS);
        match self.0.last_mut() {
            Some(last) if last.index == index => last.bits |= bits,
            _ => self.0.push(Word { index, bits }),
        }
    }

    pub fn words(&self) -> &[Word] {
        &self.0
    }
}

/// One set for each of many names. All of them lie in three allocations, so that dropping even the largest policy takes
/// the UDP thread only a moment.
#[derive(Debug, Default)]
pub struct NamedSets {
    /// The sets in the order of their names.
    sets: Vec<NamedSet>,
    names: String,
    words: Vec<Word>,
}

/// Where the name and the words of one set lie in [`NamedSets`].
#[derive(Debug)]
struct NamedSet {
    name: Range<u32>,
    words: Range<u32>,
}

/// Some consecutive members of the set with this name.
#[derive(PartialEq, Eq)]
pub struct NamedRange<'a> {
    pub name: &'a str,
    pub members: Range<usize>,
}

impl NamedSets {
    /// Any two `ranges` with the same name have to be equal or disjoint.
    pub fn new(mut ranges: Vec<NamedRange<'_>>) -> Self {
        ranges.sort_unstable_by_key(|range| (range.name, range.members.start));
        ranges.dedup();
        let mut all = Self::default();
        for same_name in ranges.chunk_by(|a, b| a.name == b.name) {
            let Some(NamedRange { name, .. }) = same_name.first() else { continue };
            let mut set = BitSet::default();
            for member in same_name.iter().flat_map(|range| range.members.clone()) {
                set.push(member);
            }
            all.sets.push(NamedSet {
                name: all.names.len() as u32..(all.names.len() + name.len()) as u32,
                words: all.words.len() as u32..(all.words.len() + set.0.len()) as u32,
            });
            all.names.push_str(name);
            all.words.extend(set.0);
        }
        all.sets.shrink_to_fit();
        all.names.shrink_to_fit();
        all.words.shrink_to_fit();
        all
    }

    /// The set with this name, which is empty if there is none.
    pub fn get(&self, name: &str) -> &[Word] {
        let widen = |range: &Range<u32>| range.start as usize..range.end as usize;
        let name_of = |set: &NamedSet| self.names.as_bytes().get(widen(&set.name)).unwrap_or_default();
        let position = self.sets.binary_search_by(|set| name_of(set).cmp(name.as_bytes())).ok();
        let set = position.and_then(|position| self.sets.get(position));
        set.and_then(|set| self.words.get(widen(&set.words))).unwrap_or_default()
    }

    #[cfg(test)]
    pub fn allocated_bytes(&self) -> usize {
        self.sets.capacity() * size_of::<NamedSet>()
            + self.names.capacity()
            + self.words.capacity() * size_of::<Word>()
    }
}

#[cfg(test)]
impl BitSet {
    pub fn allocated_bytes(&self) -> usize {
        self.0.capacity() * size_of::<Word>()
    }
}

/// Iterates over the words of an intersection of *terms*, each of which is a union of a few sets.
///
/// This is a leapfrog join: each term skips ahead to the word that the others have reached. So the iteration skips
/// every word that some term lacks, and at worst it reads each term once at each word.
pub struct Intersection<'a> {
    /// The sets of all terms, term by term.
    cursors: Vec<Cursor<'a>>,
    /// The index of the next word to look at.
    index: usize,
    /// Whether some term is known to have no member left.
    is_exhausted: bool,
    /// Counts one *step* for each term that is added, and one for each time that a term is read.
    steps: &'a Cell<usize>,
}

/// The words of a set that the intersection has not yet skipped.
struct Cursor<'a> {
    words: &'a [Word],
    is_last_of_term: bool,
}

impl<'a> Intersection<'a> {
    /// An intersection without terms, which holds every number. It needs a term before it is iterated over.
    pub fn new(steps: &'a Cell<usize>) -> Self {
        Self { cursors: Vec::with_capacity(16), index: 0, is_exhausted: false, steps }
    }

    /// Keeps only the numbers that are in at least one of `sets`.
    pub fn keep(&mut self, sets: impl IntoIterator<Item = &'a [Word]>) {
        self.steps.set(self.steps.get() + 1);
        let start = self.cursors.len();
        for words in sets {
            if !words.is_empty() {
                self.cursors.push(Cursor { words, is_last_of_term: false });
            }
        }
        match self.cursors.get_mut(start..).and_then(|added| added.last_mut()) {
            Some(last) => last.is_last_of_term = true,
            None => self.is_exhausted = true,
        }
    }

    pub fn members(self) -> impl Iterator<Item = usize> {
        self.flat_map(Word::members)
    }

    pub fn first(mut self) -> Option<usize> {
        self.next()?.pop_first()
    }

    /// Returns the intersection's bits in the word with this index. The index must not be less than in an earlier call.
    pub fn bits_at(&mut self, index: usize) -> u64 {
        if self.is_exhausted || index < self.index {
            return 0;
        }
        self.index = index;
        self.read_terms()
    }

    /// Returns the bits that all terms have in the word at `index`. If some term lacks that word, this returns 0 and
    /// raises `index` to a word that may be in all terms.
    fn read_terms(&mut self) -> u64 {
        let start = self.index;
        let mut common = u64::MAX;
        let mut term = Word { index: usize::MAX, bits: 0 };
        for cursor in &mut self.cursors {
            match cursor.seek(self.index) {
                Some(word) if word.index < term.index => term = word,
                Some(word) if word.index == term.index => term.bits |= word.bits,
                _ => {}
            }
            if cursor.is_last_of_term {
                self.steps.set(self.steps.get() + 1);
                if term.bits == 0 {
                    self.is_exhausted = true;
                    return 0;
                }
                self.index = term.index;
                common &= term.bits;
                term = Word { index: usize::MAX, bits: 0 };
            }
        }
        if self.index == start { common } else { 0 }
    }
}

impl Iterator for Intersection<'_> {
    type Item = Word;

    fn next(&mut self) -> Option<Word> {
        while !self.is_exhausted {
            let index = self.index;
            let bits = self.read_terms();
            self.index = self.index.max(index + 1);
            if bits != 0 {
                return Some(Word { index, bits });
            }
        }
        None
    }
}

impl Cursor<'_> {
    /// Skips the words before `index`, and returns the next one.
    fn seek(&mut self, index: usize) -> Option<Word> {
        let passed = match self.words {
            [first, ..] if first.index >= index => return Some(*first),
            [_, second, ..] if second.index >= index => 1,
            words => words.partition_point(|word| word.index < index),
        };
        self.words = self.words.get(passed..)?;
        self.words.first().copied()
    }
}
