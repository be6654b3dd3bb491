//! Compiles rules, and decides requests.
//!
//! Each pattern of a rule is stored once, under a number, however many devices and roles the rule names. The policy has
//! a set of those numbers for each `who` and for each action, and a [`PatternIndex`]. A check intersects the sets that
//! fit the request. The patterns of deny rules have the lowest numbers, so the lowest number in the intersection
//! decides.

pub mod overlap;
mod regions;
mod subtrees;

use std::{cell::Cell, collections::HashMap, sync::Arc};

use super::{
    bitset::{BitSet, Intersection, NamedRange, NamedSets, WORD_BITS, Word},
    index::PatternIndex,
    pattern::PatternText,
    rule::{Action, Rule, RuleEffect, Sealed, Sealing, Who},
    seals::Seals,
};
use crate::model::path::TopicPath;

/// A check looks up the sets of this many of a device's roles one by one. The sets of any further roles are combined
/// beforehand, in [`MergedRoles`].
const SEPARATE_ROLES: usize = 8;

/// A tenant's rules, compiled for checks. Sessions reach it through their `Access`. The default policy denies
/// everything.
#[derive(Debug, Default)]
pub struct Policy {
    patterns: PatternIndex,
    /// The patterns of the rules whose `who` has `any`. `roles` and `devices` hold such a set for each name.
    any: BitSet,
    roles: NamedSets,
    devices: NamedSets,
    /// The patterns of the rules that have each action, in the order of [`Action::ALL`].
    actions: Vec<ActionSets>,
    /// How many patterns belong to deny rules.
    deny_count: usize,
    /// The index of each pattern's rule in the file.
    rules: Vec<usize>,
    /// The lowest value of `rules` for each run of 64 patterns, which is one word of a set. With it, the search for the
    /// deciding rule skips the words that hold only later rules.
    first_rules: Vec<usize>,
    seals: Arc<Seals>,
}

#[derive(Debug, Default)]
struct ActionSets {
    allow: BitSet,
    deny: BitSet,
}

/// The device that a decision is about.
#[derive(Clone, Copy, Debug)]
pub struct Subject<'a> {
    pub name: &'a str,
    pub roles: &'a [String],
}

/// The patterns for all of a device's roles after the first [`SEPARATE_ROLES`], as one set, so that a check takes no
/// longer for a device with thousands of roles. It is empty for most devices, and takes at most 25 KB.
#[derive(Debug, Default)]
pub struct MergedRoles(BitSet);

/// A policy as it applies to one device.
pub struct Rights<'a> {
    policy: &'a Policy,
    /// The device's name.
    name: &'a str,
    /// The sets of the patterns that apply to the device: one for `any`, one for its name, its [`MergedRoles`], and one
    /// for each of its first [`SEPARATE_ROLES`] roles.
    who: [&'a [Word]; SEPARATE_ROLES + 3],
    /// The work of all searches so far, as [`Intersection`] counts it.
    steps: Cell<usize>,
}

/// One pattern of one rule while the policy is compiled. The derived order is that of the patterns' numbers. It puts
/// the patterns with the same `who` and the same beginning next to each other, so that a search skips them together.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Entry<'a> {
    is_allow: bool,
    /// The index of the first rule that has the same `who` list.
    who: usize,
    pattern: PatternText<'a>,
    actions: &'a [Action],
    rule: usize,
}

impl Policy {
    pub fn new(rules: &[Rule], sealed: &[Sealed]) -> Self {
        Self::compile(rules, Arc::new(Seals::new(sealed)))
    }

    /// A policy with the same sealed topics, and with `rules` in place of this one's.
    pub fn with_rules(&self, rules: &[Rule]) -> Self {
        Self::compile(rules, self.seals.clone())
    }

    fn compile(rules: &[Rule], seals: Arc<Seals>) -> Self {
        let entries = sorted_entries(rules);
        let patterns: Vec<_> = entries.iter().map(|entry| entry.pattern).collect();

        let mut actions = Vec::from(Action::ALL.map(|_| ActionSets::default()));
        for (number, entry) in entries.iter().enumerate() {
            for action in entry.actions {
                let Some(sets) = actions.get_mut(*action as usize) else { continue };
                let set = if entry.is_allow { &mut sets.allow } else { &mut sets.deny };
                set.push(number);
            }
        }

        let mut any = BitSet::default();
        let mut roles = Vec::new();
        let mut devices = Vec::new();
        let mut start = 0;
        for run in entries.chunk_by(|a, b| a.who == b.who) {
            let members = start..start + run.len();
            start = members.end;
            let Some(rule) = run.first().and_then(|entry| rules.get(entry.who)) else { continue };
            for who in &rule.who {
                match who {
                    Who::Any => {}
                    Who::Role(name) => roles.push(NamedRange { name, members: members.clone() }),
                    Who::Device(name) => devices.push(NamedRange { name, members: members.clone() }),
                }
            }
            if rule.who.contains(&Who::Any) {
                for number in members {
                    any.push(number);
                }
            }
        }

        let rules: Vec<usize> = entries.iter().map(|entry| entry.rule).collect();
        Self {
            patterns: PatternIndex::new(&patterns),
            any,
            roles: NamedSets::new(roles),
            devices: NamedSets::new(devices),
            actions,
            deny_count: entries.partition_point(|entry| !entry.is_allow),
            first_rules: rules.chunks(WORD_BITS).filter_map(|word| word.iter().copied().min()).collect(),
            rules,
            seals,
        }
    }

    /// What the policy requires of the payloads on `topic`, or `None` if the topic is not sealed.
    pub fn sealing(&self, topic: &TopicPath) -> Option<Sealing> {
        self.seals.of(topic)
    }

    /// Prepares the checks of a device that has these roles.
    pub(super) fn merge_roles(&self, roles: &[String]) -> MergedRoles {
        let mut further: Vec<&String> = roles.iter().skip(SEPARATE_ROLES).collect();
        if further.is_empty() {
            return MergedRoles::default();
        }
        further.sort_unstable();
        further.dedup();
        MergedRoles(BitSet::union(further.iter().map(|role| self.roles.get(role)), self.patterns.len()))
    }

    /// The rights of `subject`. `merged` is what [`Self::merge_roles`] has returned for its roles.
    pub(super) fn rights<'a>(&'a self, subject: Subject<'a>, merged: &'a MergedRoles) -> Rights<'a> {
        let mut who: [&[Word]; SEPARATE_ROLES + 3] = Default::default();
        let [any, own, further_roles, roles @ ..] = &mut who;
        *any = self.any.words();
        *own = self.devices.get(subject.name);
        *further_roles = merged.0.words();
        for (set, role) in roles.iter_mut().zip(subject.roles) {
            *set = self.roles.get(role);
        }
        Rights { policy: self, name: subject.name, who, steps: Cell::default() }
    }

    fn with_action(&self, action: Action, effect: RuleEffect) -> &[Word] {
        let Some(sets) = self.actions.get(action as usize) else { return &[] };
        if effect == RuleEffect::Allow { sets.allow.words() } else { sets.deny.words() }
    }

    /// The memory that the rules take.
    #[cfg(test)]
    pub(super) fn allocated_bytes(&self) -> usize {
        let actions =
            self.actions.iter().map(|sets| sets.allow.allocated_bytes() + sets.deny.allocated_bytes());
        self.patterns.allocated_bytes()
            + self.any.allocated_bytes()
            + self.roles.allocated_bytes()
            + self.devices.allocated_bytes()
            + actions.sum::<usize>()
            + (self.rules.capacity() + self.first_rules.capacity()) * size_of::<usize>()
    }
}

/// The patterns of all rules in the order of their numbers, without those that only repeat an earlier one.
fn sorted_entries(rules: &[Rule]) -> Vec<Entry<'_>> {
    let mut first_with_who = HashMap::new();
    let mut entries = Vec::new();
    for (index, rule) in rules.iter().enumerate() {
        let who = *first_with_who.entry(&rule.who).or_insert(index);
        for pattern in &rule.topics {
            let is_allow = rule.effect == RuleEffect::Allow;
            entries.push(Entry {
                is_allow,
                who,
                pattern: pattern.text(),
                actions: &rule.actions,
                rule: index,
            });
        }
    }
    entries.sort_unstable();
    entries.dedup_by_key(|entry| (entry.is_allow, entry.who, entry.pattern, entry.actions));
    entries
}

impl Rights<'_> {
    /// Whether the device may do `action` on `topic`. Any matching deny wins over every allow.
    pub fn allows(&self, action: Action, topic: &TopicPath) -> bool {
        self.allows_at(action, topic.segments())
    }

    /// Like [`Self::allows`], for segments that need not form a valid path.
    pub fn allows_at<'s>(&self, action: Action, segments: impl Iterator<Item = &'s str>) -> bool {
        let policy = self.policy;
        let mut search = self.search_all();
        search.keep([RuleEffect::Deny, RuleEffect::Allow].map(|effect| policy.with_action(action, effect)));
        policy.patterns.keep_matching(&mut search, segments, self.name);
        search.first().is_some_and(|number| number >= policy.deny_count)
    }

    /// The index in the file of the first deny rule that matches the request, or else of the first allow rule.
    pub fn deciding_rule(&self, action: Action, topic: &TopicPath) -> Option<usize> {
        let policy = self.policy;
        [RuleEffect::Deny, RuleEffect::Allow].into_iter().find_map(|effect| {
            let mut search = self.search(action, effect);
            policy.patterns.keep_matching(&mut search, topic.segments(), self.name);
            let mut first: Option<&usize> = None;
            for word in search {
                if first.is_none() || policy.first_rules.get(word.index) < first {
                    first = word.members().filter_map(|number| policy.rules.get(number)).chain(first).min();
                }
            }
            first.copied()
        })
    }

    /// Whether any rule allows the device this action on any topic. Deny rules are not considered.
    pub fn allows_anywhere(&self, action: Action) -> bool {
        self.search(action, RuleEffect::Allow).first().is_some()
    }

    pub fn steps(&self) -> usize {
        self.steps.get()
    }

    /// Starts a search among the device's patterns whose rules have this action and this effect.
    fn search(&self, action: Action, effect: RuleEffect) -> Intersection<'_> {
        let mut search = self.search_all();
        search.keep([self.policy.with_action(action, effect)]);
        search
    }

    /// Starts a search among all patterns that apply to the device.
    fn search_all(&self) -> Intersection<'_> {
        let mut search = Intersection::new(&self.steps);
        search.keep(self.who);
        search
    }
}
