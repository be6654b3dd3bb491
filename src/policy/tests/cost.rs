//! What large and hostile policies cost, counted in steps of the index and in bytes.

use std::sync::Arc;

use crate::{
    model::{
        filter::TopicFilter,
        identity::{DeviceId, Principal, TenantId},
        path::TopicPath,
    },
    policy::{
        Access, Action, Decision, Pattern, Policy, PolicyFile, Rule, RuleEffect, Subject,
        access::MAX_STEPS,
        engine::{Rights, overlap::Overlap},
        parse_who,
        region::Region,
    },
    util::time::Timestamp,
};

const DEVICE: Subject<'static> = Subject { name: "d", roles: &[] };

/// A rule for all actions.
fn rule(effect: RuleEffect, who: &str, topics: impl IntoIterator<Item = impl AsRef<str>>) -> Rule {
    Rule {
        name: String::new(),
        effect,
        who: who.split(',').map(|who| parse_who(who).unwrap()).collect(),
        actions: Action::ALL.into(),
        topics: topics.into_iter().map(|topic| Pattern::parse(topic.as_ref()).unwrap()).collect(),
    }
}

/// `template` with each number below `count` in place of `N`.
fn numbered(count: usize, template: &str) -> Vec<String> {
    (0..count).map(|number| template.replace('N', &number.to_string())).collect()
}

/// Returns the answer of `query`, and the steps that it took.
fn measure<T>(policy: &Policy, subject: Subject<'_>, query: impl FnOnce(&Rights<'_>) -> T) -> (T, usize) {
    let merged = policy.merge_roles(subject.roles);
    let rights = policy.rights(subject, &merged);
    (query(&rights), rights.steps())
}

fn overlap(policy: &Policy, filter: &str) -> (Overlap, usize) {
    measure(policy, DEVICE, |rights| {
        rights.overlap(Action::Read, &TopicFilter::parse(filter).unwrap(), MAX_STEPS)
    })
}

fn path(text: &str) -> TopicPath {
    TopicPath::parse(text).unwrap()
}

#[test]
fn a_check_visits_as_much_with_10_rules_as_with_10_000() {
    let work = |count: usize| {
        let numbered_rule = |n: usize| {
            let (who, topic) =
                [("any", "s/N/#"), ("role:r", "+/+/N"), ("device:dN", "s/#"), ("role:r", "s/{device}/#")]
                    [n % 4];
            let [who, topic] = [who, topic].map(|text| text.replace('N', &n.to_string()));
            rule(RuleEffect::Allow, &who, [topic])
        };
        let policy = Policy::new(&(0..count).map(numbered_rule).collect::<Vec<_>>(), &[]);
        let subject = Subject { name: "d2", roles: &["r".to_owned()] };
        let topic = path("s/d2/1");
        let (is_allowed, steps) = measure(&policy, subject, |rights| rights.allows(Action::Read, &topic));
        assert!(is_allowed && steps <= 30, "{steps} steps with {count} rules");
        let filter = TopicFilter::from(&topic);
        let region = Region::of_filter(&filter);
        let (patterns_found, _) = measure(&policy, subject, |rights| {
            rights.regions(Action::Read, RuleEffect::Allow, Some(&region)).count()
        });
        patterns_found
    };
    assert_eq!(work(10), work(10_000));
}

#[test]
fn a_refused_wildcard_takes_as_many_steps_with_10_rules_as_with_10_000() {
    let steps = |count| {
        let rules: Vec<_> = numbered(count, "site/sN/temp")
            .iter()
            .map(|topic| rule(RuleEffect::Allow, "any", [topic]))
            .collect();
        let policy = Policy::new(&rules, &[]);
        let answers = ["site/+/no", "+/+/no/#", "site/+", "site/+/+/+", "site/+/temp"]
            .map(|filter| overlap(&policy, filter));
        assert_eq!(answers.map(|(answer, _)| answer == Overlap::Allowed), [false, false, false, false, true]);
        answers
    };
    assert_eq!(steps(10), steps(10_000));
}

#[test]
fn a_denied_device_is_refused_each_stream_without_reading_50_000_patterns() {
    let allow = rule(RuleEffect::Allow, "any", numbered(50_000, "site/sN/temp"));
    let policy = Policy::new(&[allow, rule(RuleEffect::Deny, "device:d", ["#"])], &[]);
    for filter in ["#", "site/#", "site/+/temp", "+/+/+", "site/s7/#"] {
        let (answer, steps) = overlap(&policy, filter);
        assert!(answer == Overlap::Denied && steps < 100, "{filter}: {answer:?} after {steps} steps");
    }
}

#[test]
fn a_few_denies_cancel_the_most_patterns_that_a_policy_can_have() {
    let allowed = ["site/sN/temp", "site/sN/door/#", "yard/sN"].map(|template| numbered(33_000, template));
    let mut rules = vec![
        rule(RuleEffect::Allow, "any", allowed.concat()),
        rule(RuleEffect::Deny, "any", ["+/+/temp", "site/+/door", "site/+/door/+/#", "yard/#"]),
    ];
    assert_eq!(overlap(&Policy::new(&rules, &[]), "#").0, Overlap::Denied);
    rules.push(rule(RuleEffect::Allow, "device:d", ["site/last"]));
    assert_eq!(overlap(&Policy::new(&rules, &[]), "#").0, Overlap::Allowed);
}

#[test]
fn a_search_that_gives_up_reveals_nothing() {
    let policy = |count| {
        let allow = rule(RuleEffect::Allow, "any", numbered(count, "site/sN/#"));
        Policy::new(&[allow, rule(RuleEffect::Deny, "any", numbered(count, "site/sN/secret"))], &[])
    };
    assert_eq!(overlap(&policy(1000), "site/+/secret").0, Overlap::Denied);
    let policy = policy(10_000);
    let (answer, steps) = overlap(&policy, "site/+/secret");
    assert!(answer == Overlap::Undecided && steps < 101_000, "{answer:?} after {steps} steps");

    let principal = Principal {
        tenant: TenantId(1),
        device: DeviceId(1),
        name: "d".into(),
        roles: [].into(),
        valid_until: Timestamp::NEVER,
        key: None,
    };
    let access = Access::new(principal, Arc::new(policy));
    let filter = TopicFilter::parse("site/+/secret").unwrap();
    assert_eq!(access.permits_scopes(Action::Replay, [&filter; 10]).unwrap(), [false; 10]);
    assert!(access.permits_scopes(Action::Replay, [&filter; 100]).is_err());
    assert!(!access.scope(Action::Read, &filter).unwrap().covers(&path("site/s9999/secret")));
    assert!(
        access.scope(Action::Replay, &filter).is_err() && access.scope(Action::Publish, &filter).is_err()
    );
}

#[test]
fn patterns_that_branch_at_every_level_take_one_step_for_each_level_and_64_patterns() {
    // Each pattern matches the topic's first 15 segments. Those that match the last one too are not for reading.
    let pattern = |number: usize| {
        let segment = |level: u32| ["d", "+", "{device}"][number / 3_usize.pow(level) % 3];
        (0..15).map(segment).chain([["d", "x"][number % 2]]).collect::<Vec<_>>().join("/")
    };
    let count = 6400;
    let rules: Vec<_> = (0..count)
        .map(|number| Rule {
            actions: vec![[Action::Publish, Action::Read][number % 2]],
            ..rule(RuleEffect::Allow, "any", [pattern(number)])
        })
        .collect();
    let policy = Policy::new(&rules, &[]);
    let topic = path(&["d"; 16].join("/"));
    for (action, expected) in [(Action::Publish, true), (Action::Read, false)] {
        let (is_allowed, steps) = measure(&policy, DEVICE, |rights| rights.allows(action, &topic));
        assert!(is_allowed == expected && steps <= 19 * (count / 64 + 2), "{steps} steps");
    }
}

#[test]
fn a_check_takes_no_more_steps_for_thousands_of_roles() {
    let roles = numbered(5000, "rN");
    let rules: Vec<_> = roles
        .iter()
        .map(|role| rule(RuleEffect::Allow, &format!("role:{role}"), [format!("site/{role}/#")]))
        .collect();
    let policy = Policy::new(&rules, &[]);
    for role in ["r0", "r7", "r8", "r4999", "r5000"] {
        let topic = path(&format!("site/{role}/temp"));
        let subject = Subject { name: "d", roles: &roles };
        let (is_allowed, steps) = measure(&policy, subject, |rights| rights.allows(Action::Read, &topic));
        assert!(is_allowed == (role != "r5000") && steps <= 20, "{role}: {steps} steps");
    }
}

#[test]
fn the_right_to_list_is_found_without_collecting_subtrees() {
    let steps = |count| {
        let policy = Policy::new(&[rule(RuleEffect::Allow, "any", numbered(count, "site/sN/temp"))], &[]);
        ["", "site", "yard"].map(|parent| {
            measure(&policy, DEVICE, |rights| rights.may_allow_below(Action::Discover, &path(parent)))
        })
    };
    assert_eq!(steps(10).map(|(may_list, _)| may_list), [true, true, false]);
    assert_eq!(steps(10), steps(10_000));
}

#[test]
fn memory_grows_with_the_file_and_not_with_its_pairs_of_devices_and_patterns() {
    let deep = numbered(316, &["N"; 16].join("/"));
    let one_rule =
        format!("[[rule]]\nactions = 'all'\nwho = {:?}\ntopics = {deep:?}", numbered(316, "device:dN"));
    let many_rules =
        numbered(2000, "[[rule]]\nactions = 'all'\nwho = 'device:dN'\ntopics = 'site/sN/#'\n").concat();
    for source in [one_rule, many_rules] {
        let bytes = PolicyFile::parse(&source).unwrap().policy.allocated_bytes();
        assert!(bytes < 12 * source.len(), "{bytes} bytes for a file of {}", source.len());
    }
}

#[test]
fn errors_do_not_repeat_a_long_name() {
    let long = "n".repeat(100_000);
    let test = "[[test]]\ndevice = 'd'\naction = 'read'\ntopic = 'a'\nexpect = 'deny'\n";
    let source = format!("[[rule]]\nname = '{long}'\nwho = 'any'\nactions = 'all'\ntopics = '#'\n{test}");
    let file = PolicyFile::parse(&source).unwrap();
    assert!(
        matches!(file.decide(DEVICE, Action::Read, &path("a")), Decision::Allowed(rule) if rule.name == long)
    );
    assert!(file.failed_tests()[0].1.render("file", &source).len() < 1200);

    let source = format!("[[rule]]\nwho = '{long}'\nactions = 'all'\ntopics = '#'");
    assert!(PolicyFile::parse(&source).unwrap_err().render("file", &source).len() < 2400);
}
