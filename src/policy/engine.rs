//! Decides requests. The rules are compiled into one trie of path segments for each `who`, so the cost of a check
//! depends on the topic's depth and the device's roles, and not on the number of rules.

mod overlap;

use std::collections::HashMap;

use super::{
    pattern::Segment,
    rule::{Action, Rule, RuleEffect, Sealed, Sealing, Who},
};
use crate::model::path::TopicPath;

/// A tenant's rules, compiled for checks. [`Self::decide`] is the central call, and sessions reach it through their
/// `Access`. The default policy denies everything.
#[derive(Debug, Default)]
pub struct Policy {
    rules: Vec<Rule>,
    /// The trie of the rules whose `who` is `any`. `roles` and `devices` hold one trie for each role and each device
    /// that a rule names.
    any: TrieNode,
    roles: HashMap<String, TrieNode>,
    devices: HashMap<String, TrieNode>,
    sealed: Vec<Sealed>,
    /// The trie of the patterns in `sealed`.
    seals: TrieNode,
}

/// The device that a decision is about.
#[derive(Clone, Copy, Debug)]
pub struct Subject<'a> {
    pub name: &'a str,
    pub roles: &'a [String],
}

/// The outcome of a check, with the rule that decided it. Where several rules agree, that is the first in the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision<'a> {
    Allowed(&'a Rule),
    Denied(&'a Rule),
    NoRule,
}

impl Decision<'_> {
    pub fn is_allowed(self) -> bool {
        matches!(self, Self::Allowed(_))
    }
}

/// The patterns that share one prefix. A node has a child for each literal, for `+` (`any`) and for `{device}`.
#[derive(Debug, Default)]
struct TrieNode {
    literal: HashMap<String, TrieNode>,
    any: Option<Box<TrieNode>>,
    device: Option<Box<TrieNode>>,
    /// The rules whose pattern ends at this node, without a `#`.
    closed: Vec<RuleRef>,
    /// The rules whose pattern ends at this node with a `#`.
    open: Vec<RuleRef>,
    /// One bit for each action that some rule allows at this node or below it, so that a search can skip a subtree.
    allowed: u8,
    /// The trie of sealed patterns uses this field and the next in place of `closed` and `open`.
    closed_seal: Option<Sealing>,
    open_seal: Option<Sealing>,
}

/// Points to the first rule that has this effect on this action at a node.
#[derive(Clone, Copy, Debug)]
struct RuleRef {
    action: Action,
    effect: RuleEffect,
    /// The rule's index in [`Policy::rules`].
    rule: usize,
}

/// Which of a node's patterns match the topic that [`TrieNode::walk`] was given.
#[derive(Clone, Copy)]
struct Matches {
    /// The patterns that end in `#` at this node match.
    open: bool,
    /// The patterns without `#` match, because the topic has no segment left.
    closed: bool,
}

impl Policy {
    pub fn new(rules: Vec<Rule>, sealed: Vec<Sealed>) -> Self {
        let mut policy = Self::default();
        for (index, rule) in rules.iter().enumerate() {
            for who in &rule.who {
                let root = match who {
                    Who::Any => &mut policy.any,
                    Who::Role(role) => policy.roles.entry(role.clone()).or_default(),
                    Who::Device(device) => policy.devices.entry(device.clone()).or_default(),
                };
                for pattern in &rule.topics {
                    root.insert(&pattern.segments, pattern.open, rule, index);
                }
            }
        }
        for table in &sealed {
            for pattern in &table.topics {
                let node = pattern.segments.iter().fold(&mut policy.seals, TrieNode::child);
                let seal = if pattern.open { &mut node.open_seal } else { &mut node.closed_seal };
                *seal = Some(table.sealing.strictest(*seal));
            }
        }
        Self { rules, sealed, ..policy }
    }

    pub fn sealed(&self) -> &[Sealed] {
        &self.sealed
    }

    /// What the policy requires of the payloads on `topic`, or `None` if the topic is not sealed.
    pub fn sealing(&self, topic: &TopicPath) -> Option<Sealing> {
        let mut found = None;
        // A sealed pattern cannot hold `{device}`, so no device name is needed.
        self.seals.walk("", topic.segments(), &mut |node, matches| {
            if matches.open
                && let Some(sealing) = node.open_seal
            {
                found = Some(sealing.strictest(found));
            }
            if matches.closed
                && let Some(sealing) = node.closed_seal
            {
                found = Some(sealing.strictest(found));
            }
        });
        found
    }

    pub fn rules(&self) -> &[Rule] {
        &self.rules
    }

    /// Decides whether `subject` may do `action` on `topic`. Any matching deny wins over every allow.
    pub fn decide(&self, subject: Subject<'_>, action: Action, topic: &TopicPath) -> Decision<'_> {
        self.decide_at(subject, action, topic.segments())
    }

    /// Like [`Self::decide`], for segments that need not form a valid path.
    fn decide_at<'a>(
        &self,
        subject: Subject<'_>,
        action: Action,
        segments: impl Iterator<Item = &'a str> + Clone,
    ) -> Decision<'_> {
        let mut first_allow: Option<usize> = None;
        let mut first_deny: Option<usize> = None;
        let mut note = |rule_refs: &[RuleRef]| {
            for rule_ref in rule_refs.iter().filter(|rule_ref| rule_ref.action == action) {
                let first =
                    if rule_ref.effect == RuleEffect::Allow { &mut first_allow } else { &mut first_deny };
                *first = Some(first.map_or(rule_ref.rule, |earlier| earlier.min(rule_ref.rule)));
            }
        };
        for root in self.roots(subject) {
            root.walk(subject.name, segments.clone(), &mut |node, matches| {
                if matches.open {
                    note(&node.open);
                }
                if matches.closed {
                    note(&node.closed);
                }
            });
        }
        let rule_at = |index: Option<usize>| self.rules.get(index?);
        match (rule_at(first_deny), rule_at(first_allow)) {
            (Some(rule), _) => Decision::Denied(rule),
            (None, Some(rule)) => Decision::Allowed(rule),
            (None, None) => Decision::NoRule,
        }
    }

    /// Returns the roots of subtrees that together hold every topic below `parent` on which `subject` may do `action`.
    /// Each root is `parent` or lies below it, and none lies below another. A listing searches only these subtrees, and
    /// so skips what it could never show. The subtrees may also hold topics that are denied.
    pub fn subtrees(&self, subject: Subject<'_>, action: Action, parent: &TopicPath) -> Vec<TopicPath> {
        let mut subtrees = Vec::new();
        let mut hidden = false;
        for root in self.roots(subject) {
            root.walk(subject.name, parent.segments(), &mut |node, matches| {
                if matches.open && has_rule(&node.open, action, RuleEffect::Allow) {
                    subtrees.push(parent.clone());
                }
                // A deny rule whose `#` matches `parent` hides everything below it. The root is an exception, because
                // there a `#` does not match the topics that start with `$`.
                hidden |= matches.open && !parent.is_root() && has_rule(&node.open, action, RuleEffect::Deny);
                if matches.closed {
                    node.collect_subtrees(subject.name, action, parent, &mut subtrees);
                }
            });
        }
        subtrees.sort_by(|a, b| a.segments().cmp(b.segments()));
        subtrees.dedup_by(|later, earlier| later == earlier || later.is_below(earlier));
        if hidden { vec![] } else { subtrees }
    }

    /// Whether any rule allows the subject this action on any topic. Deny rules are not considered.
    pub fn allows_anywhere(&self, subject: Subject<'_>, action: Action) -> bool {
        self.roots(subject).any(|root| root.leads_to(action))
    }

    /// The tries that apply to `subject`: the one for every device, its own, and one for each of its roles.
    fn roots<'a>(&'a self, subject: Subject<'a>) -> impl Iterator<Item = &'a TrieNode> {
        let roles = subject.roles.iter().filter_map(|role| self.roles.get(role));
        [&self.any].into_iter().chain(self.devices.get(subject.name)).chain(roles)
    }
}

fn has_rule(rule_refs: &[RuleRef], action: Action, effect: RuleEffect) -> bool {
    rule_refs.iter().any(|rule_ref| rule_ref.action == action && rule_ref.effect == effect)
}

fn action_bit(action: Action) -> u8 {
    1 << action as u8
}

impl TrieNode {
    /// The child for `segment`, which this creates if there is none.
    fn child(&mut self, segment: &Segment) -> &mut Self {
        match segment {
            Segment::Literal(text) => self.literal.entry(text.clone()).or_default(),
            Segment::Any => self.any.get_or_insert_default(),
            Segment::Device => self.device.get_or_insert_default(),
        }
    }

    /// Whether some rule allows `action` at this node or below it.
    fn leads_to(&self, action: Action) -> bool {
        self.allowed & action_bit(action) != 0
    }

    /// Adds one pattern of `rule`, which has this `index` in the policy.
    fn insert(&mut self, segments: &[Segment], open: bool, rule: &Rule, index: usize) {
        if rule.effect == RuleEffect::Allow {
            for action in &rule.actions {
                self.allowed |= action_bit(*action);
            }
        }
        if let Some((first, rest)) = segments.split_first() {
            return self.child(first).insert(rest, open, rule, index);
        }
        let rule_refs = if open { &mut self.open } else { &mut self.closed };
        for &action in &rule.actions {
            if !has_rule(rule_refs, action, rule.effect) {
                rule_refs.push(RuleRef { action, effect: rule.effect, rule: index });
            }
        }
    }

    /// Calls `visit` for each node that a prefix of `segments` leads to from this root. `device` is the name that
    /// `{device}` matches.
    fn walk<'a>(
        &self,
        device: &str,
        segments: impl Iterator<Item = &'a str> + Clone,
        visit: &mut impl FnMut(&TrieNode, Matches),
    ) {
        self.walk_from(0, device, segments, visit);
    }

    /// Continues a walk at a node that lies `depth` segments below the root.
    fn walk_from<'a>(
        &self,
        depth: usize,
        device: &str,
        mut segments: impl Iterator<Item = &'a str> + Clone,
        visit: &mut impl FnMut(&TrieNode, Matches),
    ) {
        let Some(segment) = segments.next() else { return visit(self, Matches { open: true, closed: true }) };
        // Only a literal matches a first segment that starts with `$`.
        let wildcards_match = !(depth == 0 && segment.starts_with('$'));
        visit(self, Matches { open: wildcards_match, closed: false });
        if let Some(child) = self.literal.get(segment) {
            child.walk_from(depth + 1, device, segments.clone(), visit);
        }
        if !wildcards_match {
            return;
        }
        if let Some(child) = &self.any {
            child.walk_from(depth + 1, device, segments.clone(), visit);
        }
        if let Some(child) = &self.device
            && segment == device
        {
            child.walk_from(depth + 1, device, segments, visit);
        }
    }

    /// Adds the subtrees in which the patterns below this node, whose path is `here`, may allow `action`. A `+`
    /// could be any child, so it adds `here` itself.
    fn collect_subtrees(
        &self,
        device: &str,
        action: Action,
        here: &TopicPath,
        subtrees: &mut Vec<TopicPath>,
    ) {
        if self.any.as_ref().is_some_and(|node| node.leads_to(action)) {
            return subtrees.push(here.clone());
        }
        let named = self.literal.iter().map(|(name, node)| (name.as_str(), node));
        for (name, node) in named.chain(self.device.as_deref().map(|node| (device, node))) {
            if !node.leads_to(action) {
                continue;
            }
            let Ok(path) = here.child(name) else { continue };
            if has_rule(&node.closed, action, RuleEffect::Allow)
                || has_rule(&node.open, action, RuleEffect::Allow)
            {
                subtrees.push(path);
            } else {
                node.collect_subtrees(device, action, &path, subtrees);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::file::PolicyFile;

    #[test]
    fn a_check_visits_as_much_with_10_rules_as_with_10_000() {
        let work = |count: usize| {
            let rule = |n: usize| {
                let (who, topic) = [
                    ("any", "s/NUMBER/#"),
                    ("role:r", "+/+/NUMBER"),
                    ("device:dNUMBER", "s/#"),
                    ("role:r", "s/{device}/#"),
                ][n % 4];
                format!("[[rule]]\nwho = '{who}'\nactions = 'all'\ntopics = '{topic}'\n")
                    .replace("NUMBER", &n.to_string())
            };
            let policy = PolicyFile::parse(&(0..count).map(rule).collect::<String>()).unwrap().policy;
            let subject = Subject { name: "d2", roles: &["r".to_owned()] };
            let mut steps = 0;
            for root in policy.roots(subject) {
                root.walk("d2", "s/d2/1".split('/'), &mut |node, _| {
                    steps += 1 + node.open.len() + node.closed.len()
                });
            }
            steps
        };
        assert_eq!(work(10), work(10_000));
    }
}
