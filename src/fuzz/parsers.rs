//! Targets for the parsers that need no state.

use crate::{
    api::{self, properties::PropertyMap, registration},
    broker::{Properties, Topic, TopicSettings},
    cluster::{self, nats::protocol},
    coap::{DecodeError, Message, link},
    model::{
        identity::{DeviceId, Principal, TenantId},
        path::TopicPath,
    },
    policy::{Access, Action, Policy, PolicyFile, Rule, edit},
    util::{text, time::Timestamp},
};

/// Decodes a CoAP message. Whatever decodes has to survive encoding and decoding again, and a path that is a
/// valid topic has to parse from its own text.
pub fn coap(input: &[u8]) {
    let message = match Message::decode(input) {
        Ok(message) => message,
        Err(DecodeError::BadOption { message, .. }) => *message,
        Err(_) => return,
    };
    let encoded = message.encode();
    let decoded = Message::decode(&encoded).unwrap();
    assert_eq!(decoded.encode(), encoded);
    assert_eq!(decoded.payload, message.payload);
    assert_eq!(decoded.options.path, message.options.path);
    if let Ok(path) = TopicPath::from_segments(message.options.path.iter().map(Vec::as_slice)) {
        assert_eq!(TopicPath::parse(path.as_str()), Ok(path));
    }
}

/// Parses the first line as a query, and the rest as a document in link format (RFC 6690). The query serves both
/// as a link filter and as the parameters of a registration at the resource directory.
pub fn links(input: &[u8]) {
    let end_of_query = input.iter().position(|byte| *byte == b'\n').unwrap_or(0);
    let (query, document) = input.split_at(end_of_query);
    let filter = link::Filter::parse(query);
    check_registration_query(query);
    let Ok(links) = link::parse(document) else { return };
    for binding in registration::bindings(&links).into_iter().flatten() {
        assert!(registration::is_absolute_path(&binding.target));
        assert!(!binding.topic.is_root());
    }
    for parsed in links {
        // A link prints as that one link again, so nothing in it can pose as a further link.
        let printed = parsed.to_string();
        assert!(!printed.contains(char::is_control));
        let reparsed = link::parse(printed.as_bytes()).unwrap();
        assert_eq!(reparsed, std::slice::from_ref(&parsed));
        if let Ok(filter) = &filter {
            assert_eq!(filter.matches(&parsed), filter.matches(&reparsed[0]));
        }
        // The same holds after its attributes were stored with a topic and listed.
        if let Ok(description) = api::TopicDescription::from_link(&parsed) {
            let api::TopicDescription { format, attributes } = &description;
            let listed = link::parse(format!("</t>{attributes};ct={format}").as_bytes()).unwrap();
            assert_eq!(listed.len(), 1);
            assert_eq!(api::TopicDescription::from_link(&listed[0]), Ok(description));
        }
    }
}

/// Checks that the base URI of an accepted registration can be put into a link without breaking out of it.
fn check_registration_query(query: &[u8]) {
    let parts: Vec<Vec<u8>> = query.split(|byte| *byte == b'&').map(Vec::from).collect();
    if let Ok(registration::RegistrationQuery { parameters, .. }) =
        registration::RegistrationQuery::parse(&parts, ([127, 0, 0, 1], 1).into())
    {
        let origin = registration::origin_of(parameters.base.as_ref().unwrap_or(&parameters.source)).unwrap();
        assert_eq!(link::parse(format!("<{origin}/a>").as_bytes()).unwrap().len(), 1);
    }
}

/// Parses the input as a CBOR array of property keys, and as a CBOR map of topic properties. A topic that is
/// given valid properties has to report the same ones.
pub fn properties(input: &[u8]) {
    if let Ok(keys) = api::properties::parse_keys(input) {
        assert!(keys.iter().all(|key| *key <= 8));
    }
    let Ok(PropertyMap { properties, .. }) = PropertyMap::parse(input) else { return };
    let Properties { resource_type, format, topic_type, ends, max_subscribers, observer_check } =
        properties.clone();
    let settings = TopicSettings {
        can_be_half_created: true,
        any_format: format.is_none(),
        resource_type,
        topic_type,
        ends,
        max_subscribers,
        observer_check,
    };
    let topic = Topic { settings: Some(settings.into()), ..Topic::new(format.unwrap_or(0)) };
    let path = TopicPath::parse("a/b c").unwrap();
    let requested = PropertyMap { properties, ..PropertyMap::default() };
    if requested.check(&path, Timestamp(0)).is_ok() {
        let reported = PropertyMap::parse(&api::properties::encode(&path, &topic, None)).unwrap();
        assert!(requested.matches(&path, &topic));
        assert!(reported.matches(&path, &topic));
    }
}

/// Parses a policy file. Its errors have to be safe to print, and a valid policy is queried and edited.
pub fn policy(input: &[u8]) {
    let Ok(source) = text::decode(input) else { return };
    let file = match PolicyFile::parse(&source) {
        Ok(file) => file,
        Err(error) => return assert_printable(&error.render("file", &source)),
    };
    for (_, error) in file.failed_tests() {
        assert_printable(&error.render("file", &source));
    }
    check_edits_keep_other_rules(&source, &file);
    check_subtrees_cover_allowed_topics(file.policy);
}

fn assert_printable(message: &str) {
    assert!(!message.contains(|c| c != '\n' && text::is_unprintable(c)), "{message:?}");
}

/// Discovery searches only the subtrees that the policy names, so those must hold every topic that it allows.
fn check_subtrees_cover_allowed_topics(policy: Policy) {
    let principal = Principal {
        tenant: TenantId(1),
        device: DeviceId(1),
        name: "t1".into(),
        roles: ["sensor".into()].into(),
        valid_until: Timestamp::NEVER,
        key: None,
    };
    let access = Access::new(principal, policy.into());
    for topic in ["a", "sensors/t1/a", "$keys/a/t1"].map(|path| TopicPath::parse(path).unwrap()) {
        if access.allows(Action::Discover, &topic) {
            let subtrees = access.subtrees(Action::Discover, &TopicPath::default());
            assert!(subtrees.iter().any(|subtree| *subtree == topic || topic.is_below(subtree)));
        }
    }
}

/// Removes the first rule from the policy's text and appends it again. No other rule may change.
fn check_edits_keep_other_rules(source: &str, policy: &PolicyFile) {
    let rules_of = |source: &str| -> Vec<String> {
        PolicyFile::parse(source).unwrap().rules().iter().map(ToString::to_string).collect()
    };
    let Some(first) = policy.rules().first() else { return };
    let mut rules = rules_of(source);
    let without_first = edit::without(source, "rule", &[0]).unwrap();
    assert_eq!(rules_of(&without_first), rules[1..]);

    let renamed = Rule { name: "added by the fuzzer".into(), ..first.clone() };
    if policy.rules().iter().all(|rule| rule.name != renamed.name) {
        rules.rotate_left(1);
        assert_eq!(rules_of(&edit::with_rule(&without_first, &renamed).unwrap()), rules);
    }
}

/// Parses what a NATS server sends. Each message's payload is decoded as a cluster message, as if it had been
/// decrypted, since no fuzzer would get past the encryption.
pub fn nats(input: &[u8]) {
    let mut buffer = input.into();
    while let Ok(Some(operation)) = protocol::parse(&mut buffer) {
        if let protocol::Operation::Message(delivery) = operation {
            assert!(delivery.subject.len() + delivery.payload.len() + buffer.len() < input.len());
            cluster::message::BusMessage::decode(&delivery.payload).and_then(|message| message.into_report());
        }
    }
}
