//! Parses a policy file into checked rules and test cases. The TOML is walked by hand, so that every error has a
//! position and a suggested fix.

use std::{collections::HashSet, ops::Range};

use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use super::{
    diagnostic::{PolicyError, abbreviated},
    engine::{Policy, Subject},
    pattern::{Pattern, Segment},
    rule::{Action, Rule, RuleEffect, Sealed, Sealing, Who},
    table_limit,
};
use crate::model::{identity::check_name, path::TopicPath};

/// The size of the largest policy file that is read.
pub const MAX_FILE_BYTES: usize = 8 << 20;
/// The most pairs of a `who` and a pattern over all rules, sealed patterns included. A file with more is
/// refused. This bounds the time of a check.
const MAX_PAIRS: usize = 100_000;

/// A parsed policy with the tests that its author wrote for it. [`Self::parse`] does not run those tests, so call
/// [`Self::failed_tests`] before putting the policy into force.
#[derive(Debug, Default)]
pub struct PolicyFile {
    /// The compiled rules, which are all that a broker keeps.
    pub policy: Policy,
    rules: Vec<Rule>,
    sealed: Vec<Sealed>,
    tests: Vec<TestCase>,
}

/// The outcome of a check, with the rule that decided it. Where several rules agree, that is the first in the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision<'a> {
    Allowed(&'a Rule),
    Denied(&'a Rule),
    NoRule,
}

/// One `[[test]]` table: a request, and the decision that it expects.
#[derive(Debug)]
struct TestCase {
    device: String,
    roles: Vec<String>,
    action: Action,
    topic: TopicPath,
    expect: RuleEffect,
    span: Range<usize>,
}

type SpannedValue<'a> = Spanned<DeValue<'a>>;

impl PolicyFile {
    /// Parses and compiles `source`, and stops at the first error.
    pub fn parse(source: &str) -> Result<Self, PolicyError> {
        table_limit::check(source)?;
        let document = DeTable::parse(source).map_err(|error| {
            let invalid = PolicyError::new(format!("not valid TOML: {}", error.message().trim()));
            let span = error.span().unwrap_or_default();
            PolicyError {
                fix: crate::util::text::toml_paste_hint(source, span.start).map(Into::into),
                ..invalid.at(span)
            }
        })?;
        let top = CheckedTable::new(document.get_ref(), 0..0, &["rule", "sealed", "test"])?;
        let sealed: Vec<Sealed> = top
            .tables("sealed", &["name", "topics", "verify", "oscore"])?
            .iter()
            .map(CheckedTable::sealed)
            .collect::<Result<_, _>>()?;
        let mut rules = Vec::new();
        let mut names = HashSet::new();
        let mut pairs: usize = sealed.iter().map(|table| table.topics.len()).sum();
        if pairs > MAX_PAIRS {
            return Err(PolicyError::new(format!("more than {MAX_PAIRS} sealed patterns")));
        }
        for table in top.tables("rule", &["name", "effect", "who", "actions", "topics"])? {
            let rule = table.rule(rules.len() + 1)?;
            if table.get("name").is_some() && !names.insert(rule.name.clone()) {
                let error = PolicyError::new(format!("two rules are named {:?}", rule.name));
                return Err(error.fix("give each rule its own name").at(table.span));
            }
            pairs += rule.who.len() * rule.topics.len();
            if pairs > MAX_PAIRS {
                let error =
                    PolicyError::new(format!("the rules pair more than {MAX_PAIRS} who and topics entries"));
                return Err(error.fix("use roles and {device} instead of naming devices").at(table.span));
            }
            rules.push(rule);
        }
        let tests = top.tables("test", &["name", "device", "roles", "action", "topic", "expect"])?;
        let tests = tests.iter().map(CheckedTable::test).collect::<Result<_, _>>()?;
        drop(document);
        Ok(Self { policy: Policy::new(&rules, &sealed), rules, sealed, tests })
    }

    pub fn rules(&self) -> &[Rule] {
        &self.rules
    }

    pub fn sealed(&self) -> &[Sealed] {
        &self.sealed
    }

    /// Decides whether `subject` may do `action` on `topic`, as a broker does, and also finds the rule that decides.
    pub fn decide(&self, subject: Subject<'_>, action: Action, topic: &TopicPath) -> Decision<'_> {
        let merged = self.policy.merge_roles(subject.roles);
        let index = self.policy.rights(subject, &merged).deciding_rule(action, topic);
        match index.and_then(|index| self.rules.get(index)) {
            Some(rule) if rule.effect == RuleEffect::Allow => Decision::Allowed(rule),
            Some(rule) => Decision::Denied(rule),
            None => Decision::NoRule,
        }
    }

    pub fn test_count(&self) -> usize {
        self.tests.len()
    }

    /// Runs the file's tests, and returns those that fail, each with its index among the tests.
    pub fn failed_tests(&self) -> Vec<(usize, PolicyError)> {
        let run = |test: &TestCase| {
            let subject = Subject { name: &test.device, roles: &test.roles };
            let reason = match (self.decide(subject, test.action, &test.topic), test.expect) {
                (Decision::Allowed(rule), RuleEffect::Deny) => {
                    format!("is allowed by rule {:?}", abbreviated(&rule.name))
                }
                (Decision::Denied(rule), RuleEffect::Allow) => {
                    format!("is denied by rule {:?}", abbreviated(&rule.name))
                }
                (Decision::NoRule, RuleEffect::Allow) => "is denied, since no rule allows it".to_owned(),
                _ => return None,
            };
            let message =
                format!("test failed: {} on {} by {} {reason}", test.action, test.topic, test.device);
            Some(PolicyError::new(message).at(test.span.clone()))
        };
        self.tests.iter().enumerate().filter_map(|(index, test)| Some((index, run(test)?))).collect()
    }
}

/// A TOML table that has been checked to have only known keys, so that a misspelt key is never ignored.
struct CheckedTable<'a> {
    entries: &'a DeTable<'a>,
    span: Range<usize>,
}

impl<'a> CheckedTable<'a> {
    fn new(entries: &'a DeTable<'a>, span: Range<usize>, known: &[&str]) -> Result<Self, PolicyError> {
        match entries.keys().find(|key| !known.contains(&key.get_ref().as_ref())) {
            Some(key) => Err(PolicyError::unknown("key", key.get_ref(), known).at(key.span())),
            None => Ok(Self { entries, span }),
        }
    }

    /// Reads a `[[rule]]` table. A rule without a name is named after its `number` in the file, counted from 1.
    fn rule(&self, number: usize) -> Result<Rule, PolicyError> {
        let actions = self.required("actions", self.list("actions", parse_actions)?)?;
        Ok(Rule {
            name: self
                .text("name", |name| Ok(name.to_owned()))?
                .filter(|name| !name.is_empty())
                .unwrap_or_else(|| format!("#{number}")),
            effect: self.text("effect", parse_effect)?.unwrap_or(RuleEffect::Allow),
            who: self.required("who", self.list("who", parse_who)?)?,
            actions: Action::ALL
                .into_iter()
                .filter(|action| actions.iter().flatten().any(|a| a == action))
                .collect(),
            topics: self.required("topics", self.list("topics", Pattern::parse)?)?,
        })
    }

    fn sealed(&self) -> Result<Sealed, PolicyError> {
        let parse_pattern = |text: &str| {
            let pattern = Pattern::parse(text)?;
            if pattern.text().segments().any(|segment| segment == Segment::Device) {
                let error =
                    PolicyError::new("a topic is sealed for everyone, so {device} means nothing here");
                return Err(error.fix("write + in its place"));
            }
            Ok(pattern)
        };
        let sealing = Sealing { verify: self.flag("verify")?, oscore: self.flag("oscore")? };
        if sealing.verify && sealing.oscore {
            return Err(PolicyError::new("OSCORE is relayed unchecked, which would get around verify")
                .fix("keep one of the two")
                .at(self.span.clone()));
        }
        Ok(Sealed { topics: self.required("topics", self.list("topics", parse_pattern)?)?, sealing })
    }

    /// Reads a boolean, which is false if `key` is missing.
    fn flag(&self, key: &str) -> Result<bool, PolicyError> {
        let Some(value) = self.get(key) else { return Ok(false) };
        let wrong_type = || {
            PolicyError::new(format!("{key} is true or false"))
                .fix(format!("write {key} = true, without quotes"))
                .at(value.span())
        };
        value.get_ref().as_bool().ok_or_else(wrong_type)
    }

    fn test(&self) -> Result<TestCase, PolicyError> {
        let topic = |text: &str| TopicPath::parse(text).map_err(|error| PolicyError::new(error.to_string()));
        Ok(TestCase {
            device: self.required("device", self.text("device", parse_name)?)?,
            roles: self.list("roles", parse_name)?.unwrap_or_default(),
            action: self.required("action", self.text("action", parse_action)?)?,
            topic: self.required("topic", self.text("topic", topic)?)?,
            expect: self.required("expect", self.text("expect", parse_effect)?)?,
            span: self.span.clone(),
        })
    }

    fn get(&self, key: &str) -> Option<&'a SpannedValue<'a>> {
        self.entries.get(key)
    }

    fn required<T>(&self, key: &str, value: Option<T>) -> Result<T, PolicyError> {
        value.ok_or_else(|| {
            let span = self.get(key).map_or(self.span.clone(), Spanned::span);
            PolicyError::new(format!("{key} is missing or empty"))
                .fix(format!("add {}", example(key)))
                .at(span)
        })
    }

    /// Reads the list of tables under `key`, each of which may only have the `known` keys.
    fn tables(&self, key: &str, known: &[&str]) -> Result<Vec<Self>, PolicyError> {
        let Some(value) = self.get(key) else { return Ok(vec![]) };
        let misshapen =
            || PolicyError::new(format!("{key} is not a list of tables")).fix(format!("write [[{key}]]"));
        let items = value.get_ref().as_array().ok_or_else(|| misshapen().at(value.span()))?;
        let table = |item: &'a SpannedValue<'a>| {
            Self::new(
                item.get_ref().as_table().ok_or_else(|| misshapen().at(item.span()))?,
                item.span(),
                known,
            )
        };
        items.iter().map(table).collect()
    }

    fn text<T>(
        &self,
        key: &str,
        parse: impl Fn(&str) -> Result<T, PolicyError>,
    ) -> Result<Option<T>, PolicyError> {
        self.get(key).map(|value| parse_text(key, value, &parse)).transpose()
    }

    /// Reads a list of strings, or one string that stands for a list of one. An empty list counts as missing.
    fn list<T>(
        &self,
        key: &str,
        parse: impl Fn(&str) -> Result<T, PolicyError>,
    ) -> Result<Option<Vec<T>>, PolicyError> {
        let Some(value) = self.get(key) else { return Ok(None) };
        let items: Result<Vec<T>, _> = match value.get_ref().as_array() {
            Some(items) => items.iter().map(|item| parse_text(key, item, &parse)).collect(),
            None => parse_text(key, value, &parse).map(|item| vec![item]),
        };
        Ok(Some(items?).filter(|items| !items.is_empty()))
    }
}

fn parse_text<T>(
    key: &str,
    value: &SpannedValue<'_>,
    parse: impl Fn(&str) -> Result<T, PolicyError>,
) -> Result<T, PolicyError> {
    let wrong_type =
        || PolicyError::new(format!("{key} takes text in quotes")).fix(format!("write {}", example(key)));
    value.get_ref().as_str().ok_or_else(wrong_type).and_then(parse).map_err(|error| error.at(value.span()))
}

/// A valid line for `key`, to show in a fix.
fn example(key: &str) -> String {
    let value = match key {
        "who" => r#"["role:sensor"]"#,
        "actions" => r#"["read", "subscribe"]"#,
        "topics" => r#"["sensors/{device}/#"]"#,
        "roles" => r#"["sensor"]"#,
        "action" => r#""publish""#,
        "effect" | "expect" => r#""allow""#,
        _ => r#""...""#,
    };
    format!("{key} = {value}")
}

fn parse_name(name: &str) -> Result<String, PolicyError> {
    if name.trim() != name {
        return Err(PolicyError::new(format!("white space around the name {name:?}")).fix("remove it"));
    }
    check_name(name).map(|()| name.to_owned()).map_err(PolicyError::new)
}

fn parse_effect(word: &str) -> Result<RuleEffect, PolicyError> {
    match word.trim().to_ascii_lowercase().as_str() {
        "allow" => Ok(RuleEffect::Allow),
        "deny" => Ok(RuleEffect::Deny),
        _ => Err(PolicyError::unknown("effect", word, &["allow", "deny"])),
    }
}

/// Parses the name of one action. For a CoAP method or a similar word, the error suggests the action.
pub fn parse_action(word: &str) -> Result<Action, PolicyError> {
    Action::named(word).ok_or_else(|| {
        let error = PolicyError::unknown("action", word, &Action::ALL.map(Action::name));
        match word.to_ascii_lowercase().as_str() {
            "write" | "put" | "post" => error.fix("did you mean \"publish\"?"),
            "get" => error.fix("did you mean \"read\"?"),
            "observe" => error.fix("did you mean \"subscribe\"?"),
            "delete" => error.fix("did you mean \"remove\"?"),
            _ => error,
        }
    })
}

/// Parses the name of one action, or `all`.
pub fn parse_actions(word: &str) -> Result<Vec<Action>, PolicyError> {
    if word.trim().eq_ignore_ascii_case("all") {
        return Ok(Action::ALL.to_vec());
    }
    Ok(vec![parse_action(word)?])
}

/// Parses `any`, `role:NAME` or `device:NAME`.
pub fn parse_who(text: &str) -> Result<Who, PolicyError> {
    let (kind, name) = text.split_once(':').unwrap_or(("", text));
    match (kind.trim().to_ascii_lowercase().as_str(), name.trim()) {
        ("", any) if any.eq_ignore_ascii_case("any") => Ok(Who::Any),
        (_, "*" | "+" | "#") | ("", "all") => {
            Err(PolicyError::new(format!("{text:?} is no wildcard")).fix("write \"any\" for every device"))
        }
        ("role", role) => parse_name(role).map(Who::Role),
        ("device", device) => parse_name(device).map(Who::Device),
        (_, name) => Err(PolicyError::new(format!("unknown who {text:?}"))
            .fix(format!("write \"role:{name}\", \"device:{name}\" or \"any\""))),
    }
}
