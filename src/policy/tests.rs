//! Tests the engine, the comparison and the explanations against a plain model, and the parser's errors.

mod cost;
mod large;

use proptest::{
    collection::vec,
    prelude::*,
    sample::{select, subsequence},
    test_runner::{Config, RngSeed},
};

use super::*;
use crate::model::path::TopicPath;

impl Decision<'_> {
    fn is_allowed(self) -> bool {
        matches!(self, Self::Allowed(_))
    }
}

/// A rule as its author wrote it.
#[derive(Clone, Debug)]
struct SourceRule {
    deny: bool,
    who: Vec<&'static str>,
    actions: Vec<&'static str>,
    topics: Vec<Vec<&'static str>>,
}

fn rules() -> impl Strategy<Value = Vec<SourceRule>> {
    let pattern = (vec(select(vec!["a", "b", "$s", "+", "{device}"]), 0..4), any::<bool>());
    let pattern = pattern.prop_map(|(segments, open)| {
        [&segments[..], &["#"][..usize::from(open || segments.is_empty())]].concat()
    });
    let who = subsequence(vec!["any", "role:r", "role:q", "device:a", "device:$s"], 1..3);
    let actions = subsequence(vec!["discover", "read", "publish", "all"], 1..3);
    vec(
        (0..4, who, actions, vec(pattern, 1..3)).prop_map(|(n, who, actions, topics)| SourceRule {
            deny: n == 0,
            who,
            actions,
            topics,
        }),
        0..7,
    )
}

fn compile(rules: &[SourceRule]) -> PolicyFile {
    let text = |SourceRule { deny, who, actions, topics }: &SourceRule| {
        let effect = if *deny { "deny" } else { "allow" };
        let topics: Vec<_> = topics.iter().map(|segments| segments.join("/")).collect();
        format!("[[rule]]\neffect = {effect:?}\nwho = {who:?}\nactions = {actions:?}\ntopics = {topics:?}\n")
    };
    PolicyFile::parse(&rules.iter().map(text).collect::<String>()).unwrap()
}

fn covers(pattern: &[&str], topic: &[&str], device: &str) -> bool {
    fn matches(pattern: &[&str], topic: &[&str], device: &str) -> bool {
        match (pattern, topic) {
            (["#"], _) | ([], []) => true,
            ([want, pattern @ ..], [have, topic @ ..]) => {
                (*want == "+" || if *want == "{device}" { device } else { want } == *have)
                    && matches(pattern, topic, device)
            }
            _ => false,
        }
    }
    matches(pattern, topic, device) && (!topic[0].starts_with('$') || pattern[0] == topic[0])
}

/// Decides as the manual says, with no thought for speed. Returns whether the request is allowed, and the index of
/// the deciding rule.
fn model(
    rules: &[SourceRule],
    device: &str,
    roles: &[String],
    action: Action,
    topic: &[&str],
) -> (bool, Option<usize>) {
    let names = |who: &&str| {
        *who == "any"
            || *who == format!("device:{device}")
            || roles.iter().any(|role| *who == format!("role:{role}"))
    };
    let first = |deny: bool| {
        rules.iter().position(|rule| {
            rule.deny == deny
                && rule.who.iter().any(names)
                && rule.actions.iter().any(|name| ["all", action.name()].contains(name))
                && rule.topics.iter().any(|pattern| covers(pattern, topic, device))
        })
    };
    (first(true).is_none() && first(false).is_some(), first(true).or(first(false)))
}

fn every_topic() -> Vec<Vec<&'static str>> {
    let deeper = |level: &Vec<Vec<_>>| {
        Some(
            level
                .iter()
                .flat_map(|above| ["a", "b", "$s"].map(|name| [above, &[name][..]].concat()))
                .collect(),
        )
    };
    std::iter::successors(Some(vec![vec![]]), deeper).skip(1).take(4).flatten().collect()
}

proptest! {
    #![proptest_config(Config { cases: 300, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    // `#` and `+` are not valid names, and must stay harmless even if one got through.
    #[test]
    fn the_engine_agrees_with_a_plain_model(
        rules in rules(),
        name in select(vec!["a", "b", "$s", "#", "+"]),
        roles in subsequence(vec!["r".to_owned(), "q".to_owned()], 0..=2),
        action in select(vec![Action::Discover, Action::Read, Action::Remove]),
    ) {
        let policy = compile(&rules);
        for topic in every_topic() {
            let subject = Subject { name, roles: &roles };
            let path = TopicPath::parse(&topic.join("/")).unwrap();
            let decision = policy.decide(subject, action, &path);
            let merged = policy.policy.merge_roles(&roles);
            prop_assert_eq!(policy.policy.rights(subject, &merged).allows(action, &path), decision.is_allowed());
            let deciding = match decision {
                Decision::Allowed(rule) | Decision::Denied(rule) => policy.rules().iter().position(|other| other == rule),
                Decision::NoRule => None,
            };
            prop_assert_eq!((decision.is_allowed(), deciding), model(&rules, name, &roles, action, &topic), "{:?}", topic);
        }
    }

    #[test]
    fn a_comparison_names_every_topic_that_changes_and_claims_no_more(old in rules(), added in rules(), kept in 0..7_usize, name in select(vec!["a", "c", "$s"])) {
        let new: Vec<SourceRule> = old.iter().take(kept).chain(added.iter().take(2)).cloned().collect();
        let policies = [compile(&old), compile(&new)];
        let roles = ["r".to_owned()];
        let subject = Subject { name, roles: &roles };
        let differences = compare(&policies[0], &policies[1], &[subject]).unwrap();
        for topic in every_topic().into_iter().flat_map(|topic| [topic.iter().map(|s| if *s == "b" { "c" } else { s }).collect(), topic]) {
            let [before, after] = [&old, &new].map(|rules| model(rules, name, &roles, Action::Read, &topic).0);
            let covering: Vec<_> = differences.keys().filter(|d| d.actions.contains(&Action::Read) && covers(&d.topics.split('/').collect::<Vec<_>>(), &topic, name)).collect();
            prop_assert!(before == after || covering.iter().any(|difference| difference.gained == after), "{:?}", topic);
            prop_assert!(covering.iter().all(|d| d.partly || (before != after && d.gained == after)), "{:?}", topic);
        }
        prop_assert!(compare(&policies[0], &policies[0], &[subject]).unwrap().is_empty());
    }

    #[test]
    fn where_no_rule_decides_the_nearest_miss_has_a_reason(rules in rules(), name in select(vec!["a", "$s"])) {
        let policy = compile(&rules);
        let subject = Subject { name, roles: &[] };
        for topic in every_topic().iter().map(|topic| TopicPath::parse(&topic.join("/")).unwrap()) {
            let decision = policy.decide(subject, Action::Read, &topic);
            let miss = policy.nearest_miss(subject, Action::Read, &topic);
            prop_assert!(matches!(decision, Decision::Denied(_)) || decision.is_allowed() == miss.is_some_and(|miss| miss.reasons.is_empty()));
        }
    }

    #[test]
    fn each_discoverable_topic_lies_in_exactly_one_subtree(rules in rules(), parent in select(vec!["", "a", "$s", "a/b"])) {
        let policy = compile(&rules);
        let subject = Subject { name: "a", roles: &["r".to_owned()] };
        let parent = TopicPath::parse(parent).unwrap();
        let subtrees = policy.policy.rights(subject, &policy.policy.merge_roles(subject.roles)).subtrees(Action::Discover, &parent);
        for topic in every_topic().iter().map(|topic| TopicPath::parse(&topic.join("/")).unwrap()) {
            if topic.is_below(&parent) && policy.decide(subject, Action::Discover, &topic).is_allowed() {
                prop_assert_eq!(subtrees.iter().filter(|subtree| topic == **subtree || topic.is_below(subtree)).count(), 1);
            }
        }
    }
}

#[test]
fn an_error_is_shown_with_its_line_and_its_likely_fix() {
    let with = |line: &str| {
        let others = ["who = ['any']", "actions = ['read']", "topics = ['a']"]
            .into_iter()
            .filter(|other| other.get(..3) != line.get(..3));
        format!("[[rule]]\n{line}\n{}", others.collect::<Vec<_>>().join("\n"))
    };
    for (line, fix) in [
        ("topics = ['s/{devcie}/#']", "the only placeholder is {device}"),
        ("topics = ['s/%c/#']", "the only placeholder is {device}"),
        ("topics = ['s/%u']", "the only placeholder is {device}"),
        ("topics = ['s/${device}']", "one whole segment"),
        ("topics = ['s/*']", "use + for one segment"),
        ("topics = ['#/s']", "use + for one segment"),
        ("topics = ['/ps/s/#']", "write \"s/#\""),
        ("topics = []", "add topics ="),
        ("topic = ['a']", "did you mean \"topics\"?"),
        ("actions = ['publsh']", "did you mean \"publish\"?"),
        ("actions = ['write']", "did you mean \"publish\"?"),
        ("who = ['sensor']", "write \"role:sensor\""),
        ("who = ['device:*']", "write \"any\""),
        ("effect = 'dney'", "deny"),
        ("effect = true", "write effect = \"allow\""),
        ("name =\u{a0}'x'", "non-breaking spaces"),
        ("topics = ['a\u{a0}b']", "use a plain one"),
        ("name = “x”", "typographic quotes"),
    ] {
        let source = with(line);
        let shown = PolicyFile::parse(&source).unwrap_err().render("p.toml", &source);
        assert!(
            shown.starts_with("p.toml:2:")
                && shown.contains(line)
                && shown.split_once("fix: ").unwrap().1.contains(fix),
            "{shown}"
        );
    }
}

#[test]
fn where_seals_overlap_the_stricter_counts() {
    let source =
        "[[sealed]]\ntopics = 'h/#'\noscore = true\n[[sealed]]\ntopics = ['+/+/v', 'h/v/#']\nverify = true";
    let policy = PolicyFile::parse(source).unwrap().policy;
    let sealing =
        |topic| policy.sealing(&TopicPath::parse(topic).unwrap()).map(|found| (found.verify, found.oscore));
    assert_eq!(
        ["h", "h/a/v", "h/v", "x/a/v", "x/a/v/w", "$k/a/v"].map(sealing),
        [Some((false, true)), Some((true, false)), Some((true, false)), Some((true, false)), None, None]
    );
    for (lines, fix) in [
        ("topics = 'h/{device}'", "write +"),
        ("topics = 'h'\nverify = 'true'", "without quotes"),
        ("topics = 'h'\nverify = true\noscore = true", "keep one"),
    ] {
        assert!(PolicyFile::parse(&format!("[[sealed]]\n{lines}")).unwrap_err().fix.unwrap().contains(fix));
    }
}
