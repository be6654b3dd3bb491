//! Works out what a device gains and loses between two policies, so that the operator sees it before a change.
//!
//! There are infinitely many topics, but few have to be tried. A device can only gain a topic where a new allow rule
//! covers it, or where an allow rule overlaps a deny rule that is gone. Those patterns and intersections are the
//! candidates, and each is a set of topics that is called a region here.
//!
//! Each region is tried with its most general topic of each length, in which every wildcard is a segment that no rule
//! names. A pattern that covers such a topic covers every topic of that region and length. The losses are found by the
//! same search with the two policies swapped.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use super::{
    engine::{Policy, Subject},
    pattern::Segment,
    rule::{Action, Rule, RuleEffect, Who},
};
use crate::model::path::{MAX_SEGMENTS, TopicPath};

/// Stands for any device name that neither policy mentions. No pattern can hold this as a literal.
const SOME_DEVICE: &str = "{device}";
/// Stands for any segment that neither policy mentions. No pattern can hold this as a literal.
const SOME_SEGMENT: &str = "{any}";

/// Some actions on some topics, which a device gains or loses.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Difference {
    /// Whether the device gains the actions. Otherwise it loses them.
    pub gained: bool,
    /// The pattern of the topics.
    pub topics: String,
    /// Whether the difference holds for only some of the pattern's topics.
    pub partly: bool,
    pub actions: Vec<Action>,
}

/// Compares two policies for one device after another, through [`Self::of`]. It caches its results, since most
/// devices differ only in a name that no rule mentions.
pub struct Comparison<'a> {
    old: IndexedPolicy<'a>,
    new: IndexedPolicy<'a>,
    /// Every device name and literal segment in either policy.
    mentioned: HashSet<&'a str>,
    /// One more than the segments of the longest pattern. Longer topics are decided as topics of this length are.
    depth: usize,
    /// The results so far, by the device's name and roles.
    cache: HashMap<(&'a str, &'a [String]), Vec<Difference>>,
}

/// A policy with its rules indexed by whom they apply to.
struct IndexedPolicy<'a> {
    policy: &'a Policy,
    by_who: HashMap<&'a Who, Vec<&'a Rule>>,
}

/// A set of topics: a pattern in which `{device}` has been replaced by one device's name.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Region<'a> {
    /// `None` stands for any segment.
    segments: Vec<Option<&'a str>>,
    /// Whether the region ends in `#`.
    open: bool,
}

impl<'a> Comparison<'a> {
    pub fn new(old: &'a Policy, new: &'a Policy) -> Self {
        let mut mentioned = HashSet::new();
        let mut depth = 1;
        for rule in old.rules().iter().chain(new.rules()) {
            for who in &rule.who {
                if let Who::Device(name) = who {
                    mentioned.insert(name.as_str());
                }
            }
            for pattern in &rule.topics {
                depth = depth.max(pattern.segments.len() + 1).min(MAX_SEGMENTS);
                for segment in &pattern.segments {
                    if let Segment::Literal(text) = segment {
                        mentioned.insert(text.as_str());
                    }
                }
            }
        }
        Self {
            old: IndexedPolicy::new(old),
            new: IndexedPolicy::new(new),
            mentioned,
            depth,
            cache: HashMap::new(),
        }
    }

    /// What `subject` gains and loses when the new policy replaces the old one.
    pub fn of(&mut self, subject: Subject<'a>) -> &[Difference] {
        let name = if self.mentioned.contains(subject.name) || subject.name.starts_with('$') {
            subject.name
        } else {
            SOME_DEVICE
        };
        let subject = Subject { name, ..subject };
        self.cache.entry((name, subject.roles)).or_insert_with(|| {
            let mut found = BTreeMap::<_, Vec<Action>>::new();
            for action in Action::ALL {
                for (gained, from, to) in [(true, &self.old, &self.new), (false, &self.new, &self.old)] {
                    for Gain { region, partly } in gains(from, to, subject, action, self.depth) {
                        found.entry((gained, region.to_text(), partly)).or_default().push(action);
                    }
                }
            }
            found
                .into_iter()
                .map(|((gained, topics, partly), actions)| Difference { gained, topics, partly, actions })
                .collect()
        })
    }
}

/// A region in which one policy allows topics that the other does not.
struct Gain<'a> {
    region: Region<'a>,
    /// Whether the region also has topics that are not gained.
    partly: bool,
}

/// The regions with topics on which `to` allows `action` and `from` does not.
fn gains<'a>(
    from: &IndexedPolicy<'a>,
    to: &IndexedPolicy<'a>,
    subject: Subject<'a>,
    action: Action,
    depth: usize,
) -> Vec<Gain<'a>> {
    let old_allows = from.regions(subject, action, RuleEffect::Allow);
    let old_denies = from.regions(subject, action, RuleEffect::Deny);
    let new_allows = to.regions(subject, action, RuleEffect::Allow);
    let new_denies = to.regions(subject, action, RuleEffect::Deny);
    // Where a deny rule is gone, the device may gain the topics that it shared with any allow rule.
    let lifted = old_denies
        .difference(&new_denies)
        .flat_map(|deny| new_allows.iter().filter_map(|allow| allow.intersect(deny)));
    let candidates: BTreeSet<Region<'a>> =
        new_allows.difference(&old_allows).cloned().chain(lifted).collect();
    let is_gain = |topic: TopicPath| {
        to.policy.decide(subject, action, &topic).is_allowed()
            && !from.policy.decide(subject, action, &topic).is_allowed()
    };
    let mut gains = Vec::new();
    for region in candidates {
        if !region.examples(depth).any(is_gain) {
            continue;
        }
        // A more specific topic can be decided differently only where an old allow rule or a new deny rule overlaps the
        // region.
        let mut overlaps = old_allows.iter().chain(&new_denies).filter_map(|other| region.intersect(other));
        let partly = !region.examples(depth).all(is_gain)
            || overlaps.any(|overlap| !overlap.examples(depth).all(is_gain));
        gains.push(Gain { region, partly });
    }
    gains
}

impl<'a> IndexedPolicy<'a> {
    fn new(policy: &'a Policy) -> Self {
        let mut by_who = HashMap::<_, Vec<_>>::new();
        for rule in policy.rules() {
            for who in &rule.who {
                by_who.entry(who).or_default().push(rule);
            }
        }
        Self { policy, by_who }
    }

    /// The regions of the rules that have this effect on this action of `subject`.
    fn regions(&self, subject: Subject<'a>, action: Action, effect: RuleEffect) -> BTreeSet<Region<'a>> {
        let applicable = [Who::Any, Who::Device(subject.name.into())]
            .into_iter()
            .chain(subject.roles.iter().cloned().map(Who::Role));
        let rules = applicable.flat_map(|who| self.by_who.get(&who).cloned().unwrap_or_default());
        let patterns = rules
            .filter(|rule| rule.effect == effect && rule.actions.contains(&action))
            .flat_map(|rule| &rule.topics);
        // `{device}` as a first segment never reaches a topic that starts with `$`.
        let patterns = patterns.filter(|pattern| {
            pattern.segments.first() != Some(&Segment::Device) || !subject.name.starts_with('$')
        });
        let segment = |segment: &'a Segment| match segment {
            Segment::Literal(text) => Some(text.as_str()),
            Segment::Device => Some(subject.name),
            Segment::Any => None,
        };
        patterns
            .map(|pattern| Region {
                segments: pattern.segments.iter().map(segment).collect(),
                open: pattern.open,
            })
            .collect()
    }
}

impl Region<'_> {
    /// The topics that lie in both regions, or `None` if there are none.
    fn intersect(&self, other: &Self) -> Option<Self> {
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
        let padded = short.segments.iter().copied().chain(std::iter::repeat(None));
        Some(Self {
            segments: long.segments.iter().zip(padded).map(|(a, b)| a.or(b)).collect(),
            open: short.open && long.open,
        })
    }

    /// The region's most general topic of each length up to `depth`.
    fn examples(&self, depth: usize) -> impl Iterator<Item = TopicPath> {
        let lengths = self.segments.len().max(1)..=if self.open { depth } else { self.segments.len() };
        let segments = self
            .segments
            .iter()
            .copied()
            .chain(std::iter::repeat(None))
            .map(|segment| segment.unwrap_or(SOME_SEGMENT).as_bytes());
        lengths.filter_map(move |length| TopicPath::from_segments(segments.clone().take(length)).ok())
    }

    fn to_text(&self) -> String {
        self.segments
            .iter()
            .map(|segment| segment.unwrap_or("+"))
            .chain(self.open.then_some("#"))
            .collect::<Vec<_>>()
            .join("/")
    }
}
