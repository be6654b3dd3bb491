//! Targets for the parsers that need no state.

use crate::{
    api::{self, properties::Map, registration},
    broker::Topic,
    cluster::{self, nats::protocol},
    coap::{Invalid, Message, link},
    model::path::TopicPath,
    policy::{Action, PolicyFile, Subject, edit},
    util::text,
};

/// Whatever decodes, encodes to something that decodes the same.
pub fn coap(input: &[u8]) {
    let message = match Message::decode(input) {
        Ok(message) => message,
        Err(Invalid::BadOption { message, .. }) => *message,
        Err(_) => return,
    };
    let encoded = message.encode();
    let again = Message::decode(&encoded).unwrap();
    assert_eq!(
        (again.encode(), &again.payload, &again.options.path),
        (encoded, &message.payload, &message.options.path)
    );
    if let Ok(path) = TopicPath::from_segments(message.options.path.iter().map(Vec::as_slice)) {
        assert_eq!(TopicPath::parse(path.as_str()), Ok(path));
    }
}

/// The first line is a filter. A link prints as that one link again, also after it was stored with a topic.
pub fn links(input: &[u8]) {
    let (query, document) = input.split_at(input.iter().position(|byte| *byte == b'\n').unwrap_or(0));
    let filter = link::Filter::parse(query);
    let parts: Vec<Vec<u8>> = query.split(|byte| *byte == b'&').map(Vec::from).collect();
    if let Ok((parameters, _)) = registration::parameters(&parts, ([127, 0, 0, 1], 1).into()) {
        let origin = registration::origin_of(parameters.base.as_ref().unwrap_or(&parameters.source)).unwrap();
        assert_eq!(link::parse(format!("<{origin}/a>").as_bytes()).unwrap().len(), 1);
    }
    for binding in link::parse(document).iter().flat_map(|links| registration::bindings(links)).flatten() {
        assert!(registration::is_absolute_path(&binding.target) && !binding.topic.is_root());
    }
    for parsed in link::parse(document).into_iter().flatten() {
        let printed = parsed.to_string();
        assert!(!printed.contains(char::is_control));
        let again = link::parse(printed.as_bytes()).unwrap();
        assert_eq!(again, std::slice::from_ref(&parsed));
        filter.iter().for_each(|filter| assert_eq!(filter.matches(&parsed), filter.matches(&again[0])));
        if let Ok((format, attributes)) = api::describe(&parsed) {
            let listed = link::parse(format!("</t>{attributes};ct={format}").as_bytes()).unwrap();
            assert_eq!((listed.len(), api::describe(&listed[0])), (1, Ok((format, attributes))));
        }
    }
}

/// What a map sets, a topic gives back.
pub fn properties(input: &[u8]) {
    assert!(api::properties::parse_keys(input).into_iter().flatten().all(|key| key <= 8));
    let Ok(Map { properties, .. }) = Map::parse(input) else { return };
    let crate::broker::Properties {
        resource_type,
        format,
        topic_type,
        ends,
        max_subscribers,
        observer_check,
    } = properties.clone();
    let settings = crate::broker::TopicSettings {
        staged: true,
        any_format: format.is_none(),
        resource_type,
        topic_type,
        ends,
        max_subscribers,
        observer_check,
    };
    let topic = Topic { settings: Some(settings.into()), ..Topic::new(format.unwrap_or(0)) };
    let (path, map) = (TopicPath::parse("a/b c").unwrap(), Map { properties, ..Map::default() });
    if map.check(&path, crate::util::time::Timestamp(0)).is_ok() {
        let again = Map::parse(&api::properties::encode(&path, &topic, None)).unwrap();
        assert!(map.matches(&path, &topic) && again.matches(&path, &topic));
    }
}

/// A fault prints safely, and a policy can be edited without a change to its other rules.
pub fn policy(input: &[u8]) {
    let Ok(source) = text::decode(input) else { return };
    let prints_safely =
        |text: String| assert!(!text.contains(|c| c != '\n' && text::is_unprintable(c)), "{text:?}");
    let file = match PolicyFile::parse(&source) {
        Ok(file) => file,
        Err(error) => return prints_safely(error.render("file", &source)),
    };
    file.failed_tests().iter().for_each(|(_, error)| prints_safely(error.render("file", &source)));
    let subject = Subject { name: "t1", roles: &["sensor".into()] };
    for topic in ["a", "sensors/t1/a", "$keys/a/t1"].map(|path| TopicPath::parse(path).unwrap()) {
        if file.policy.decide(subject, Action::Discover, &topic).is_allowed() {
            let scopes = file.policy.subtrees(subject, Action::Discover, &TopicPath::default());
            assert!(scopes.iter().any(|scope| *scope == topic || topic.is_below(scope)));
        }
    }
    let spelt = |source: &str| -> Vec<String> {
        PolicyFile::parse(source).unwrap().policy.rules().iter().map(ToString::to_string).collect()
    };
    if let Some(first) = file.policy.rules().first() {
        let (mut rules, without) = (spelt(&source), edit::without(&source, "rule", &[0]).unwrap());
        assert_eq!(spelt(&without), rules[1..]);
        rules.rotate_left(1);
        let named = crate::policy::Rule { name: "added by the fuzzer".into(), ..first.clone() };
        if file.policy.rules().iter().all(|rule| rule.name != named.name) {
            assert_eq!(spelt(&edit::with_rule(&without, &named).unwrap()), rules);
        }
    }
}

/// What a NATS server sends. Each message is read as if it had opened.
pub fn nats(input: &[u8]) {
    let mut buffer = input.into();
    while let Ok(Some(operation)) = protocol::parse(&mut buffer) {
        if let protocol::Operation::Message(delivery) = operation {
            assert!(delivery.subject.len() + delivery.payload.len() + buffer.len() < input.len());
            cluster::message::Message::decode(&delivery.payload).and_then(|message| message.into_report());
        }
    }
}
