//! A cluster in which nodes, NATS servers and connections to the database fail.

use nix::sys::signal::Signal;

use super::*;
use crate::faults::load::Load;

/// Starts a further node that reaches the database of `home` through a proxy, and returns both.
fn node_behind_proxy(home: &Arc<Site>, flags: &str) -> (Site, ProxiedDatabase) {
    let mut node = home.sibling_site();
    let proxy = ProxiedDatabase::proxy_to(home.clone(), "postgres".into());
    node.database_url = Some(proxy.url.clone());
    node.start(flags);
    (node, proxy)
}

/// Takes notifications until one has the value that is stored, and checks that none has gone backwards.
#[track_caller]
fn expect_newest(observer: &mut Device, site: &Site, path: &str) {
    let stored = site
        .sql("postgres", &format!("SELECT convert_from(payload, 'UTF8') FROM topics WHERE path = '{path}'"));
    let numbers = numbers_until(observer, stored[0].parse().unwrap());
    assert!(numbers.is_sorted(), "{numbers:?}");
}

#[test]
fn three_nodes_lose_a_broker_a_nats_server_and_the_database_under_load_and_nothing_acknowledged() {
    let mut servers = Nats::cluster(3);
    let flags: Vec<String> = servers.iter().map(Nats::flag).collect();
    let home = Site::running(&flags[0]);
    let (cut, proxy) = node_behind_proxy(&home, &flags[1]);
    let (killed, other_proxy) = node_behind_proxy(&home, &flags[2]);
    let tenant = Tenant::on(&home);
    tenant.run("tenant set TENANT --tenant-publish-rate 0 --max-topics 0").ok();
    let mut load = Load::new(&tenant);
    load.brokers = vec![home.address(), cut.address(), killed.address()];
    tenant.dial("x").connect().publish("load/x/1=0 load/y/1=0 load/z/1=0");
    let mut observers =
        [(&*home, "y"), (&*home, "z"), (&cut, "x"), (&cut, "z")].map(|(node, device_name)| {
            let mut observer = tenant.device_at(node, &format!("o{}", fastrand::u32(..)));
            observer.ask(observe(&format!("/ps/load/{device_name}/1"))).has("2.05");
            (observer, device_name)
        });
    let connections = |node: &Site| node.log().matches("connected to NATS").count();

    load.run_during(|| {
        killed.crash();
        load.expect_acknowledgements();
        // The node `cut` was configured with only this server, and has learned of the others from it.
        drop(servers.remove(1));
        load.expect_acknowledgements();
        eventually("it has found another server", || connections(&cut) == 2);
        proxy.set(ProxyMode::Reset);
        load.expect_refusals();
        load.expect_acknowledgements();
        proxy.set(ProxyMode::Forward);
        killed.start(&flags[2]);
    });
    load.run_during(|| {
        // Two nodes at once lose the responses to their commits.
        for proxy in [&proxy, &other_proxy] {
            proxy.set(ProxyMode::StallResponses);
        }
        load.expect_refusals();
        for proxy in [&proxy, &other_proxy] {
            proxy.set(ProxyMode::Forward);
        }
        load.expect_acknowledgements();
        FrozenDatabase::new(&home).kill();
        load.expect_refusals();
        load.expect_acknowledgements();
    });
    let nodes = [&*home, &cut, &killed];
    eventually("all is answered", || {
        nodes
            .iter()
            .all(|node| node.metric("requests_waiting") == 0 && node.http("GET", "/readyz").status == 200)
    });
    for (observer, device_name) in &mut observers {
        expect_newest(observer, &home, &format!("load/{device_name}/1"));
    }
    load.verify();
    let mut readers = nodes.map(|node| tenant.dial("x").via(node.address()).connect());
    for topic in ["x/1", "y/1", "z/1", "x/2", "y/2", "z/2"] {
        let [a, b, c] =
            readers.each_mut().map(|reader| reader.ask(get(&format!("/ps/load/{topic}"))).content());
        assert!(a == b && b == c, "{topic}: {a} {b} {c}");
    }
    assert!(
        nodes.iter().all(|node| node.metric("nats_up") == 1)
            && cut.metric("cluster_changes_received_total") > 0
    );
}

#[test]
fn nodes_start_and_work_while_nats_is_away_or_hangs_and_ask_for_their_topics_again_when_it_is_back() {
    let nats = Nats::new();
    let flag = nats.flag();
    let port = nats.address.port();
    drop(nats);
    let home = Site::running(&flag);
    let tenant = Tenant::on(&home);
    let other = home.add_node(&flag);
    let mut here = tenant.device("here");
    let mut there = tenant.device_at(&other, "there");
    here.publish("t=0");
    there.ask(observe("/ps/t")).has("2.05");
    let mut numbers = 1..;
    let mut deliver = || {
        let number = numbers.next().unwrap();
        here.publish(&format!("t={number}"));
        assert_eq!(numbers_until(&mut there, number), [number]);
    };
    let expect_nats = |up: u64| {
        eventually("the connection to NATS changes state", || {
            [&home, &other].iter().all(|node| node.metric("nats_up") == up)
        })
    };
    deliver();
    other.expect_log(&["cannot connect to NATS at 127.0.0.1:"]);
    assert!(tenant.run("status").ok().contains("node 2, WITHOUT NATS: broker"));

    let nats = Nats::start(&format!("-p {port}"));
    for _ in 0..2 {
        expect_nats(1);
        let before = other.metric("cluster_changes_received_total");
        eventually("a value comes over NATS", || {
            deliver();
            other.metric("cluster_changes_received_total") > before
        });
        nats.process.signal(Signal::SIGSTOP);
        let before = other.metric("cluster_changes_repaired_total");
        eventually("a value comes from the database", || {
            deliver();
            other.metric("cluster_changes_repaired_total") > before
        });
        expect_nats(0);
        nats.process.signal(Signal::SIGCONT);
    }
}

#[test]
fn what_a_node_has_committed_and_never_sent_arrives_after_its_death() {
    let cluster = Cluster::new(1, "");
    let tenant = cluster.tenant();
    let elsewhere = Nats::new();
    let dying = tenant.site.add_node(&elsewhere.flag());
    let mut observer = tenant.device("observer");
    let mut publisher = tenant.device_at(&dying, "publisher");
    observer.publish("t=0");
    observer.ask(observe("/ps/t")).has("2.05");
    publisher.publish("t=last");
    dying.crash();
    assert_eq!(observer.notified().content(), "last");
    assert_eq!(tenant.site.metric("cluster_changes_repaired_total"), 1);
}

#[test]
fn a_node_that_was_cut_off_for_longer_than_changes_are_listed_reads_everything_again() {
    let cluster = Cluster::new(1, "");
    let tenant = cluster.tenant();
    let elsewhere = Nats::new();
    let (cut, proxy) = node_behind_proxy(&tenant.site, &elsewhere.flag());
    let [mut observer, mut feed_subscriber, mut valve] =
        ["observer", "follower", "valve"].map(|name| tenant.device_at(&cut, name));
    let mut here = tenant.device("here");
    here.publish("t=0 read=0");
    observer.ask(observe("/ps/t")).has("2.05");
    observer.ask(get("/ps/read").token(b"read")).has("2.05");
    feed_subscriber.observe_feed("/ps/new/#");
    crate::directory::register(&mut valve, "", crate::directory::VALVE);
    proxy.set(ProxyMode::Reset);
    eventually("it has noticed", || cut.metric("database_up") == 0);
    here.publish("t=1 read=1 new/t=1 a/v=1");
    tenant.site.sql("postgres", "UPDATE changes SET time = time - 60000");
    eventually("the list is pruned", || {
        tenant.site.sql("postgres", "SELECT count(*)::text FROM changes") == ["0"]
    });
    proxy.set(ProxyMode::Forward);
    assert_eq!(observer.notified().content(), "1");
    assert_eq!(observer.ask(get("/ps/read").token(b"read")).content(), "1");
    assert_eq!(summary(&feed_subscriber.next_records("/ps/new/#", 1)), "new/t=1");
    assert_eq!(crate::directory::next(&mut valve).expect_request("PUT /valve").text(), "1");
}

/// Makes the statement that creates the topic `slow` take a second. `SLOW_STATEMENT` finds it meanwhile.
fn slow_down_creation(site: &Site) {
    for statement in [
        "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN PERFORM pg_sleep(1); RETURN NEW; END$$",
        "CREATE TRIGGER slow BEFORE INSERT ON topics FOR EACH ROW WHEN (NEW.path = 'slow') EXECUTE FUNCTION slow()",
    ] {
        site.sql("postgres", statement);
    }
}

const SLOW_STATEMENT: &str = "SELECT '' FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND application_name LIKE 'coapost commit%'";

#[test]
fn a_node_that_hangs_during_a_commit_holds_no_lock() {
    let cluster = Cluster::new(2, "");
    let tenant = cluster.tenant();
    let hanging = &cluster.nodes[1];
    let mut first = tenant.device_at(hanging, "first");
    let mut second = tenant.device("second");
    second.publish("t=0");
    slow_down_creation(&tenant.site);
    first.send(put("/ps/slow", "1"));
    eventually("the first node commits", || !tenant.site.sql("postgres", SLOW_STATEMENT).is_empty());
    hanging.broker(|broker| broker.signal(Signal::SIGSTOP));
    // The statement commits without its node. Only a rollback could end a transaction that it had left open.
    eventually("it has committed", || {
        !tenant.site.sql("postgres", "SELECT path FROM topics WHERE path = 'slow'").is_empty()
    });
    second.ask(put("/ps/t", "1")).has("2.04");
    hanging.broker(|broker| broker.signal(Signal::SIGCONT));
}

#[test]
fn a_node_that_hangs_with_a_tenants_lock_holds_up_no_other_tenant_and_soon_loses_the_lock() {
    let cluster = Cluster::new(2, "");
    let stuck = cluster.tenant();
    let free = cluster.tenant();
    let hanging = &cluster.nodes[1];
    let mut first = stuck.device_at(hanging, "first");
    let mut second = stuck.device("second");
    let mut bystander = free.device("bystander");
    second.publish("t=0");
    let sql = |statement: &str| stuck.site.sql("postgres", statement);
    slow_down_creation(&stuck.site);

    // A node holds the tenant's lock between its statements only after its commit has met conflicts. To cause those,
    // another connection holds the lock first.
    let hold = "DO $$BEGIN PERFORM FROM usage FOR NO KEY UPDATE; PERFORM pg_sleep(60);
                EXCEPTION WHEN query_canceled THEN END$$";
    let holder = "FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
    std::thread::scope(|scope| {
        scope.spawn(|| sql(hold));
        eventually("the lock is held", || !sql(&format!("SELECT '' {holder}")).is_empty());
        first.send(create("/ps", "<slow>;ct=0"));
        let cancel = format!(
            "SELECT pg_cancel_backend(pid)::text {holder} AND EXISTS (SELECT FROM pg_locks WHERE NOT granted)"
        );
        eventually("the first node waits for it", || !sql(&cancel).is_empty());
    });
    eventually("the first node holds the tenant's lock", || !sql(SLOW_STATEMENT).is_empty());
    hanging.broker(|broker| broker.signal(Signal::SIGSTOP));
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| {
            eventually("the other node gets the lock", || second.ask(put("/ps/t", "1")).code() == "2.04")
        });
        while !waiting.is_finished() {
            bystander.publish("t=1");
        }
    });
    hanging.broker(|broker| broker.signal(Signal::SIGCONT));
    crate::directory::next(&mut first).has("5.03");
    second.ask(get("/ps/slow")).has("4.04");
}

#[test]
fn a_node_that_cannot_learn_of_a_revocation_hands_out_no_new_values_until_it_has() {
    let cluster = Cluster::new(1, "");
    let tenant = cluster.tenant();
    let (cut, proxy) = node_behind_proxy(&cluster.nodes[0], &cluster.nats.flag());
    let mut here = tenant.device("here");
    let [mut revoked, mut kept] = ["revoked", "kept"].map(|name| tenant.device_at(&cut, name));
    here.publish("t=0");
    for device in [&mut revoked, &mut kept] {
        device.ask(observe("/ps/t")).has("2.05");
    }
    proxy.set(ProxyMode::Reset);
    tenant.run("device revoke TENANT revoked --yes").ok();
    sleep_ms(2000);
    here.publish("t=secret");
    revoked.expect_quiet();
    proxy.set(ProxyMode::Forward);
    revoked.notified().has("4.01");
    assert_eq!(kept.notified().content(), "secret");
}

#[test]
fn a_broker_without_nats_does_not_take_over_from_nodes_that_are_connecting_again() {
    let cluster = Cluster::new(1, "");
    let tenant = cluster.tenant();
    let node = &cluster.nodes[0];
    let writers = "FROM pg_stat_activity WHERE application_name LIKE 'coapost writer%'";
    let writer_pid = node.sql("postgres", &format!("SELECT pid::text {writers}")).remove(0);
    let lone_broker = Process::start(&mut node.command("serve --listen 127.0.0.1:0"));
    eventually("it waits", || node.sql("postgres", &format!("SELECT '' {writers}")).len() == 2);
    node.sql("postgres", &format!("SELECT pg_terminate_backend({writer_pid})::text"));
    lone_broker.finish().fails(2, "another broker is running");
    tenant.device("a").publish("t=1");
}

#[test]
fn one_tenants_slow_commit_keeps_no_other_tenant_from_hearing_of_changes_without_nats() {
    let cluster = Cluster::new(1, "");
    let slow = cluster.tenant();
    let quiet = cluster.tenant();
    let elsewhere = Nats::new();
    let other_node = slow.site.add_node(&elsewhere.flag());
    let mut remover = slow.device("remover");
    let mut observer = quiet.device("observer");
    let mut publisher = quiet.device_at(&other_node, "publisher");
    remover.publish("big/0=1");
    observer.publish("t=0");
    observer.ask(observe("/ps/t")).has("2.05");
    let sql = |statement: &str| slow.site.sql("postgres", statement);
    // So many topics make the removal a heavy step, which may take long.
    sql("INSERT INTO topics (tenant_id, path, format, attributes, version, payload)
         SELECT tenant_id, 'big/' || n, 0, '', 1, '' FROM topics, generate_series(1, 2000) n WHERE path = 'big'");
    sql("UPDATE usage SET topics = (SELECT count(*) FROM topics WHERE tenant_id = usage.tenant_id)");
    sql("CREATE TABLE go ()");
    sql("CREATE FUNCTION wait() RETURNS trigger LANGUAGE plpgsql AS
         'BEGIN WHILE NOT EXISTS (TABLE go) LOOP PERFORM pg_sleep(0.05); END LOOP; RETURN old; END'");
    sql(
        "CREATE TRIGGER wait BEFORE DELETE ON topics FOR EACH ROW WHEN (old.path = 'big') EXECUTE FUNCTION wait()",
    );

    remover.send(delete("/ps/big").token(b"removal").non());
    eventually("the removal is under way", || !sql(SLOW_STATEMENT).is_empty());
    publisher.publish("t=1");
    assert_eq!(observer.notified().content(), "1");
    assert!(!sql(SLOW_STATEMENT).is_empty());
    sql("INSERT INTO go DEFAULT VALUES");
    remover.receive().has("2.02");
}
