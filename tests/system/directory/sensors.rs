//! Values that the broker fetches from registered sensors, and publishes for them.

use super::*;

/// Registers a sensor that the broker observes. Returns the sensor, the broker's request and the location.
fn observed(tenant: &Tenant) -> (Device, Message, String) {
    let mut device = tenant.device("sensor");
    let location = register(&mut device, "", SENSOR);
    let request = next(&mut device).expect_request("GET /temp");
    device.send_bytes(&response("2.05", &request).uint(OBSERVE, 1).uint(FORMAT, 0).payload("1").bytes());
    eventually("it is published", || device.ask(get("/ps/a/t")).text() == "1");
    (device, request, location)
}

#[test]
fn a_notification_is_acknowledged_once_it_is_stored_and_late_ones_and_copies_publish_nothing() {
    let tenant = tenant();
    let (mut device, request, _) = observed(&tenant);
    let sent = notify(&mut device, &request, 5, "5");
    expect_reply(&mut device, MessageType::Acknowledgement, &sent);
    device.send_bytes(&sent.bytes());
    expect_reply(&mut device, MessageType::Acknowledgement, &sent);
    let late = notify(&mut device, &request, 4, "4");
    expect_reply(&mut device, MessageType::Acknowledgement, &late);
    let topic = tenant.run("topic show TENANT a/t --json").json();
    assert_eq!((&topic["text"], &topic["version"], &topic["ct"]), (&"5".into(), &2.into(), &0.into()));
}

#[test]
fn a_notification_that_cannot_be_stored_is_not_acknowledged_and_its_copy_is_taken() {
    let tenant = with_directory_rights(Tenant::on(&Site::running("")));
    let (mut device, request, _) = observed(&tenant);
    tenant.site.sql("postgres", "ALTER TABLE topics ADD CONSTRAINT no CHECK (payload <> '2')");
    let sent = notify(&mut device, &request, 2, "2");
    device.ask(put("/ps/a/t", "2")).has("5.03");
    device.expect_quiet();
    tenant.site.sql("postgres", "ALTER TABLE topics DROP CONSTRAINT no");
    device.send_bytes(&sent.bytes());
    expect_reply(&mut device, MessageType::Acknowledgement, &sent);
    assert_eq!(device.ask(get("/ps/a/t")).content(), "2");
}

#[test]
fn a_notification_is_rejected_without_the_right_the_seal_the_registration_or_the_session() {
    for loss in ["right", "seal", "registration", "link", "session", "token"] {
        let tenant = tenant();
        let (mut device, mut request, location) = observed(&tenant);
        let open = allow("any", "all", "# $rd/#");
        match loss {
            "right" => tenant.apply_policy(&(open + &rule("deny", "any", "publish", "a/t"))),
            "seal" => tenant.apply_policy(&(open + "[[sealed]]\ntopics = 'a/t'")),
            "registration" => _ = device.ask(delete(&location)).has("2.02"),
            "link" => _ = register(&mut device, "", ""),
            "session" => {
                _ = wake_with(&mut tenant.dial("sensor").connect(), post(&location, ""), |get| {
                    response("4.04", get)
                })
            }
            _ => request = request.token(b"other"),
        }
        tenant.wait_for_changes();
        let sent = notify(&mut device, &request, 2, "2");
        expect_reply(&mut device, MessageType::Reset, &sent);
        assert_eq!(device.ask(get("/ps/a/t")).content(), "1", "{loss}");
    }
}

#[test]
fn a_large_value_is_fetched_in_blocks_up_to_the_tenants_limit() {
    let tenant = tenant();
    tenant.run("tenant set TENANT --max-payload 1000").ok();
    let (mut device, request, location) = observed(&tenant);
    let part = |value: &[u8], get: &Message| {
        let number = get.number(BLOCK2).unwrap_or(0) as usize >> 4;
        let more = (number + 1) * 256 < value.len();
        response("2.05", get)
            .option(ETAG, [1])
            .uint(BLOCK2, block(number, more, 256))
            .payload(value.chunks(256).nth(number).unwrap())
    };
    let fitting = seeded_bytes(900, 1);
    let large = seeded_bytes(5000, 2);
    device.send(part(&fitting, &request).uint(OBSERVE, 2).non());
    for _ in 0..4 {
        let get = next(&mut device).expect_request("GET /temp");
        assert!(get.number(OBSERVE).is_none() && get.0.get_token() != request.0.get_token());
        device.send_bytes(&part(&fitting, &get).bytes());
    }
    eventually("it is published", || device.download(get("/ps/a/t")) == fitting);
    wake_with(&mut device, post(&location, ""), |get| part(&large, get)).has("2.04");
    assert_eq!(device.download(get("/ps/a/t")), fitting);
}

#[test]
fn an_observation_keeps_its_token_across_wake_ups_and_a_clean_restart() {
    let tenant = with_directory_rights(Tenant::on(&Site::running("")));
    let (mut device, request, location) = observed(&tenant);
    tenant.site.stop();
    tenant.site.start("");
    let sent = notify(&mut device, &request, 2, "2");
    expect_reply(&mut device, MessageType::Acknowledgement, &sent);
    let serve = |again: &Message| {
        assert_eq!((again.0.get_token(), again.number(OBSERVE)), (request.0.get_token(), Some(0)));
        response("2.05", again).uint(OBSERVE, 0).payload("rebooted")
    };
    wake_with(&mut device, post(&location, ""), serve).has("2.04");
    assert_eq!(device.ask(get("/ps/a/t")).content(), "rebooted");
}

#[test]
fn a_wake_up_reads_more_sensors_than_the_publish_rate_allows_at_once() {
    let tenant = tenant();
    tenant.run("tenant set TENANT --publish-rate 3").ok();
    let links =
        (0..5).map(|n| format!("</{n}>;rt=core.pubsub;if=core.s;topic=a/{n}")).collect::<Vec<_>>().join(",");
    let location = register(&mut tenant.device("sensor"), "", &links);
    let mut device = tenant.dial("sensor").connect();
    wake_with(&mut device, post(&location, ""), |get| response("2.05", get).payload("1")).has("2.04");
    assert_eq!(device.list("/ps/a").len(), 5);
}

#[test]
fn a_value_that_is_refused_shows_as_the_devices_last_refusal() {
    let tenant = tenant();
    let (mut device, _, location) = observed(&tenant);
    wake_with(&mut device, post(&location, ""), |get| response("2.05", get).uint(FORMAT, 50)).has("2.04");
    let text = "a value for a/t was not published: this topic has content format 0";
    eventually(text, || tenant.run("device show TENANT sensor").ok().contains(text));
}
