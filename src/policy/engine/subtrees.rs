//! Finds where below a parent a device has rights, so that a listing skips what it could never show.

use super::Rights;
use crate::{
    model::path::TopicPath,
    policy::{
        bitset::Intersection,
        rule::{Action, RuleEffect},
    },
};

impl Rights<'_> {
    /// Whether an allow rule reaches below `parent`, and no single deny rule covers all that is there. Unlike
    /// [`Self::subtrees`], this takes no longer than two checks.
    pub fn may_allow_below(&self, action: Action, parent: &TopicPath) -> bool {
        self.allowing_below(action, parent).first().is_some() && !self.hides(action, parent)
    }

    /// Returns the roots of subtrees that together hold every topic below `parent` on which the device may do `action`.
    /// Each root is `parent` or lies below it, and none lies below another. The subtrees may also hold topics that are
    /// denied.
    ///
    /// This may read each allow pattern of the device that reaches below `parent`, so it is not for the UDP thread.
    pub fn subtrees(&self, action: Action, parent: &TopicPath) -> Vec<TopicPath> {
        if self.hides(action, parent) {
            return vec![];
        }
        let patterns = &self.policy.patterns;
        let depth = parent.segments().count();
        let mut any_child = self.allowing_below(action, parent);
        patterns.keep_wildcard(&mut any_child, depth);
        if any_child.first().is_some() {
            return vec![parent.clone()];
        }

        let mut subtrees: Vec<TopicPath> = Vec::new();
        for pattern in
            self.allowing_below(action, parent).members().filter_map(|number| patterns.pattern(number))
        {
            // The subtree begins where the pattern has its next wildcard, or where it ends.
            let names = pattern.segments().skip(depth).map_while(|segment| segment.name(self.name));
            let root = parent.segments().chain(names);
            if !subtrees.last().is_some_and(|last| last.segments().eq(root.clone())) {
                subtrees.extend(TopicPath::from_segments(root.map(str::as_bytes)).ok());
            }
        }
        // This is the order of the paths' segments, in which a subtree follows its root without a gap.
        subtrees.sort_by_cached_key(|subtree| subtree.as_str().replace('/', "\0"));
        subtrees.dedup_by(|later, earlier| later == earlier || later.is_below(earlier));
        subtrees
    }

    fn allowing_below(&self, action: Action, parent: &TopicPath) -> Intersection<'_> {
        let mut search = self.search(action, RuleEffect::Allow);
        self.policy.patterns.keep_reaching_below(&mut search, parent.segments(), self.name);
        search
    }

    /// Whether a deny rule's `#` matches `parent`, and so everything below it. The root is an exception, because there
    /// a `#` does not match the topics that start with `$`.
    fn hides(&self, action: Action, parent: &TopicPath) -> bool {
        let patterns = &self.policy.patterns;
        let mut search = self.search(action, RuleEffect::Deny);
        patterns.keep_matching(&mut search, parent.segments(), self.name);
        patterns.keep_wildcard(&mut search, parent.segments().count());
        !parent.is_root() && search.first().is_some()
    }
}
