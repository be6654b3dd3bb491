//! Two policies, with the patterns that only one of them has.

use std::collections::{HashMap, HashSet};

use super::gains::{Version, View};
use crate::policy::{
    engine::{MergedRoles, Policy, Subject},
    file::PolicyFile,
    rule::{Action, Rule},
};

/// The replacement of one policy by another.
pub struct Change<'a> {
    old: &'a Policy,
    new: &'a Policy,
    /// The patterns of `old` that `new` lacks, compiled as a policy of their own so that a search reads only what has
    /// changed. `only_new` is the reverse.
    only_old: Policy,
    only_new: Policy,
}

impl<'a> Change<'a> {
    pub fn new(old: &'a PolicyFile, new: &'a PolicyFile) -> Self {
        Self {
            old: &old.policy,
            new: &new.policy,
            only_old: Policy::new(&subtract(old.rules(), new.rules()), &[]),
            only_new: Policy::new(&subtract(new.rules(), old.rules()), &[]),
        }
    }

    pub fn merge_roles(&self, roles: &[String]) -> [MergedRoles; 4] {
        [self.old, &self.only_old, self.new, &self.only_new].map(|policy| policy.merge_roles(roles))
    }

    /// The change as it applies to `subject`. `merged` is what [`Self::merge_roles`] has returned for its roles.
    pub fn view<'v>(&'v self, subject: Subject<'v>, merged: &'v [MergedRoles; 4]) -> View<'v> {
        let [old, only_old, new, only_new] = merged;
        View::new(
            Version { all: self.old.rights(subject, old), changed: self.only_old.rights(subject, only_old) },
            Version { all: self.new.rights(subject, new), changed: self.only_new.rights(subject, only_new) },
            self.old.depth().max(self.new.depth()),
        )
    }
}

/// Returns `rules` without each pattern that `others` have with the same `who` list, effect and actions.
fn subtract(rules: &[Rule], others: &[Rule]) -> Vec<Rule> {
    let mut known = HashMap::<_, HashSet<_>>::new();
    for other in others {
        let actions: &[Action] = &other.actions;
        let patterns = known.entry((&other.who, other.effect, actions)).or_default();
        patterns.extend(other.topics.iter().map(|pattern| pattern.text()));
    }
    let mut remaining = Vec::new();
    for rule in rules {
        let patterns = known.get(&(&rule.who, rule.effect, rule.actions.as_slice()));
        let mut remainder = rule.clone();
        remainder.topics.retain(|pattern| !patterns.is_some_and(|known| known.contains(&pattern.text())));
        if !remainder.topics.is_empty() {
            remaining.push(remainder);
        }
    }
    remaining
}
