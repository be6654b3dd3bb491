//! Commands for devices that sleep.

use super::*;

/// Registers a valve and drops its session. Returns the valve's location, and a device that sends commands.
fn asleep(tenant: &Tenant) -> (String, Device) {
    (register(&mut tenant.device("valve"), "", VALVE), tenant.device("app"))
}

/// Publishes `value` on the valve's topic.
#[track_caller]
fn command(app: &mut Device, value: impl ToString) {
    assert!(app.ask(put("/mq/a/v", value.to_string())).code().starts_with("2.0"));
}

/// Returns the bytes that count toward the tenant's quota, which include the queued commands.
fn stored_bytes(tenant: &Tenant) -> String {
    let query = format!(
        "SELECT bytes::text FROM usage JOIN tenants ON id = tenant_id WHERE name = '{}'",
        tenant.name
    );
    tenant.site.sql("postgres", &query).remove(0)
}

#[test]
fn a_valve_misses_three_commands_and_a_crash_wakes_on_a_new_address_and_gets_them_in_order() {
    let tenant = with_directory_rights(Tenant::on(&Site::running("")));
    let mut before = tenant.device("valve");
    let mut app = tenant.device("app");
    let location = register(&mut before, "lt=3600", VALVE);
    for value in ["open", "half", "shut"] {
        command(&mut app, value);
    }
    tenant.site.crash();
    tenant.site.start("");
    let text = tenant.run("device show TENANT valve").ok();
    assert!(
        text.contains(&location) && text.contains("a/v to /valve: 3 waiting (12 bytes), 0 dropped"),
        "{text}"
    );

    let mut valve = Dial { from: Some("127.0.0.2:0".parse().unwrap()), ..tenant.dial("valve") }.connect();
    valve.expect_quiet();
    assert_eq!(wake(&mut valve, &location), ["open", "half", "shut"]);
    tenant.site.crash();
    tenant.site.start("");
    assert!(wake(&mut tenant.dial("valve").connect(), &location).is_empty());
    assert_eq!(
        (&shown_registration(&tenant, "valve")["waiting"], stored_bytes(&tenant)),
        (&0.into(), "4".into())
    );
}

#[test]
fn only_a_2_xx_or_a_4_xx_ends_a_command() {
    let tenant = tenant();
    let (location, mut app) = asleep(&tenant);
    for number in 1..=3 {
        command(&mut app, number);
    }
    let mut valve = tenant.dial("valve").connect();
    for (answers, expected) in [
        (&["5.03"][..], "1"),
        (&["reset"], "1"),
        (&["4.00", "5.00"], "12"),
        (&["2.04", "2.01"], "23"),
        (&[], ""),
    ] {
        let mut got = String::new();
        let serve = |command: &Message| {
            got += &command.text();
            match answers[got.len() - 1] {
                "reset" => empty(MessageType::Reset, command.0.header.message_id),
                code => response(code, command),
            }
        };
        wake_with(&mut valve, post(&location, ""), serve).has("2.04");
        assert_eq!(got, expected);
        valve.expect_quiet();
    }
}

#[test]
fn an_acknowledgement_is_no_answer_and_a_separate_response_is() {
    let tenant = tenant();
    let (location, mut app) = asleep(&tenant);
    command(&mut app, "open");
    for answers in [false, true] {
        let mut valve = tenant.dial("valve").connect();
        valve.send(post(&location, ""));
        let request = next(&mut valve).expect_request("PUT /valve");
        let request = valve.acknowledge(request);
        assert_eq!(shown_registration(&tenant, "valve")["waiting"], 1);
        if answers {
            valve.send(response("2.04", &request).kind(MessageType::Confirmable));
            std::iter::repeat_with(|| next(&mut valve))
                .find(|message| message.code() != "0.03")
                .unwrap()
                .has("2.04");
            assert_eq!(shown_registration(&tenant, "valve")["waiting"], 0);
        }
    }
}

#[test]
fn a_full_queue_drops_its_oldest_and_counts_them_and_each_link_has_its_own() {
    let tenant = with_directory_rights(Tenant::on(&Site::running("")));
    let (location, mut app) = asleep(&tenant);
    let other = register(&mut tenant.device("other"), "", VALVE);
    for number in 100..104 {
        command(&mut app, number);
    }
    assert_eq!(wake(&mut tenant.dial("other").connect(), &other).len(), 4);
    let late = register(&mut tenant.device("late"), "", VALVE);
    for number in 104..207 {
        app.send(put("/mq/a/v", number.to_string()).non());
    }
    for _ in 104..207 {
        app.receive().has("2.04");
    }

    let expected: Vec<String> = (107..207).map(|number| number.to_string()).collect();
    for (name, location, dropped) in [("valve", &location, 7), ("other", &other, 3), ("late", &late, 3)] {
        let queue = shown_registration(&tenant, name)["queues"][0].take();
        assert_eq!((&queue["waiting"], &queue["dropped"]), (&100.into(), &dropped.into()));
        assert_eq!(wake(&mut tenant.dial(name).connect(), location), expected);
    }
    assert_eq!(
        ["commands_dropped_total", "commands_answered_total"].map(|name| tenant.site.metric(name)),
        [13, 304]
    );
    assert_eq!(stored_bytes(&tenant), "3");
}

#[test]
fn a_command_waits_until_its_max_age_and_with_0_not_at_all() {
    let tenant = tenant();
    tenant.apply_policy(&allow("any", "create publish subscribe", "# $rd/#"));
    let (location, mut app) = asleep(&tenant);
    command(&mut app, "lasting");
    app.ask(put("/mq/a/v", "brief").uint(MAX_AGE, 1)).has("2.04");
    app.ask(put("/mq/a/v", "long").uint(MAX_AGE, 1000)).has("2.04");
    eventually("the brief one is gone", || stored_bytes(&tenant) == "15");
    let mut valve = tenant.dial("valve").connect();
    app.ask(put("/mq/a/v", "missed").uint(MAX_AGE, 0)).has("2.04");
    assert_eq!(wake(&mut valve, &location), ["lasting", "long"]);
    eventually("the missed one is gone", || stored_bytes(&tenant) == "0");
    app.ask(put("/mq/a/v", "now").uint(MAX_AGE, 0)).has("2.04");
    assert_eq!(next(&mut valve).expect_request("PUT /valve").text(), "now");
}

#[test]
fn rights_are_checked_again_at_delivery() {
    let tenant = tenant();
    let (location, mut app) = asleep(&tenant);
    command(&mut app, "secret");
    tenant
        .apply_policy(&(allow("any", "all", "# $rd/#") + &rule("deny", "device:valve", "subscribe", "a/v")));
    let mut valve = tenant.dial("valve").connect();
    assert!(wake(&mut valve, &location).is_empty());
    command(&mut app, "another");
    assert_eq!(shown_registration(&tenant, "valve")["waiting"], 2);
    valve.expect_quiet();
    let tenant = with_directory_rights(tenant);
    tenant.wait_for_changes();
    assert_eq!(wake(&mut valve, &location), ["secret", "another"]);
}

#[test]
fn requests_go_only_over_the_session_that_refreshed_last() {
    let tenant = tenant();
    let bystander = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let mut first = tenant.device("valve");
    let mut app = tenant.device("app");
    let location = register(&mut first, &format!("base=coap://{}", bystander.local_addr().unwrap()), VALVE);
    let mut second = tenant.dial("valve").connect();
    let mut third = tenant.dial("valve").connect();
    assert!(wake(&mut second, &location).is_empty());
    command(&mut app, "open");
    next(&mut second).expect_request("PUT /valve");
    first.expect_quiet();
    third.expect_quiet();
    bystander.set_nonblocking(true).unwrap();
    assert!(bystander.recv(&mut [0; 10]).is_err());
}

#[test]
fn registering_again_keeps_the_queues_of_links_that_stay_in_one_order() {
    let tenant = tenant();
    let link = |name: &str| format!("</{name}?x=1>;rt=core.pubsub;if=core.a;topic=a/{name}");
    register(&mut tenant.device("valve"), "", &["u", "v", "w"].map(link).join(","));
    let mut app = tenant.device("app");
    let mut got = String::new();
    for (topic, value) in [("v", "1"), ("u", "2"), ("w", "-"), ("v", "3")] {
        app.ask(put(&format!("/ps/a/{topic}"), value));
    }
    let serve = |command: &Message| {
        assert_eq!(command.values(URI_QUERY), [b"x=1"]);
        got += &(String::from_utf8(command.values(URI_PATH).concat()).unwrap() + &command.text());
        response("2.04", command)
    };
    wake_with(&mut tenant.dial("valve").connect(), create("/rd", &["v", "u"].map(link).join(",")), serve)
        .has("2.01");
    assert_eq!((&*got, &*stored_bytes(&tenant)), ("v1u2v3", "3"));
}

#[test]
fn the_end_of_a_registration_drops_its_queues() {
    for ending in
        ["delete", "lifetime", "device revoke TENANT valve --yes", "device remove TENANT valve --yes"]
    {
        let tenant = tenant();
        let (location, mut app) = asleep(&tenant);
        for number in 0..3 {
            command(&mut app, number);
        }
        let mut valve = tenant.dial("valve").connect();
        match ending {
            "delete" => _ = valve.ask(delete(&location)).has("2.02"),
            "lifetime" => _ = valve.send(post(&format!("{location}?lt=1"), "")),
            line => _ = tenant.run(line).ok(),
        }
        eventually(ending, || stored_bytes(&tenant) == "1");
        assert!(app.list("/rd-lookup/ep").is_empty());
        command(&mut app, "x");
        assert_eq!(stored_bytes(&tenant), "1");
    }
}

#[test]
fn queued_bytes_count_toward_the_quota_and_a_refused_publish_queues_nothing() {
    let tenant = tenant();
    tenant.run("tenant set TENANT --max-bytes 35").ok();
    let (location, mut app) = asleep(&tenant);
    for value in ["0123456789", "abcdefghij"] {
        command(&mut app, value);
    }
    app.ask(put("/mq/a/v", "ABCDEFGHIJ")).has("4.03");
    app.ask(put("/mq/a/v", "x").uint(FORMAT, 0)).has("4.15");
    assert_eq!(wake(&mut tenant.dial("valve").connect(), &location), ["0123456789", "abcdefghij"]);
    command(&mut app, "ABCDEFGHIJ");
    tenant.run("tenant remove TENANT --yes").ok();
}

#[test]
fn a_command_that_cannot_be_queued_is_not_published() {
    let tenant = with_directory_rights(Tenant::on(&Site::running("")));
    let (location, mut app) = asleep(&tenant);
    command(&mut app, "good");
    tenant.site.sql("postgres", "ALTER TABLE commands ADD CHECK (payload <> 'bad')");
    app.ask(put("/mq/a/v", "bad")).has("5.03");
    assert_eq!(tenant.run("topic show TENANT a/v --json").json()["text"], "good");
    assert_eq!(wake(&mut tenant.dial("valve").connect(), &location), ["good"]);
}

#[test]
fn a_large_command_goes_in_blocks_of_the_size_that_the_device_wants() {
    let tenant = tenant();
    let (location, mut app) = asleep(&tenant);
    let large = seeded_bytes(5000, 1);
    let mut body = Vec::<u8>::new();
    app.upload(put("/mq/a/v", ""), &large, 1024).has("2.01");
    let serve = |command: &Message| {
        let value = command.number(BLOCK1).unwrap();
        if value & 7 == 6 {
            return response("4.13", command).uint(BLOCK1, block(0, false, 512));
        }
        assert_eq!((value as usize >> 4) * (16 << (value & 7)), body.len());
        body.extend(&command.0.payload);
        response(if value & 8 == 0 { "2.04" } else { "2.31" }, command).uint(BLOCK1, value & !7 | 3)
    };
    wake_with(&mut tenant.dial("valve").connect(), post(&location, ""), serve).has("2.04");
    assert_eq!(body, large);
}

#[test]
fn one_command_reaches_a_fleet_of_which_most_never_answer() {
    let tenant = tenant();
    tenant
        .write("fleet.csv", (0..100).fold("name\n".to_owned(), |rows, number| format!("{rows}d{number}\n")));
    tenant.run("device import TENANT TENANT/fleet.csv --out TENANT").ok();
    let mut fleet: Vec<Device> =
        (0..100).map(|number| tenant.dial(&format!("d{number}")).connect()).collect();
    for valve in &mut fleet {
        register(valve, "", VALVE);
    }
    let mut app = tenant.device("app");
    for value in ["1", "2"] {
        command(&mut app, value);
        for valve in fleet.iter_mut().step_by(10) {
            let request =
                std::iter::repeat_with(|| next(valve)).find(|request| request.text() == value).unwrap();
            valve.send_bytes(&response("2.04", &request).bytes());
        }
    }
    assert_eq!((&shown_registration(&tenant, "d1")["waiting"], &*stored_bytes(&tenant)), (&2.into(), "3"));
}

#[test]
fn a_full_queue_at_the_quota_still_drops_its_oldest_and_all_of_it_goes_with_the_registration() {
    let tenant = tenant();
    tenant.run("tenant set TENANT --max-bytes 606").ok();
    let links = format!("{VALVE},{}", VALVE.replace("a/v", "a/w"));
    let location = register(&mut tenant.device("valve"), "", &links);
    let mut app = tenant.device("app");
    for number in 100..203 {
        command(&mut app, number);
        app.ask(put("/mq/a/w", number.to_string()));
    }
    app.ask(put("/mq/a/v", "long")).has("4.03");
    assert_eq!(
        (&shown_registration(&tenant, "valve")["queues"][1]["dropped"], stored_bytes(&tenant)),
        (&3.into(), "606".into())
    );
    tenant.dial("valve").connect().ask(delete(&location)).has("2.02");
    eventually("the queues are gone", || stored_bytes(&tenant) == "6");
}

#[test]
fn a_topic_takes_10000_links_however_they_are_spread_over_devices() {
    let tenant = with_directory_rights(Tenant::on(&Site::running("")));
    let links = |count: usize| {
        (0..count).map(|n| VALVE.replace("valve", &n.to_string())).collect::<Vec<_>>().join(",")
    };
    register(&mut tenant.device("crowd"), "", "");
    let fill = "INSERT INTO bindings (device_id, tenant_id, topic, target, answered)
        SELECT device_id, tenant_id, 'a/v', n, 0 FROM registrations, generate_series(1, 9998) n";
    tenant.site.sql("postgres", fill);
    let mut device = tenant.device("valve");
    for (count, code) in [(3, "4.03"), (1, "2.01"), (3, "4.03"), (2, "2.01"), (2, "2.01")] {
        device.ask(create("/rd", &links(count))).has(code);
    }
}

#[test]
fn a_command_with_max_age_0_reaches_a_device_in_the_middle_of_its_wake_up() {
    let tenant = tenant();
    let location = register(&mut tenant.device("valve"), "", &format!("{VALVE},{SENSOR}"));
    let mut app = tenant.device("app");
    let mut asked = vec![];
    let serve = |request: &Message| {
        if asked.is_empty() {
            sleep_ms(2);
            app.ask(put("/mq/a/v", "now").uint(MAX_AGE, 0)).has("2.01");
        }
        asked.push(request.text());
        response("4.04", request)
    };
    wake_with(&mut tenant.dial("valve").connect(), post(&location, ""), serve).has("2.04");
    assert_eq!(asked, ["", "now"]);
}

#[test]
fn a_command_does_not_outlast_its_topics_expiration_date() {
    let tenant = tenant();
    let (location, mut app) = asleep(&tenant);
    app.ask(crate::cbor::make(crate::cbor::map! {0 => "a/v", 5 => crate::cbor::in_seconds(4)})).has("2.01");
    command(&mut app, "open");
    eventually("both are gone", || stored_bytes(&tenant) == "0");
    assert!(wake(&mut tenant.dial("valve").connect(), &location).is_empty());
}
