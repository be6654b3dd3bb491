//! Why no rule allows something: the rule that comes closest, and what it lacks.

use super::{
    engine::{Policy, Subject},
    pattern::{Pattern, Segment},
    rule::{Action, Effect, Rule, Who, listed},
};
use crate::model::path::TopicPath;

pub struct NearMiss<'a> {
    pub rule: &'a Rule,
    /// One sentence for each of `who`, `actions` and `topics` that does not fit.
    pub reasons: Vec<String>,
}

impl Policy {
    /// The allow rule that fails on the fewest of its three parts and, among those, follows the topic furthest.
    pub fn nearest_miss(
        &self,
        subject: Subject<'_>,
        action: Action,
        topic: &TopicPath,
    ) -> Option<NearMiss<'_>> {
        let rated = self.rules().iter().filter(|rule| rule.effect == Effect::Allow).filter_map(|rule| {
            let fits = rule.topics.iter().map(|pattern| (fit(pattern, subject, topic), pattern));
            let ((covers, common), pattern) = fits.max_by_key(|(fit, _)| *fit)?;
            let is_for = rule.who.iter().any(|who| match who {
                Who::Any => true,
                Who::Role(role) => subject.roles.contains(role),
                Who::Device(name) => name == subject.name,
            });
            let fits = [is_for, rule.actions.contains(&action), covers];
            Some((
                (fits.iter().filter(|fits| !**fits).count(), !is_for, usize::MAX - common),
                rule,
                pattern,
                fits,
            ))
        });
        let (_, rule, pattern, fits) = rated.min_by_key(|(distance, ..)| *distance)?;
        let own = pattern.to_string().replace("{device}", subject.name);
        let reasons = [
            format!(
                "it is for {}, and the device has the roles [{}]",
                listed(&rule.who),
                subject.roles.join(", ")
            ),
            format!("it allows only {}", listed(&rule.actions)),
            format!("it covers {own}"),
        ];
        Some(NearMiss {
            rule,
            reasons: reasons
                .into_iter()
                .zip(fits)
                .filter(|(_, fits)| !fits)
                .map(|(reason, _)| reason)
                .collect(),
        })
    }
}

/// Whether `pattern` covers `topic`, and how many of its segments agree with it.
fn fit(pattern: &Pattern, subject: Subject<'_>, topic: &TopicPath) -> (bool, usize) {
    let agreeing = pattern.segments.iter().zip(topic.segments()).filter(|(segment, name)| match segment {
        Segment::Literal(text) => text == name,
        Segment::Device => subject.name == *name,
        Segment::Any => true,
    });
    let (common, length) = (agreeing.count(), topic.segments().count());
    let reaches =
        !topic.as_str().starts_with('$') || matches!(pattern.segments.first(), Some(Segment::Literal(_)));
    (reaches && common == pattern.segments.len() && (pattern.open || common == length), common)
}
