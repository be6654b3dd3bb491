//! A group's life, with an honest broker.

use std::fs;

use data_encoding::HEXLOWER;
use nix::sys::signal::Signal;

use super::SealingGroup;
use crate::support::*;

#[test]
fn each_algorithm_carries_empty_small_and_large_values_with_their_format_and_sender() {
    for (alg, number) in [("", 10), ("--alg a128gcm", 1), ("--alg ChaCha20/Poly1305", 24)] {
        let group = SealingGroup::on(Tenant::open(), alg);
        for value in [vec![], seeded_bytes(65_535, 1)] {
            let mut publisher = group.start("p", "pub URL/ps/t -");
            publisher.write(&value);
            publisher.finish().ok();
            let read = group.read("r", "t");
            assert_eq!((read.code, read.bytes), (Some(0), value));
        }
        group.run_as("p", "pub URL/ps/t 72 --format json --group g").ok();
        let read = group.run_as("r", "get URL/ps/t --group g --json").json();
        assert_eq!((&read["text"], &read["ct"], &read["sender"]), (&"72".into(), &50.into(), &"p".into()));
        assert_eq!(group.run_as("r", "get URL/ps/t --json").json()["ct"], 16);
        assert_eq!(group.run_as("r", "group export-key URL g --topic t").json()["alg"], number);
    }
}

#[test]
fn mistakes_are_named() {
    let group = SealingGroup::new();
    group.tenant.enroll("new", "");
    group.tenant.enroll("psk", "--psk");
    group.read("new", "t").fails(2, "--owner CERT.pem");
    group
        .run_as("new", "pub URL/ps/t 1 --group g --owner TENANT/owner/cert.pem")
        .fails(1, "has not added this identity");
    group.read("psk", "t").fails(2, "needs a certificate");
    group.run_as("r", "pub URL/ps/t 1 --group g").fails(1, "only a reader");
    group.run_as("p", "get URL/ps/t --group g --owner TENANT/r/cert.pem").fails(1, "pinned to another owner");
    group.run_as("owner", "get URL/ps/t --group g --owner TENANT/r/cert.pem").fails(1, "leave out --owner");
    group.run_as("owner", "group add URL g --member TENANT/p/cert.pem").fails(2, "stop p from publishing");
    group
        .run_as("owner", "group remove URL g --member TENANT/owner/cert.pem --yes")
        .fails(1, "cannot be removed");
    group.run_as("owner", "group add URL g --member TENANT/new/ca.pem").fails(2, "a CA's certificate");
    group.run_as("new", "get URL/ps/t --group g --owner TENANT/owner/ca.pem").fails(2, "a CA's certificate");
    group.shell("cat p/cert.pem r/cert.pem > both.pem");
    group.run_as("owner", "group add URL g --member TENANT/both.pem").fails(2, "several devices");
    group.run_as("p", "group rekey URL g").fails(1, "owns no group");
    group.run_as("owner", "group create URL g").fails(1, "already has a group");
    group.run_as("owner", "group create URL ../g").fails(2, "no group can be named so");
    group.run_as("owner", "group remove URL g --member TENANT/new/cert.pem --yes").fails(1, "is no member");
    let mut publisher = group.start("p", "pub URL/ps/t -");
    publisher.write(&seeded_bytes(65_536, 1));
    publisher.finish().fails(1, "at most 65,535 bytes");
}

#[test]
fn a_removed_member_reads_nothing_new_and_what_it_signed_is_refused() {
    let mut group = SealingGroup::new();
    group.publish("p", "by-p", "old");
    group.publish("owner", "by-owner", "old");
    let stale = group.stored("$keys/g/p");
    assert_eq!(group.read("r", "by-p").ok(), "old");
    group.run_as_owner("remove URL g --member TENANT/p/cert.pem");
    group.publish("owner", "after", "new");

    // The removed member is shown its old bundle, as if it had not been removed, and seals under the old key.
    let removal_bundle = group.stored("$keys/g/p");
    group.overwrite("$keys/g/p", &stale);
    group.publish("p", "late", "forged");
    group.read("p", "after").fails(1, "unknown key");
    for topic in ["by-p", "late"] {
        group.read("r", topic).fails(1, "bad signature");
    }
    assert_eq!(["by-owner", "after"].map(|topic| group.read("r", topic).ok()), ["old", "new"]);

    group.overwrite("$keys/g/p", &removal_bundle);
    group.read("p", "after").fails(1, "unknown key");
    group.run_as("p", "pub URL/ps/t 1 --group g").fails(1, "was removed");
}

#[test]
fn a_member_that_slept_through_rekeys_catches_up_and_a_new_one_gets_no_older_key() {
    let mut group = SealingGroup::new();
    for topic in ["first", "second"] {
        group.publish("p", topic, topic);
        group.run_as_owner("rekey URL g");
    }
    group.add_member("new", "");
    group.publish("p", "third", "third");
    for topic in ["first", "second", "third"] {
        assert_eq!(group.read("r", topic).ok(), topic);
    }
    group.read("new", "second").fails(1, "unknown key");
    assert_eq!(group.read("new", "third").ok(), "third");
}

#[test]
fn a_change_that_the_broker_refused_halfway_is_finished_by_the_next_command() {
    let mut group = SealingGroup::new();
    let open = allow("any", "all", "#") + &allow("any", "all", "$keys/#");
    group.tenant.apply_policy(&(open.clone() + &rule("deny", "any", "publish", "$keys/g/p")));
    group
        .run_as("owner", "group remove URL g --member TENANT/r/cert.pem --yes")
        .fails(1, "run this command again");
    group.tenant.apply_policy(&open);
    group.run_as_owner("remove URL g --member TENANT/r/cert.pem");
    group.publish("p", "t", "new");
    group.read("r", "t").fails(1, "unknown key");
    assert_eq!(group.read("owner", "t").ok(), "new");
}

#[test]
fn the_database_and_the_log_hold_no_plaintext_and_no_key() {
    let site = Site::running("--log-level trace");
    let mut group = SealingGroup::on(Tenant::on(&site), "");
    let sealed = group.publish("p", "t", "confidential");
    let state: ciborium::Value =
        ciborium::from_reader(&fs::read(group.state_directory("owner").join("owner")).unwrap()[1..]).unwrap();
    let field = |map: &ciborium::Value, name: &str| {
        map.as_map().unwrap().iter().find(|(key, _)| key.as_text() == Some(name)).unwrap().1.clone()
    };
    let secret = field(&field(&state, "keys").as_array().unwrap()[0], "secret").into_bytes().unwrap();
    let exported = group.run_as("p", "group export-key URL g --topic t").json();

    let tables = site.sql("postgres", "SELECT tablename::text FROM pg_tables WHERE schemaname = 'public'");
    let rows = tables
        .iter()
        .flat_map(|table| site.sql("postgres", &format!("SELECT whole::text FROM {table} whole")));
    let dump = rows.collect::<String>() + &site.log();
    assert!(dump.contains(&HEXLOWER.encode(&sealed)));
    for hidden in [
        "confidential",
        &HEXLOWER.encode(b"confidential"),
        &HEXLOWER.encode(&secret),
        exported["key"].as_str().unwrap(),
    ] {
        assert!(!dump.contains(hidden));
    }
}

#[test]
fn one_bundle_that_is_refused_does_not_keep_a_removal_from_the_publishers() {
    let mut group = SealingGroup::new();
    group.tenant.enroll("a", "");
    group.overwrite("$keys/g/a", b"in the way");
    for line in ["add URL g --member TENANT/a/cert.pem", "remove URL g --member TENANT/r/cert.pem"] {
        group.run_as("owner", &format!("group {line} --yes")).fails(1, "cannot publish $keys/g/a,");
    }
    group.publish("p", "t", "new");
    group.read("r", "t").fails(1, "unknown key");
}

#[test]
fn an_outdated_copy_of_the_owner_is_refused_by_itself_or_else_by_the_members() {
    let mut group = SealingGroup::new();
    group.shell("cp -a owner stale");
    let earlier = group.stored("$keys/g/owner");
    group.add_member("q", "--publisher");
    group.publish("p", "t", "1");
    let removal = "group remove URL g --member TENANT/r/cert.pem --yes";
    group.run_as("stale", removal).fails(1, "use the newest copy");
    group.overwrite("$keys/g/owner", &earlier);
    group.run_as("stale", removal).ok();
    group.run_as("p", "pub URL/ps/t 2 --group g").fails(1, "restored or copied");
}

#[test]
fn sub_keeps_a_value_whose_bundle_it_cannot_fetch_until_the_broker_is_back() {
    let site = Site::running("");
    let mut group = SealingGroup::on(Tenant::on(&site), "");
    group.publish("p", "t", "one");
    let subscriber = group.start("r", "sub URL/ps/t --count 2 --timeout 2s");
    subscriber.expect("one");
    subscriber.signal(Signal::SIGSTOP);
    group.publish("p", "t", "two");
    site.crash();
    subscriber.signal(Signal::SIGCONT);
    site.start("");
    assert_eq!(subscriber.finish().ok(), "one\ntwo\n");
}
