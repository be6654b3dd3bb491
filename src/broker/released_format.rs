//! The released JSON of a topic's settings and of a registration's attributes, both of which are stored.

use std::sync::Arc;

use super::{Topic, TopicSettings, directory::Attributes};

const SETTINGS: &str = r#"{"staged":true,"any_format":true,"resource_type":"core.ps.conf","topic_type":"temperature","ends":1700000000003,"max_subscribers":12,"observer_check":3600}"#;

#[test]
fn topic_settings_keep_their_json() {
    let settings: TopicSettings = serde_json::from_str(SETTINGS).unwrap();
    assert_eq!(settings.resource_type.as_deref(), Some("core.ps.conf"));
    assert_eq!(settings.max_subscribers, Some(12));
    assert_eq!(serde_json::to_string(&settings).unwrap(), SETTINGS);
}

#[test]
fn settings_that_are_left_out_are_unset() {
    let settings: TopicSettings = serde_json::from_str(r#"{"staged": true}"#).unwrap();
    assert!(settings.can_be_half_created && !settings.any_format);
    assert_eq!((settings.ends, settings.max_subscribers), (None, None));
}

/// Clients hold this hash as an ETag across an upgrade.
#[test]
fn a_configuration_keeps_its_etag() {
    let mut topic = Topic::new(60);
    assert_eq!(topic.settings_tag().0, 6_112_862_082_511_283_520);
    topic.settings = Some(Arc::new(serde_json::from_str(SETTINGS).unwrap()));
    assert_eq!(topic.settings_tag().0, -2_538_813_749_264_498_521);
}

#[test]
fn the_attributes_of_a_registration_keep_their_json() {
    let json = r#"{"et":["valve","pump"],"obs":[null]}"#;
    let attributes: Attributes = serde_json::from_str(json).unwrap();
    assert_eq!(attributes["obs"], [None]);
    assert_eq!(serde_json::to_string(&attributes).unwrap(), json);
}
