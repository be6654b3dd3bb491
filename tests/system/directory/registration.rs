//! Registering, refreshing and leaving.

use super::*;

const LINKS: &str = r#"</sensors/temp>;rt=temperature-c;if=sensor,<http://www.example.com/sensors/temp>;anchor="/sensors/temp";rel=describedby"#;

#[test]
fn a_registration_is_found_replaced_updated_and_removed() {
    let tenant = tenant();
    let mut device = tenant.device("node1");
    assert_eq!(device.list("/.well-known/core?rt=core.rd*"), ["/rd", "/rd-lookup/ep", "/rd-lookup/res"]);
    let location = register(&mut device, "ep=node1&d=floor-3&et=a&et=b&flag", "</old>");
    let base = format!("coaps://{}", device.local());
    assert_eq!(
        device.ask(get("/rd-lookup/ep")).content(),
        format!(r#"<{location}>;base="{base}";ep="node1";d="floor-3";et="a";et="b";flag;rt="core.rd-ep""#)
    );
    assert_eq!(shown_registration(&tenant, "node1")["lifetime"], 90000);

    assert_eq!(
        register(&mut device, "lt=500&et=a&x=1&base=coap://local-proxy-old.example.com", LINKS),
        location
    );
    let resolved =
        |base: &str| LINKS.replace("</", &format!("<{base}/")).replace("\"/", &format!("\"{base}/"));
    assert_eq!(
        device.ask(get("/rd-lookup/res?ep=node1")).content(),
        resolved("coap://local-proxy-old.example.com")
    );
    device.ask(post(&format!("{location}?base=coaps://new.example.com&et=c"), "")).has("2.04");
    device.ask(post(&location, "")).has("2.04");
    assert_eq!(device.ask(get("/rd-lookup/res?ep=node1")).content(), resolved("coaps://new.example.com"));
    let registration = shown_registration(&tenant, "node1");
    assert_eq!(
        (&registration["location"], &registration["lifetime"]),
        (&location.clone().into(), &500.into())
    );
    assert_eq!(registration["attributes"], serde_json::json!({"et": ["c"], "x": ["1"]}));

    device.ask(post(&location, "</x>")).has("4.00");
    device.ask(get(&location)).has("4.05");
    device.ask(delete(&location)).has("2.02");
    for gone in [delete(&location), post(&location, ""), post("/rd/4521", ""), post("/rd/none", "")] {
        device.ask(gone).has("4.04");
    }
    assert!(shown_registration(&tenant, "node1").is_null());
}

#[test]
fn the_base_follows_the_device_and_the_lifetime_ends_the_registration() {
    let tenant = tenant();
    let location = register(&mut tenant.device("a"), "lt=1000", "</t>");
    let mut moved = tenant.dial("a").connect();
    moved.ask(put(&location, "")).has("2.04");
    assert_eq!(moved.list("/rd-lookup/res"), [format!("coaps://{}/t", moved.local())]);
    moved.ask(post(&format!("{location}?lt=1"), "")).has("2.04");
    eventually("it has run out", || moved.list("/rd-lookup/ep").is_empty());
    moved.ask(post(&location, "")).has("4.04");
}

#[test]
fn a_simple_registration_fetches_the_links_first() {
    let tenant = tenant();
    let mut device = tenant.device("node1");
    let links = (0..40).map(|number| format!("</sen/temp{number}>")).collect::<Vec<_>>().join(",");
    let serve = |request: &Message| {
        assert_eq!(request.clone().expect_request("GET /.well-known/core").number(ACCEPT), Some(40));
        let number = request.number(BLOCK2).unwrap_or(0) as usize >> 4;
        let part = links.as_bytes().chunks(64).nth(number).unwrap();
        let more = (number + 1) * 64 < links.len();
        response("2.05", request).uint(FORMAT, 40).uint(BLOCK2, block(number, more, 64)).payload(part)
    };
    let answer = wake_with(&mut device, post("/.well-known/rd?lt=6000&ep=node1", ""), serve).has("2.04");
    assert_eq!((answer.location(), device.list("/rd-lookup/res").len()), (String::new(), 40));

    for (code, body, reason) in [("4.04", "", "answered 4.04"), ("2.05", "<x", "malformed link")] {
        let refusal = wake_with(&mut device, post("/.well-known/rd", ""), |request| {
            response(code, request).payload(body)
        });
        assert!(refusal.has("4.00").text().contains(reason));
    }
    device.ask(post("/.well-known/rd?base=coap://h", "")).has("4.00");
    assert_eq!(shown_registration(&tenant, "node1")["lifetime"], 6000);
}

#[test]
fn a_device_touches_only_its_own_registration() {
    let tenant = tenant();
    let other = super::tenant();
    let mut owner = tenant.device("a");
    let mut neighbour = tenant.device("b");
    let mut stranger = other.device("a");
    let location = register(&mut owner, "", "</t>");
    register(&mut neighbour, "", "");
    neighbour.ask(create("/rd?ep=a", "</forged>")).has("4.01");
    neighbour.ask(post("/.well-known/rd?ep=a", "")).has("4.01");
    for request in [delete(&location), post(&format!("{location}?lt=1"), "")] {
        neighbour.ask(request.clone()).has("4.01");
        stranger.ask(request).has("4.04");
    }
    assert_eq!(stranger.ask(get("/rd-lookup/ep")).content(), "");
    assert_eq!(shown_registration(&tenant, "a")["lifetime"], 90000);

    tenant.apply_policy(&allow("any", "all", "#"));
    tenant.wait_for_changes();
    for request in [create("/rd", ""), post("/.well-known/rd", ""), post(&location, "")] {
        owner.ask(request).has("4.01");
    }
}

#[test]
fn a_refusal_names_its_cause_and_registers_nothing() {
    let tenant = Tenant::open();
    let rules = [
        allow("any", "create discover", "$rd/#"),
        allow("any", "all", "a/# s/#"),
        allow("any", "publish", "p/#"),
    ];
    tenant.apply_policy(&(rules.concat() + "[[sealed]]\ntopics = 's/#'"));
    tenant.run("tenant set TENANT --max-topics 6").ok();
    let mut device = tenant.device("a");
    device.ask(put("/ps/a/text", "1").uint(FORMAT, 0)).has("2.01");
    let many = (0..64).map(|number| format!("</{number}>")).collect::<Vec<_>>().join(",");
    for (link, code, reason) in [
        ("<broken", "4.00", "malformed link format"),
        ("<relative>", "4.00", "full URI"),
        ("<//host/x>", "4.00", "full URI"),
        ("</x>;anchor=\"y\"", "4.00", "full URI"),
        ("</x>;rt=core.pubsub", "4.00", "below /mq"),
        ("</mq>;rt=core.pubsub", "4.00", "empty"),
        ("</mq/a/+>;rt=core.pubsub", "4.00", "+ or #"),
        ("</mq/a/x>;rt=core.pubsub;ct=40", "4.00", "parent"),
        ("</mq/a/x>;rt=core.pubsub;ct=x", "4.00", "ct is no number"),
        ("</x>;rt=core.pubsub;topic=a/x", "4.00", "if=core.s"),
        ("</x>;rt=core.pubsub;if=core.a;topic=a/#", "4.00", "+ or #"),
        ("</x>;rt=core.pubsub;if=core.a;topic=a/x;topic=a/y", "4.00", "one topic"),
        ("</x>;rt=core.pubsub;if=core.a;topic=a", "4.00", "parent"),
        ("<coap://127.0.0.1:9/x>;rt=core.pubsub;if=core.a;topic=a/x", "4.00", "begins with /"),
        (&format!("{VALVE},{VALVE}"), "4.00", "twice"),
        ("</x>;rt=core.pubsub;if=core.a;topic=p/x", "4.01", "subscribe on this topic, in the link </x>"),
        ("</x>;rt=core.pubsub;if=core.s;topic=b/x", "4.01", "publish"),
        ("</x>;rt=core.pubsub;if=core.s;topic=p/missing", "4.01", "create"),
        ("</mq/b/x>;rt=core.pubsub;ct=0", "4.01", "create"),
        ("</mq/a/text>;rt=core.pubsub;ct=50", "4.03", "content format 0"),
        ("</mq/a/1/2/3/4>;rt=core.pubsub;ct=0", "4.03", "quota"),
        ("</mq/s/x>;rt=core.pubsub;ct=0", "4.06", "sealed"),
        ("</mq/a/text/x>;rt=core.pubsub;ct=0", "4.09", "no parent"),
        (&many, "4.13", "too many links"),
    ] {
        let text =
            device.ask(create("/rd", &format!("</mq/a/good>;rt=core.pubsub;ct=0,{link}"))).has(code).text();
        assert!(text.contains(reason), "{text:?} for {link}");
    }
    let long = (0..5).map(|number| format!("x{number}={}", "y".repeat(250))).collect::<Vec<_>>().join("&");
    for query in [
        "lt=0",
        "lt=4294967296",
        "lt=x",
        "lt=1&lt=2",
        "base=x",
        "base=coap://h?q",
        "base=coap://h>",
        "rt=x",
        "a;b=1",
        &format!("d={}", "x".repeat(64)),
        &long,
    ] {
        device.ask(create(&format!("/rd?{query}"), "")).has("4.00");
    }
    device.ask(post("/rd", "</x>").uint(FORMAT, 0)).has("4.15");
    device.upload(create("/rd", ""), &[b' '; 17 << 10], 1024).has("4.13");
    assert_eq!((device.list("/rd-lookup/ep"), device.list("/ps/a")), (vec![], vec!["/ps/a/text".into()]));
}

#[test]
fn a_hosted_link_creates_its_topic_and_resolves_against_the_broker() {
    let tenant = tenant();
    let mut device = tenant.device("a");
    register(&mut device, "base=coap://node", r#"</mq/a/b>;rt="core.pubsub";ct=0,</own>"#);
    assert_eq!(device.ask(get("/ps/a")).content(), r#"</ps/a/b>;rt="core.pubsub";ct=0"#);
    let broker = tenant.site.address();
    assert_eq!(device.list("/rd-lookup/res"), [&format!("coaps://{broker}/mq/a/b"), "coap://node/own"]);
    let named = device.ask(get("/rd-lookup/res?ct=0").option(3, "broker.example")).content();
    assert!(named.starts_with(&format!("<coaps://broker.example:{}/mq/a/b>", broker.port())), "{named}");
    device.ask(put("/mq/a/b", "1")).has("2.04");
}

#[test]
fn one_broker_registers_at_another_over_coaps_and_refreshes() {
    let tenant = tenant();
    let identity = tenant.enroll("edge", "").identity;
    let mut app = tenant.device("app");
    let with = format!("--register-with coaps://{}?lt=3", tenant.site.address());
    let site = Site::new();
    site.run(&format!("serve {with}")).fails(2, "--register-identity");
    site.run("serve --register-with http://localhost").fails(2, "coap://HOST");
    site.start(&format!("{with} --register-identity {} --host edge.example", identity.display()));
    let link = format!("coaps://edge.example:{}/ps", site.address().port());
    eventually("it is registered", || app.list("/rd-lookup/res?rt=core.ps&ep=edge") == [&*link]);
    let first = shown_registration(&tenant, "edge")["expires"].clone();
    eventually("it has refreshed", || {
        shown_registration(&tenant, "edge")["expires"].as_str() > first.as_str()
    });
    site.stop();
    eventually("it has left", || app.list("/rd-lookup/ep").is_empty());
}
