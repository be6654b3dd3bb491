//! Lists a device's patterns as regions, for the comparison of two policies. No check uses this.

use super::{Policy, Rights};
use crate::policy::{
    bitset::Intersection,
    pattern::Segment,
    region::Region,
    rule::{Action, RuleEffect},
};

impl Policy {
    /// How many segments the longest pattern of a rule has, without a `#`.
    pub fn depth(&self) -> usize {
        self.patterns.depth()
    }
}

impl<'a> Rights<'a> {
    /// The same rights without the rules for `any`.
    pub fn without_any(mut self) -> Self {
        let [any, ..] = &mut self.who;
        *any = &[];
        self
    }

    /// The regions of all patterns that apply to the device.
    pub fn all_regions(&self) -> impl Iterator<Item = Region<'a>> {
        self.to_regions(self.search_all())
    }

    /// The regions of the device's patterns that hold `{device}`.
    pub fn placeholder_regions(&self) -> impl Iterator<Item = Region<'a>> {
        let mut search = self.search_all();
        self.policy.patterns.keep_with_placeholder(&mut search);
        self.to_regions(search)
    }

    /// Returns the regions of the device's patterns whose rules have this action and this effect. With `within`, it
    /// returns only those that overlap that region.
    pub fn regions(
        &self,
        action: Action,
        effect: RuleEffect,
        within: Option<&Region<'_>>,
    ) -> impl Iterator<Item = Region<'a>> {
        let mut search = self.search(action, effect);
        if let Some(within) = within {
            self.policy.patterns.keep_overlapping(&mut search, within, self.name);
        }
        self.to_regions(search)
    }

    /// Whether the device has a pattern for exactly `region` in a rule with this action and this effect.
    pub fn has_region(&self, action: Action, effect: RuleEffect, region: &Region<'_>) -> bool {
        let patterns = &self.policy.patterns;
        let mut search = self.search(action, effect);
        patterns.keep_same_length(&mut search, region);
        for (position, segment) in region.segments.iter().enumerate() {
            match segment {
                Some(name) => patterns.keep_exact_segment(&mut search, position, name, self.name),
                None => patterns.keep_wildcard(&mut search, position),
            }
        }
        search.first().is_some()
    }

    fn to_regions(&self, search: Intersection<'_>) -> impl Iterator<Item = Region<'a>> {
        let Self { policy, name, .. } = *self;
        let patterns = search.members().filter_map(move |number| policy.patterns.pattern(number));
        // `{device}` as a first segment never reaches a topic that starts with `$`.
        patterns
            .filter(move |pattern| {
                !name.starts_with('$') || pattern.segments().next() != Some(Segment::Device)
            })
            .map(move |pattern| Region::of_pattern(pattern, name))
    }
}
