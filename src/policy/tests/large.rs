//! Tests the index against plain searches on generated policies that fill many words of its sets.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::{SourceRule, compile, covers, model};
use crate::{
    model::{filter::TopicFilter, path::TopicPath},
    policy::{
        Action, Decision, PolicyFile, RuleEffect, Subject, Who, access::MAX_STEPS, compare,
        compare::Difference, engine::overlap::Overlap, pattern::Segment, region::Region,
    },
};

const NAMES: [&str; 6] = ["a", "b", "c", "d", "e", "$s"];
const WHO: [&str; 7] = ["any", "role:r", "role:q", "role:p", "device:a", "device:b", "device:$s"];

fn pick<T: Copy>(random: &mut Rng, items: &[T]) -> T {
    items[random.usize(..items.len())]
}

/// Returns a pattern or a filter of up to three segments, which may be followed by `#`. Each segment is one of
/// `wildcards` with a chance of one in `rarity`.
fn pattern(random: &mut Rng, wildcards: &[&'static str], rarity: usize) -> Vec<&'static str> {
    let length = pick(random, &[1, 2, 2, 3, 3, 3]);
    let mut segment =
        |_| if random.usize(..rarity) == 0 { pick(random, wildcards) } else { pick(random, &NAMES) };
    let mut segments: Vec<_> = (0..length).map(&mut segment).collect();
    segments.extend((random.usize(..4) == 0).then_some("#"));
    segments
}

fn rules(random: &mut Rng, count: usize) -> Vec<SourceRule> {
    let rule = |_| {
        let deny = random.usize(..3) == 0;
        SourceRule {
            deny,
            who: (0..random.usize(1..3)).map(|_| pick(random, &WHO)).collect(),
            actions: vec![pick(random, &["read", "publish", "all"])],
            topics: (0..random.usize(1..4))
                .map(|_| pattern(random, &["+", "+", "{device}"], if deny { 2 } else { 4 }))
                .collect(),
        }
    };
    (0..count).map(rule).collect()
}

/// All topics of up to three segments, and those of four that end in `x`, which no rule names.
fn topics() -> Vec<Vec<&'static str>> {
    let mut topics = vec![vec![]];
    for length in 0..4 {
        let names = if length < 3 { [&NAMES[..], &["x"]].concat() } else { vec!["x"] };
        for parent in topics.clone().into_iter().filter(|topic| topic.len() == length) {
            topics.extend(names.iter().map(|name| [&parent[..], &[*name]].concat()));
        }
    }
    topics.split_off(1)
}

#[test]
fn checks_wildcards_and_subtrees_agree_with_the_model() {
    let mut random = Rng::with_seed(1);
    let mut answers = [0, 0];
    for round in 0..12 {
        let rules = rules(&mut random, 30 + 15 * round);
        let file = compile(&rules);
        // The role `q` comes late enough to be among the merged roles in every other round.
        let roles: Vec<String> =
            ["r"].into_iter().chain(vec!["unused"; round % 2 * 8]).chain(["q"]).map(Into::into).collect();
        let subject = Subject { name: pick(&mut random, &["a", "c", "$s"]), roles: &roles };
        let merged = file.policy.merge_roles(&roles);
        let rights = || file.policy.rights(subject, &merged);

        let mut allowed = Vec::new();
        for topic in topics() {
            let path = TopicPath::parse(&topic.join("/")).unwrap();
            let deciding = match file.decide(subject, Action::Read, &path) {
                Decision::Allowed(rule) | Decision::Denied(rule) => file.rules().element_offset(rule),
                Decision::NoRule => None,
            };
            let is_allowed = rights().allows(Action::Read, &path);
            assert_eq!(
                (is_allowed, deciding),
                model(&rules, subject.name, &roles, Action::Read, &topic),
                "{path}"
            );
            allowed.extend(is_allowed.then_some((topic, path)));
        }

        for _ in 0..150 {
            let filter = pattern(&mut random, &["+"], 2);
            let expected = allowed.iter().any(|(topic, _)| covers(&filter, topic, ""));
            let found =
                rights().overlap(Action::Read, &TopicFilter::parse(&filter.join("/")).unwrap(), MAX_STEPS);
            assert_eq!(found, if expected { Overlap::Allowed } else { Overlap::Denied }, "{filter:?}");
            answers[usize::from(expected)] += 1;
        }

        for parent in
            ["", "a", "b", "$s", "x", "a/b", "c/x", "$s/a"].map(|text| TopicPath::parse(text).unwrap())
        {
            let subtrees = rights().subtrees(Action::Read, &parent);
            assert_eq!(rights().may_allow_below(Action::Read, &parent), !subtrees.is_empty());
            for (_, topic) in allowed.iter().filter(|(_, topic)| topic.is_below(&parent)) {
                assert_eq!(subtrees.iter().filter(|root| topic == *root || topic.is_below(root)).count(), 1);
            }
        }
    }
    assert!(answers.iter().all(|count| *count > 200), "{answers:?}");
}

#[test]
fn a_comparison_of_many_devices_agrees_with_a_plain_one_of_each() {
    let mut random = Rng::with_seed(2);
    let role_sets = [&[][..], &["r"], &["r"], &["r"], &["q", "r"], &["p"]]
        .map(|roles| roles.iter().map(|role| role.to_string()).collect::<Vec<_>>());
    let mut differences = 0;
    for round in 0..40 {
        let old = rules(&mut random, round % 20);
        let mut new: Vec<_> = old.iter().filter(|_| random.usize(..3) > 0).cloned().collect();
        new.extend(rules(&mut random, round / 4));
        let [old, new] = [&old, &new].map(|rules| compile(rules));
        let devices = ["a", "b", "c", "d", "$s", "x", "y", "z"]
            .map(|name| Subject { name, roles: &role_sets[random.usize(..role_sets.len())] });

        let mut expected = BTreeMap::<Difference, Vec<usize>>::new();
        for (position, device) in devices.into_iter().enumerate() {
            for difference in plain_comparison(&old, &new, device) {
                expected.entry(difference).or_default().push(position);
            }
        }
        let found = compare(&old, &new, &devices).unwrap();
        for set in found.values() {
            let all = set.first(usize::MAX);
            assert!(set.count() == all.len() && set.first(2) == all[..all.len().min(2)]);
        }
        let found: BTreeMap<_, _> =
            found.into_iter().map(|(key, set)| (key, set.first(usize::MAX))).collect();
        assert_eq!(found, expected, "round {round}");
        differences += found.len();
    }
    assert!(differences > 300, "{differences}");
}

/// Compares two policies for one device, by pairing all of its patterns.
fn plain_comparison(old: &PolicyFile, new: &PolicyFile, device: Subject<'_>) -> Vec<Difference> {
    let is_mentioned = old.rules().iter().chain(new.rules()).any(|rule| {
        let mut segments = rule.topics.iter().flat_map(|pattern| pattern.text().segments());
        rule.who.contains(&Who::Device(device.name.into()))
            || segments.any(|segment| segment == Segment::Literal(device.name))
    });
    let name = if is_mentioned || device.name.starts_with('$') { device.name } else { "{device}" };
    let subject = Subject { name, ..device };

    let mut found = BTreeMap::<_, Vec<Action>>::new();
    for action in Action::ALL {
        for (gained, from, to) in [(true, old, new), (false, new, old)] {
            let [from_allows, from_denies, to_allows, to_denies] = [
                (from, RuleEffect::Allow),
                (from, RuleEffect::Deny),
                (to, RuleEffect::Allow),
                (to, RuleEffect::Deny),
            ]
            .map(|(file, effect)| plain_regions(file, subject, action, effect));
            let mut candidates: BTreeSet<_> = to_allows.difference(&from_allows).cloned().collect();
            for deny in from_denies.difference(&to_denies) {
                candidates.extend(to_allows.iter().filter_map(|allow| allow.intersect(deny)));
            }
            let gains = |region: &Region<'_>| -> Vec<bool> {
                let allows = |file: &PolicyFile, length| {
                    let merged = file.policy.merge_roles(subject.roles);
                    file.policy.rights(subject, &merged).allows_at(action, region.example(length))
                };
                region.lengths(3).map(|length| allows(to, length) && !allows(from, length)).collect()
            };
            for region in candidates.iter().filter(|region| gains(region).contains(&true)) {
                let overlaps =
                    from_allows.iter().chain(&to_denies).filter_map(|other| region.intersect(other));
                let partly = overlaps.chain([region.clone()]).any(|part| gains(&part).contains(&false));
                found.entry((gained, region.to_string(), partly)).or_default().push(action);
            }
        }
    }
    found
        .into_iter()
        .map(|((gained, topics, partly), actions)| Difference { gained, topics, partly, actions })
        .collect()
}

fn plain_regions<'a>(
    file: &'a PolicyFile,
    subject: Subject<'a>,
    action: Action,
    effect: RuleEffect,
) -> BTreeSet<Region<'a>> {
    let applies = |who: &Who| match who {
        Who::Any => true,
        Who::Role(role) => subject.roles.contains(role),
        Who::Device(name) => name == subject.name,
    };
    let rules = file.rules().iter().filter(|rule| rule.effect == effect && rule.actions.contains(&action));
    let patterns = rules.filter(|rule| rule.who.iter().any(applies)).flat_map(|rule| &rule.topics);
    patterns
        .filter(|pattern| !(subject.name.starts_with('$') && pattern.text().0.starts_with("{device}")))
        .map(|pattern| Region::of_pattern(pattern.text(), subject.name))
        .collect()
}
