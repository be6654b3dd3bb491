//! Decides whether a device may do an action on any topic that a filter matches. If it may not, its request with
//! that filter is denied at once instead of finding nothing.
//!
//! The search follows the filter through the trie to each pattern that allows the action. There it checks the most
//! general topics that the filter shares with the pattern, one of each length. Those are enough, because a deny
//! that covers such a topic covers every other shared topic of that length too.

use std::iter::repeat_n;

use super::{Policy, Subject, TrieNode, has_rule};
use crate::{
    model::{
        filter::{MULTI_LEVEL, SINGLE_LEVEL, TopicFilter},
        path::MAX_SEGMENTS,
    },
    policy::rule::{Action, RuleEffect},
};

/// Stands for a segment that no rule names. No literal and no device is named `+`, so only wildcards match it.
const UNMENTIONED_SEGMENT: &str = SINGLE_LEVEL;

/// A depth-first search through one trie.
struct OverlapSearch<'a> {
    policy: &'a Policy,
    subject: Subject<'a>,
    action: Action,
    /// The segments from the root to the current node.
    path: Vec<&'a str>,
}

impl Policy {
    /// Whether `subject` may do `action` on at least one topic, existing or not, that `filter` matches.
    pub fn allows_some(&self, subject: Subject<'_>, action: Action, filter: &TopicFilter) -> bool {
        let filter: Vec<&str> = filter.segments().collect();
        self.roots(subject)
            .any(|root| OverlapSearch { policy: self, subject, action, path: vec![] }.search(root, &filter))
    }
}

impl<'a> OverlapSearch<'a> {
    /// Searches at `node` and below it. `filter` is the part of the filter that `path` has not used up.
    fn search(&mut self, node: &'a TrieNode, filter: &[&'a str]) -> bool {
        if !node.leads_to(self.action) {
            return false;
        }
        let allows_here = has_rule(&node.open, self.action, RuleEffect::Allow)
            || has_rule(&node.closed, self.action, RuleEffect::Allow);
        if allows_here && self.allows_an_example(filter) {
            return true;
        }
        let Some((&first, rest)) = filter.split_first() else { return false };
        let device = node.device.as_deref();
        // A `#` goes on matching at every level below.
        let rest = if first == MULTI_LEVEL { filter } else { rest };
        let children: Vec<(&str, &TrieNode)> = if TopicFilter::is_wildcard(first) {
            let named = node.literal.iter().map(|(name, child)| (name.as_str(), child));
            let named = named.chain(device.map(|child| (self.subject.name, child)));
            let named = named.filter(|(name, _)| !(self.path.is_empty() && name.starts_with('$')));
            named.chain(node.any.as_deref().map(|child| (UNMENTIONED_SEGMENT, child))).collect()
        } else {
            let children =
                [node.literal.get(first), node.any.as_deref(), device.filter(|_| first == self.subject.name)];
            children.into_iter().flatten().map(|child| (first, child)).collect()
        };
        for (name, child) in children {
            self.path.push(name);
            let found = self.search(child, rest);
            self.path.pop();
            if found {
                return true;
            }
        }
        false
    }

    /// Whether the policy allows one of the most general topics that begin with `path` and go on to match `filter`.
    fn allows_an_example(&self, filter: &[&'a str]) -> bool {
        let (fixed, spare) = match filter.strip_suffix(&[MULTI_LEVEL]) {
            Some(before_wildcard) => (before_wildcard, MAX_SEGMENTS),
            None => (filter, 0),
        };
        let length = self.path.len() + fixed.len();
        (0..=spare).filter(|more| (1..=MAX_SEGMENTS).contains(&(length + more))).any(|more| {
            let topic = self.path.iter().chain(fixed).copied().chain(repeat_n(UNMENTIONED_SEGMENT, more));
            self.policy.decide_at(self.subject, self.action, topic).is_allowed()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{model::path::TopicPath, policy::file::PolicyFile};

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
            let filter = TopicFilter::parse(&pattern(&["a", "me", "$s", "+"])).unwrap();
            let allowed = |topic: &TopicPath| policy.decide(subject, Action::Read, topic).is_allowed();
            let expected = topics[1..].iter().any(|topic| filter.matches(topic) && allowed(topic));
            assert_eq!(policy.allows_some(subject, Action::Read, &filter), expected, "{filter}\n{source}");
            answers[usize::from(expected)] += 1;
        }
        assert!(answers.iter().all(|count| *count > 100), "{answers:?}");
    }
}
