//! The example exchanges of the draft, in its order. The paths are coapost's, and the dates are in the
//! future.

use super::*;

const NAME: &str = "living-room-sensor";
const DATA: &str = "/ps/living-room-sensor";

/// Creates the draft's example topic. Returns the tenant, a device, the topic's location and its expiration
/// date.
fn with_fixtures() -> (Tenant, Device, String, Value) {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    let date = in_seconds(1000);
    let location = create_topic(
        &mut device,
        map! {0 => NAME, 2 => "core.ps.data", 3 => 112, 4 => "temperature", 5 => date.clone(), 6 => 100},
    );
    (tenant, device, location, date)
}

fn reading(time: u32, value: f32) -> String {
    format!(r#"{{"n":"coaps://dev1.example.com/temperature","u":"Cel","t":{time},"v":{value}}}"#)
}

#[test]
fn discovery_of_the_broker_the_collection_topics_and_their_data() {
    let (_tenant, mut device, location, _) = with_fixtures();
    assert_eq!(device.list("/.well-known/core?rt=core.ps"), ["/ps"]);
    assert_eq!(
        device.ask(get("/.well-known/core?rt=core.ps.coll")).content(),
        r#"</topics>;rt="core.ps.coll";ct=40"#
    );
    assert_eq!(
        device.ask(get("/.well-known/core?rt=core.ps.conf")).content(),
        format!(r#"<{location}>;rt="core.ps.conf""#)
    );
    for base in ["/topics", "/ps", "/.well-known/core"] {
        let links = device.ask(get(&format!("{base}?rt=core.ps.data")));
        assert_eq!(
            (links.number(FORMAT), links.content()),
            (Some(40), format!(r#"<{DATA}>;rt="core.ps.data";ct=112"#))
        );
    }
}

#[test]
fn retrieving_all_topics_and_those_with_certain_properties() {
    let (_tenant, mut device, first, _) = with_fixtures();
    let second = create_topic(&mut device, map! {0 => "temperature", 2 => "core.ps.data"});
    assert_eq!(device.ask(get("/topics")).content(), format!("<{first}>,<{second}>"));
    for collection in ["/topics", "/ps"] {
        let found = device.ask(with_map(FETCH, collection, map! {0 => "temperature", 2 => "core.ps.data"}));
        assert_eq!((found.number(FORMAT), found.content()), (Some(40), format!("<{second}>")));
    }
}

#[test]
fn creating_a_topic() {
    for collection in ["/topics", "/ps"] {
        let tenant = Tenant::open();
        let response = tenant.device("a").ask(with_map(2, collection, map! {0 => NAME, 2 => "core.ps.data"}));
        assert_eq!(response.values(LOCATION_PATH).len(), 2);
        assert!(response.location().starts_with("/topics/"));
        assert_eq!(map_of(response, "2.01"), map! {0 => NAME, 1 => DATA, 2 => "core.ps.data", 7 => 86400});
    }
}

#[test]
fn getting_a_topic_and_part_of_it() {
    let (_tenant, mut device, location, date) = with_fixtures();
    let whole = map! {0 => NAME, 1 => DATA, 2 => "core.ps.data", 3 => 112, 4 => "temperature", 5 => date, 6 => 100, 7 => 86400};
    assert_eq!(map_of(device.ask(get(&location)), "2.05"), whole);
    let part = device.ask(request(FETCH, &location).uint(FORMAT, 60).payload([0x82, 1, 3]));
    assert_eq!(map_of(part, "2.05"), map! {1 => DATA, 3 => 112});
}

/// The draft's example response keeps max-subscribers, but its text says that a POST resets it. The broker
/// follows the text.
#[test]
fn updating_a_topic_with_post() {
    let (_tenant, mut device, location, _) = with_fixtures();
    let date = in_seconds(2000);
    let new =
        map! {0 => NAME, 1 => DATA, 2 => "core.ps.data", 3 => 112, 4 => "temperature", 5 => date.clone()};
    let expected =
        map! {0 => NAME, 1 => DATA, 2 => "core.ps.data", 3 => 112, 4 => "temperature", 5 => date, 7 => 86400};
    assert_eq!(map_of(device.ask(replace(&location, new)), "2.04"), expected);
    assert_eq!(map_of(device.ask(get(&location)), "2.05"), expected);
}

#[test]
fn updating_a_topic_with_ipatch() {
    let (_tenant, mut device, location, _) = with_fixtures();
    let date = in_seconds(3000);
    assert_eq!(
        map_of(device.ask(patch(&location, map! {5 => date.clone(), 6 => 5})), "2.04"),
        map! {0 => NAME, 1 => DATA, 2 => "core.ps.data", 3 => 112, 4 => "temperature", 5 => date, 6 => 5, 7 => 86400}
    );
}

#[test]
fn deleting_a_topic() {
    let (_tenant, mut device, location, _) = with_fixtures();
    device.ask(put(DATA, "1")).has("2.01");
    device.ask(observe(DATA)).has("2.05");
    device.ask(delete(&location)).has("2.02");
    assert_eq!(device.notified().has("4.04").number(OBSERVE), None);
    for gone in [delete(&location), get(&location), get(DATA), post(DATA, "2")] {
        device.ask(gone).has("4.04");
    }
}

#[test]
fn publishing_subscribing_reading_and_deleting_the_data() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    let mut subscriber = tenant.device("b");
    let location = create_topic(&mut device, map! {0 => NAME, 2 => "core.ps.data"});
    let publish = |value: &str| put(DATA, value).uint(FORMAT, 110).uint(MAX_AGE, 15);
    let values = [reading(1621452122, 23.5), reading(1621452149, 22.5), reading(1696340184, 21.87)];
    for _ in 0..2 {
        subscriber.ask(get(DATA)).has("4.04");
        subscriber.ask(observe(DATA)).has("4.04");
        device.ask(publish(&values[0])).has("2.01");
        device.ask(publish(&values[1])).has("2.04");

        let first = subscriber.ask(observe(DATA));
        device.ask(publish(&values[2])).has("2.04");
        let second = subscriber.notified();
        let latest = device.ask(get(DATA));
        assert!(first.number(OBSERVE).unwrap() < second.number(OBSERVE).unwrap());
        for (message, value) in [(first, &values[1]), (second, &values[2]), (latest, &values[2])] {
            assert!(
                message.number(FORMAT) == Some(110) && (1..=15).contains(&message.number(MAX_AGE).unwrap())
            );
            assert_eq!(message.content(), *value);
        }

        device.ask(delete(DATA)).has("2.02");
        subscriber.notified().has("4.04");
        device.ask(delete(DATA)).has("4.04");
        device.ask(get(&location)).has("2.05");
    }
}
