//! Each quota refuses what is past it, loses nothing, and leaves other tenants alone.

use crate::support::*;

/// Returns a tenant with the quotas in `flags`, and a device.
fn limited(flags: &str) -> (Tenant, Device) {
    let tenant = Tenant::open();
    tenant.run(&format!("tenant set TENANT {flags}")).ok();
    let device = tenant.device("a");
    (tenant, device)
}

#[test]
fn a_new_tenant_has_the_documented_limits() {
    let site = Site::shared();
    let added = site.run("tenant add defaults --json").json();
    let names = [
        "publish_rate",
        "tenant_publish_rate",
        "max_topics",
        "max_sessions",
        "max_bytes",
        "max_payload",
        "max_device_sessions",
    ];
    assert_eq!(
        names.map(|name| added[name].as_u64().unwrap()),
        [100, 100_000, 10_000_000, 1_000_000, 10 << 30, 256 << 10, 8]
    );
    site.run("tenant set defaults").fails(2, "at least one setting");
    site.run("tenant set defaults --max-payload 17MiB").fails(2, "at most 16MiB");
    site.run("tenant set defualts --max-topics 1").fails(1, "did you mean \"defaults\"?");
}

#[test]
fn topics_are_counted_with_their_parents() {
    let (tenant, mut device) = limited("--max-topics 3");
    device.ask(put("/ps/a/b", "1")).has("2.01");
    assert!(device.ask(put("/ps/c/d", "1")).has("4.03").text().contains("quota of 3 topics"));
    device.ask(create("/ps", "<c>;ct=0")).has("2.01");
    device.ask(create("/ps", "<d>;ct=0")).has("4.03");
    tenant.run("topic add TENANT d").fails(1, "quota of 3 topics");
    device.ask(create("/ps", "<c>;ct=0")).has("2.01");
    device.ask(put("/ps/a/b", "2")).has("2.04");
    device.ask(delete("/ps/a")).has("2.02");
    device.ask(put("/ps/e/f", "1")).has("2.01");
}

#[test]
fn stored_bytes_agree_with_a_model_whichever_path_a_publish_takes() {
    let (tenant, mut device) = limited("--max-bytes 1000");
    let mut random = fastrand::Rng::with_seed(1);
    let mut stored = [0; 5];
    for _ in 0..60 {
        let mut expected = vec![];
        for _ in 0..random.usize(1..6) {
            let topic = random.usize(..5);
            let size = random.usize(..450);
            device.send(put(&format!("/ps/t{topic}"), vec![7; size]).non());
            let fits = stored.iter().sum::<usize>() - stored[topic] + size <= 1000;
            stored[topic] = if fits { size } else { stored[topic] };
            expected.push(fits);
        }
        for fits in expected {
            assert_eq!(device.receive().code() != "4.03", fits);
        }
    }
    assert_eq!(tenant.run("tenant show TENANT --json").json()["bytes"], stored.iter().sum::<usize>());
    assert_eq!(
        [0, 1, 2, 3, 4].map(|topic| device.ask(get(&format!("/ps/t{topic}"))).0.payload.len()),
        stored
    );
    // Over a quota that was lowered, a value may still be replaced by one that is no larger.
    tenant.run("tenant set TENANT --max-bytes 1").ok();
    tenant.wait_for_changes();
    device.ask(put("/ps/t0", vec![8; stored[0]])).has("2.04");
    device.ask(put("/ps/t0", vec![8; stored[0] + 1])).has("4.03");
}

#[test]
fn the_payload_limit_follows_the_tenants_setting() {
    let (tenant, mut device) = limited("--max-payload 100");
    device.ask(put("/ps/t", [7; 100])).has("2.01");
    assert_eq!(device.ask(put("/ps/t", [7; 101])).has("4.13").number(SIZE1), Some(100));
    tenant.run("tenant set TENANT --max-payload 0").ok();
    tenant.wait_for_changes();
    device.upload(put("/ps/t", ""), &seeded_bytes(2 << 20, 1), 1024).has("2.04");
    assert!(device.download(get("/ps/t")) == seeded_bytes(2 << 20, 1));
}

#[test]
fn the_tenants_rate_is_shared_by_its_devices_and_covers_creates_and_removals() {
    let (tenant, mut first) = limited("--tenant-publish-rate 1");
    let mut second = tenant.device("b");
    for request in [put("/ps/t", "1"), create("/ps", "<u>;ct=0"), delete("/ps/t")] {
        eventually("the other device is slowed", || {
            first.ask(put("/ps/t", "1"));
            let response = second.ask(request.clone());
            response.code() == "4.29"
                && response.text().contains("tenant's limit")
                && response.number(MAX_AGE) == Some(1)
        });
    }
}

#[test]
fn a_sessions_subscriptions_and_unfinished_uploads_are_bounded() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    device.ask(put("/ps/t", "1")).has("2.01");
    let accepted = (0..1030_u16).filter(|number| {
        device.ask(observe("/ps/t").token(&number.to_be_bytes())).has("2.05").number(OBSERVE).is_some()
    });
    assert_eq!(accepted.count(), 1024);
    let part = |topic: usize, number| {
        put(&format!("/ps/u{topic}"), [7; 16]).uint(BLOCK1, block(number, number == 0, 16))
    };
    for topic in 0..5 {
        device.ask(part(topic, 0)).has("2.31");
    }
    assert_eq!(
        [0, 1, 2, 3, 4].map(|topic| device.ask(part(topic, 1)).code()),
        ["4.08", "2.01", "2.01", "2.01", "2.01"]
    );
}

#[test]
fn a_tenant_that_floods_the_store_with_costly_requests_fails_no_request_of_another() {
    let site = Site::running("");
    let greedy = Tenant::on(&site);
    let modest = Tenant::on(&site);
    greedy.apply_policy(&(allow("any", "all", "#") + &rule("deny", "any", "remove", "big/z")));
    let mut flooder = greedy.device("a");
    let mut device = modest.device("a");
    flooder.ask(put("/ps/big/z", "1")).has("2.01");
    site.sql("postgres", "INSERT INTO topics (tenant_id, path, format, attributes, version, payload) \
        SELECT tenant_id, 'big/' || n, 0, '', 0, '' FROM topics, generate_series(1, 50000) n WHERE path = 'big'");
    for _ in 0..250 {
        flooder.send(delete("/ps/big").non());
    }
    for _ in 0..250 {
        assert!(device.ask(put("/ps/t", "1")).code().starts_with('2'));
        assert!(matches!(&*flooder.receive().code(), "4.01" | "5.03"));
    }
    assert!(!site.log().contains("the database has failed"));
}
