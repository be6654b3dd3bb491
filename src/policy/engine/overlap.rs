//! Decides whether a device may do an action on any topic that a filter matches. If it may not, its request with
//! that filter is denied at once instead of finding nothing.
//!
//! The index yields the allow patterns that overlap the filter. For each, the search checks the most general topics
//! that the two share, one of each length. Those are enough, because a deny that covers such a topic covers every other
//! shared topic of that length too. The first of these topics that no deny covers ends the search.
//!
//! Deny patterns *cancel* an allow pattern if they cover all the topics that it shares with the filter. Those that
//! cancel one allow pattern often cancel many, and the search then drops these 64 at a time. But a policy can give each
//! of 50,000 allow patterns a deny of its own, and no index avoids trying them all. So the search gives up after
//! a given number of steps.

use std::collections::VecDeque;

use super::Rights;
use crate::{
    model::filter::TopicFilter,
    policy::{
        bitset::Intersection,
        pattern::{PatternText, Segment},
        region::Region,
        rule::{Action, RuleEffect},
    },
};

/// Reading an allow pattern and looking up its segments counts as this many steps, because it takes much longer than
/// one step of an intersection.
const STEPS_PER_PATTERN: usize = 40;
/// How many of the latest sets of cancelled allow patterns a search keeps. It skips the patterns in those sets.
const CANCELLED_SETS: usize = 8;

/// Whether a device may do an action on at least one topic, existing or not, that a filter matches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overlap {
    Allowed,
    Denied,
    /// The search gave up. Deny rules cancel all allow patterns that it has tried.
    Undecided,
}

/// Whether deny patterns cover all topics of a region.
enum Cover<'a> {
    /// These deny patterns together cover every topic of the region.
    Complete(Vec<PatternText<'a>>),
    Incomplete,
    /// The search ran out of steps.
    Unknown,
}

impl Rights<'_> {
    /// Searches for a topic that `filter` matches and on which the device may do `action`. All steps that these
    /// `Rights` have ever taken count towards `max_steps`, so each search needs new `Rights`.
    pub fn overlap(&self, action: Action, filter: &TopicFilter, max_steps: usize) -> Overlap {
        let patterns = &self.policy.patterns;
        let filter = Region::of_filter(filter);
        let mut allowing = self.search(action, RuleEffect::Allow);
        patterns.keep_overlapping(&mut allowing, &filter, self.name);

        let mut cancelled: VecDeque<Intersection<'_>> = VecDeque::new();
        for mut word in allowing {
            for set in &mut cancelled {
                word.bits &= !set.bits_at(word.index);
            }
            while let Some(number) = word.pop_first() {
                self.steps.set(self.steps() + STEPS_PER_PATTERN);
                let Some(pattern) = patterns.pattern(number) else { continue };
                let allowed = Region::of_pattern(pattern, self.name);
                let Some(shared) = allowed.intersect(&filter) else { continue };
                let denies = match self.cover(action, &shared, max_steps) {
                    Cover::Complete(denies) => denies,
                    Cover::Incomplete => return Overlap::Allowed,
                    Cover::Unknown => return Overlap::Undecided,
                };
                // The denies that cancel the first allow pattern often cover the whole filter, which ends the search
                // early.
                if cancelled.is_empty()
                    && matches!(self.cover(action, &filter, max_steps), Cover::Complete(_))
                {
                    return Overlap::Denied;
                }
                let mut set = self.patterns_cancelled_by(&allowed, &filter, &denies);
                word.bits &= !set.bits_at(word.index);
                cancelled.truncate(CANCELLED_SETS - 1);
                cancelled.push_front(set);
            }
            if self.steps() > max_steps {
                return Overlap::Undecided;
            }
        }
        Overlap::Denied
    }

    fn cover(&self, action: Action, region: &Region<'_>, max_steps: usize) -> Cover<'_> {
        let patterns = &self.policy.patterns;
        let mut denies = Vec::new();
        for length in region.lengths(patterns.depth()) {
            if self.steps() > max_steps {
                return Cover::Unknown;
            }
            let mut search = self.search(action, RuleEffect::Deny);
            patterns.keep_matching(&mut search, region.example(length), self.name);
            let Some(deny) = search.first().and_then(|number| patterns.pattern(number)) else {
                return Cover::Incomplete;
            };
            denies.push(deny);
            if deny.is_open() {
                break;
            }
        }
        Cover::Complete(denies)
    }

    /// Returns a set of patterns that `denies` cancel, given that they cancel `allowed`. These patterns have the same
    /// name as `allowed` at each position where a deny has a name and the filter has none. If the filter ends in `#`,
    /// they also have the same length as `allowed`.
    fn patterns_cancelled_by(
        &self,
        allowed: &Region<'_>,
        filter: &Region<'_>,
        denies: &[PatternText<'_>],
    ) -> Intersection<'_> {
        let patterns = &self.policy.patterns;
        let mut set = Intersection::new(&self.steps);
        // The topics of a filter without `#` all have the same length, so the length of the pattern does not matter
        // there.
        if filter.open {
            patterns.keep_same_length(&mut set, allowed);
        }
        let mut named_by_denies = 0_u32;
        for (position, segment) in denies.iter().flat_map(|deny| deny.segments().enumerate()) {
            named_by_denies |= u32::from(segment != Segment::Any) << position;
        }
        for (position, segment) in allowed.segments.iter().enumerate() {
            if let Some(name) = segment
                && named_by_denies & (1 << position) != 0
                && filter.segments.get(position).is_none_or(Option::is_none)
            {
                patterns.keep_exact_segment(&mut set, position, name, self.name);
            }
        }
        set
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        model::path::TopicPath,
        policy::{access::MAX_STEPS, engine::Subject, file::PolicyFile},
    };

    #[test]
    fn the_search_agrees_with_a_check_of_every_topic() {
        let mut topics = vec![TopicPath::default()];
        for depth in 0..4 {
            let parents: Vec<_> =
                topics.iter().filter(|topic| topic.segments().count() == depth).cloned().collect();
            topics.extend(
                parents.iter().flat_map(|up| ["a", "me", "$s", "x"].map(|name| up.child(name).unwrap())),
            );
        }
        let mut random = fastrand::Rng::with_seed(1);
        let subject = Subject { name: "me", roles: &[] };
        let mut pattern = |names: &[&'static str]| {
            let mut segments: Vec<_> =
                (0..random.usize(..4)).map(|_| *random.choice(names).unwrap()).collect();
            segments.extend((segments.is_empty() || random.bool()).then_some("#"));
            segments.join("/")
        };
        let mut answers = [0, 0];
        for _ in 0..1000 {
            let rule = |effect| {
                let topics = pattern(&["a", "$s", "+", "{device}"]);
                format!("[[rule]]\neffect = '{effect}'\nwho = 'any'\nactions = 'read'\ntopics = '{topics}'\n")
            };
            let source = ["allow", "allow", "deny", "deny"].map(rule).concat();
            let Ok(PolicyFile { policy, .. }) = PolicyFile::parse(&source) else { continue };
            let merged = policy.merge_roles(subject.roles);
            let rights = policy.rights(subject, &merged);
            let filter = TopicFilter::parse(&pattern(&["a", "me", "$s", "+"])).unwrap();
            let allowed = |topic: &TopicPath| rights.allows(Action::Read, topic);
            let expected = topics[1..].iter().any(|topic| filter.matches(topic) && allowed(topic));
            let overlap = policy.rights(subject, &merged).overlap(Action::Read, &filter, MAX_STEPS);
            assert_eq!(
                overlap,
                if expected { Overlap::Allowed } else { Overlap::Denied },
                "{filter}\n{source}"
            );
            answers[usize::from(expected)] += 1;
        }
        assert!(answers.iter().all(|count| *count > 100), "{answers:?}");
    }
}
