//! Explains to the operator why no rule allows a request, by finding the rule that comes closest.

use std::{cmp::Reverse, collections::HashSet};

use super::{
    engine::Subject,
    file::PolicyFile,
    pattern::{Pattern, Segment},
    rule::{Action, Rule, RuleEffect, Who, listed},
};
use crate::model::path::TopicPath;

/// An allow rule that nearly applies to a request.
pub struct NearMiss<'a> {
    pub rule: &'a Rule,
    /// One sentence for each of `who`, `actions` and `topics` that does not fit.
    pub reasons: Vec<String>,
}

impl PolicyFile {
    /// The allow rule that fails on the fewest of its three parts. Among those, a rule for this device is
    /// preferred, and then the one whose pattern matches the most segments. Returns `None` if there is no allow
    /// rule.
    pub fn nearest_miss(
        &self,
        subject: Subject<'_>,
        action: Action,
        topic: &TopicPath,
    ) -> Option<NearMiss<'_>> {
        let allow_rules = self.rules().iter().filter(|rule| rule.effect == RuleEffect::Allow);
        let roles: HashSet<&String> = subject.roles.iter().collect();
        let fits = allow_rules.filter_map(|rule| RuleFit::of(rule, subject, &roles, action, topic));
        let nearest = fits.min_by_key(RuleFit::distance)?;
        Some(NearMiss { rule: nearest.rule, reasons: nearest.reasons(subject) })
    }
}

/// How far the three parts of one rule (`who`, `actions` and `topics`) fit a request.
struct RuleFit<'a> {
    rule: &'a Rule,
    who_fits: bool,
    action_fits: bool,
    /// The rule's pattern that fits the topic best.
    pattern: &'a Pattern,
    pattern_fit: PatternFit,
}

impl<'a> RuleFit<'a> {
    /// `roles` holds the roles of `subject`.
    fn of(
        rule: &'a Rule,
        subject: Subject<'_>,
        roles: &HashSet<&String>,
        action: Action,
        topic: &TopicPath,
    ) -> Option<Self> {
        let patterns = rule.topics.iter().map(|pattern| (pattern, PatternFit::of(pattern, subject, topic)));
        let (pattern, pattern_fit) = patterns.max_by_key(|(_, fit)| *fit)?;
        let who_fits = rule.who.iter().any(|who| match who {
            Who::Any => true,
            Who::Role(role) => roles.contains(role),
            Who::Device(name) => name == subject.name,
        });
        Some(Self { rule, who_fits, action_fits: rule.actions.contains(&action), pattern, pattern_fit })
    }

    /// A sort key that is lowest for the nearest rule.
    fn distance(&self) -> (usize, bool, Reverse<usize>) {
        let parts = [self.who_fits, self.action_fits, self.pattern_fit.covers];
        let failing_parts = parts.into_iter().filter(|fits| !fits).count();
        (failing_parts, !self.who_fits, Reverse(self.pattern_fit.matching_segments))
    }

    fn reasons(&self, subject: Subject<'_>) -> Vec<String> {
        let mut reasons = Vec::new();
        if !self.who_fits {
            let roles = subject.roles.join(", ");
            reasons.push(format!(
                "it is for {}, and the device has the roles [{roles}]",
                listed(&self.rule.who)
            ));
        }
        if !self.action_fits {
            reasons.push(format!("it allows only {}", listed(&self.rule.actions)));
        }
        if !self.pattern_fit.covers {
            let pattern = self.pattern.to_string().replace("{device}", subject.name);
            reasons.push(format!("it covers {pattern}"));
        }
        reasons
    }
}

/// How well a pattern fits a topic. The derived order compares the fields in turn, so a greater value fits better.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct PatternFit {
    covers: bool,
    matching_segments: usize,
}

impl PatternFit {
    fn of(pattern: &Pattern, subject: Subject<'_>, topic: &TopicPath) -> Self {
        let pattern = pattern.text();
        let pairs = pattern.segments().zip(topic.segments());
        let matching =
            pairs.filter(|(segment, name)| segment.name(subject.name).is_none_or(|only| only == *name));
        let matching_segments = matching.count();
        // Only a literal matches a first segment that starts with `$`.
        let can_reach = !topic.as_str().starts_with('$')
            || matches!(pattern.segments().next(), Some(Segment::Literal(_)));
        let covers = can_reach
            && matching_segments == pattern.segments().count()
            && (pattern.is_open() || matching_segments == topic.segments().count());
        Self { covers, matching_segments }
    }
}
