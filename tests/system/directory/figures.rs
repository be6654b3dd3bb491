//! Figures 2 to 12 of draft-koster-core-coapmq-00.

use super::*;

const TOPIC: &str = "/mq/0/xx";

/// Plays figure 2. Returns the tenant, the registered device and the location of its registration.
fn registered() -> (Tenant, Device, String) {
    let tenant = tenant();
    let mut device = tenant.device("ep");
    assert_eq!(device.ask(get("/.well-known/core?rt=core.mq")).content(), r#"</mq>;rt="core.mq";ct=40"#);
    let location = register(&mut device, "", "</mq/0/xx>;rt=core.pubsub");
    device.ask(get(TOPIC)).has("4.04");
    assert_eq!(device.ask(post(TOPIC, "first")).has("2.01").location(), TOPIC);
    (tenant, device, location)
}

#[test]
fn figures_2_and_3_discovery_registration_first_publish_and_unregistering() {
    let (_tenant, mut device, location) = registered();
    assert_eq!(
        device.ask(post(&format!("{TOPIC}x/y"), "below a sibling")).has("2.01").location(),
        "/mq/0/xxx/y"
    );
    device.ask(post("/ps/0/other", "x")).has("4.04");
    assert_eq!(device.list("/mq/0"), [TOPIC, "/mq/0/xxx"]);
    device.ask(delete(&location)).has("2.02");
    assert_eq!(device.ask(get("/rd-lookup/ep")).content(), "");
    assert_eq!(device.ask(get("/ps/0/xx")).content(), "first");
}

#[test]
fn figures_4_5_and_6_a_client_publishes_subscribes_and_reads() {
    let (tenant, mut device, _) = registered();
    let mut subscriber = tenant.device("subscriber");
    let mut number = subscriber.ask(observe(TOPIC)).number(OBSERVE).unwrap();
    for value in ["1", "2"] {
        device.ask(put(TOPIC, value)).has("2.04");
        let notification = subscriber.notified();
        assert!(std::mem::replace(&mut number, notification.number(OBSERVE).unwrap()) < number);
        assert_eq!([notification.content(), device.ask(get(TOPIC)).content()], [value; 2]);
    }
}

#[test]
fn figure_7_the_broker_subscribes_to_the_endpoint() {
    let tenant = tenant();
    let mut device = tenant.device("ep");
    let mut subscriber = tenant.device("subscriber");
    subscriber.ask(put("/mq/a/t", "none yet")).has("2.01");
    subscriber.ask(observe("/mq/a/t")).has("2.05");
    // This device serves nothing before it is registered.
    register(&mut device, "", SENSOR);
    let request = next(&mut device).expect_request("GET /temp");
    assert_eq!(request.number(OBSERVE), Some(0));
    device.send_bytes(&response("2.05", &request).uint(OBSERVE, 10).payload("10").bytes());
    assert_eq!(subscriber.notified().content(), "10");
    for number in [12, 15] {
        notify(&mut device, &request, number, &number.to_string());
        assert_eq!(subscriber.notified().content(), number.to_string());
    }
}

#[test]
fn figure_8_the_broker_publishes_to_the_endpoint() {
    let tenant = tenant();
    let mut device = tenant.device("ep");
    let mut publisher = tenant.device("publisher");
    let location = register(&mut device, "", VALVE);
    for value in ["open", "shut"] {
        publisher.ask(put("/mq/a/v", value).uint(FORMAT, 0));
        let command = next(&mut device).expect_request("PUT /valve");
        assert_eq!((command.number(FORMAT), &*command.text()), (Some(0), value));
        device.send_bytes(&response("2.04", &command).bytes());
    }
    assert!(wake(&mut device, &location).is_empty());
}

#[test]
fn figure_9_the_broker_gets_from_the_endpoint() {
    let tenant = tenant();
    let mut device = tenant.device("ep");
    let links = SENSOR.replace(";obs", "");
    let location = register(&mut device, "", &links);
    let first = next(&mut device).expect_request("GET /temp");
    device.send_bytes(&response("2.05", &first).payload("0").bytes());
    for value in ["1", "2"] {
        let serve = |request: &Message| {
            assert_eq!(request.clone().expect_request("GET /temp").number(OBSERVE), None);
            response("2.05", request).payload(value)
        };
        wake_with(&mut device, post(&location, ""), serve).has("2.04");
        assert_eq!(device.ask(get("/mq/a/t")).content(), value);
    }
}

#[test]
fn figures_10_and_11_several_publishers_on_one_topic() {
    let (tenant, mut first, _) = registered();
    tenant
        .apply_policy(&(allow("any", "create", "$rd/{device}") + &allow("any", "publish subscribe", "0/#")));
    let mut second = tenant.device("ep2");
    let mut subscriber = tenant.device("ep3");
    register(&mut second, "", "</mq/0/xx>;rt=core.pubsub");
    subscriber.ask(observe(TOPIC)).has("2.05");
    first.ask(put(TOPIC, "EP1")).has("2.04");
    second.ask(put(TOPIC, "EP2")).has("2.04");
    assert_eq!([(); 2].map(|()| subscriber.notified().content()), ["EP1", "EP2"]);
}

#[test]
fn figure_12_sleep_and_wake_up() {
    let (tenant, mut app, _) = registered();
    let mut device = tenant.device("sleeper");
    let links = format!("</mq/0/xx>;rt=core.pubsub,{SENSOR},{VALVE}");
    let location = register(&mut device, "", &links);
    drop(device);
    app.ask(put("/mq/a/v", "open")).has("2.01");

    let mut device = tenant.dial("sleeper").connect();
    let mut asked = vec![];
    let serve = |request: &Message| {
        asked.push(request.clone());
        if asked.len() == 1 {
            response("2.04", request)
        } else {
            response("2.05", request).uint(OBSERVE, 10).payload("20")
        }
    };
    wake_with(&mut device, put(&location, ""), serve).has("2.04");
    let [command, subscription] = asked.try_into().unwrap();
    assert_eq!(command.expect_request("PUT /valve").text(), "open");
    assert_eq!(app.ask(get("/mq/a/t")).content(), "20");

    let sent = notify(&mut device, &subscription.expect_request("GET /temp"), 10, "21");
    expect_reply(&mut device, MessageType::Acknowledgement, &sent);
    assert_eq!(app.ask(get("/mq/a/t")).content(), "21");
    device.ask(put(TOPIC, "last")).has("2.04");
}
