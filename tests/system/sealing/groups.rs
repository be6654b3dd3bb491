//! A group's life, with an honest broker.

use std::fs;

use data_encoding::HEXLOWER;
use nix::sys::signal::Signal;

use super::Ward;
use crate::support::*;

#[test]
fn each_algorithm_carries_empty_small_and_large_values_with_their_format_and_sender() {
    for (alg, number) in [("", 10), ("--alg a128gcm", 1), ("--alg ChaCha20/Poly1305", 24)] {
        let ward = Ward::of(Tenant::open(), alg);
        for value in [vec![], noise(65_535, 1)] {
            let mut publisher = ward.start("p", "pub URL/ps/t -");
            publisher.write(&value);
            publisher.finish().ok();
            let read = ward.read("r", "t");
            assert_eq!((read.code, read.bytes), (Some(0), value));
        }
        ward.by("p", "pub URL/ps/t 72 --format json --group g").ok();
        let read = ward.by("r", "get URL/ps/t --group g --json").json();
        assert_eq!((&read["text"], &read["ct"], &read["sender"]), (&"72".into(), &50.into(), &"p".into()));
        assert_eq!(ward.by("r", "get URL/ps/t --json").json()["ct"], 16);
        assert_eq!(ward.by("r", "group export-key URL g --topic t").json()["alg"], number);
    }
}

#[test]
fn mistakes_are_named() {
    let ward = Ward::new();
    ward.tenant.enroll("new", "");
    ward.tenant.enroll("psk", "--psk");
    ward.read("new", "t").fails(2, "--owner CERT.pem");
    ward.by("new", "pub URL/ps/t 1 --group g --owner TENANT/owner/cert.pem")
        .fails(1, "has not added this identity");
    ward.read("psk", "t").fails(2, "needs a certificate");
    ward.by("r", "pub URL/ps/t 1 --group g").fails(1, "only a reader");
    ward.by("p", "get URL/ps/t --group g --owner TENANT/r/cert.pem").fails(1, "pinned to another owner");
    ward.by("owner", "get URL/ps/t --group g --owner TENANT/r/cert.pem").fails(1, "leave out --owner");
    ward.by("owner", "group add URL g --member TENANT/p/cert.pem").fails(2, "stop p from publishing");
    ward.by("owner", "group remove URL g --member TENANT/owner/cert.pem --yes").fails(1, "cannot be removed");
    ward.by("owner", "group add URL g --member TENANT/new/ca.pem").fails(2, "a CA's certificate");
    ward.by("new", "get URL/ps/t --group g --owner TENANT/owner/ca.pem").fails(2, "a CA's certificate");
    ward.shell("cat p/cert.pem r/cert.pem > both.pem");
    ward.by("owner", "group add URL g --member TENANT/both.pem").fails(2, "several devices");
    ward.by("p", "group rekey URL g").fails(1, "owns no group");
    ward.by("owner", "group create URL g").fails(1, "already has a group");
    ward.by("owner", "group create URL ../g").fails(2, "no group can be named so");
    ward.by("owner", "group remove URL g --member TENANT/new/cert.pem --yes").fails(1, "is no member");
    let mut publisher = ward.start("p", "pub URL/ps/t -");
    publisher.write(&noise(65_536, 1));
    publisher.finish().fails(1, "at most 65,535 bytes");
}

#[test]
fn a_removed_member_reads_nothing_new_and_what_it_signed_is_refused() {
    let mut ward = Ward::new();
    ward.publish("p", "by-p", "old");
    ward.publish("owner", "by-owner", "old");
    let stale = ward.held("$keys/g/p");
    assert_eq!(ward.read("r", "by-p").ok(), "old");
    ward.own("remove URL g --member TENANT/p/cert.pem");
    ward.publish("owner", "after", "new");

    // It is shown its old bundle, as if it had not been removed, and seals under the old key.
    let told = ward.held("$keys/g/p");
    ward.plant("$keys/g/p", &stale);
    ward.publish("p", "late", "forged");
    ward.read("p", "after").fails(1, "unknown key");
    for topic in ["by-p", "late"] {
        ward.read("r", topic).fails(1, "bad signature");
    }
    assert_eq!(["by-owner", "after"].map(|topic| ward.read("r", topic).ok()), ["old", "new"]);

    ward.plant("$keys/g/p", &told);
    ward.read("p", "after").fails(1, "unknown key");
    ward.by("p", "pub URL/ps/t 1 --group g").fails(1, "was removed");
}

#[test]
fn a_member_that_slept_through_rekeys_catches_up_and_a_new_one_gets_no_older_key() {
    let mut ward = Ward::new();
    for topic in ["first", "second"] {
        ward.publish("p", topic, topic);
        ward.own("rekey URL g");
    }
    ward.join("new", "");
    ward.publish("p", "third", "third");
    for topic in ["first", "second", "third"] {
        assert_eq!(ward.read("r", topic).ok(), topic);
    }
    ward.read("new", "second").fails(1, "unknown key");
    assert_eq!(ward.read("new", "third").ok(), "third");
}

#[test]
fn a_change_that_the_broker_refused_halfway_is_finished_by_the_next_command() {
    let mut ward = Ward::new();
    let open = allow("any", "all", "#") + &allow("any", "all", "$keys/#");
    ward.tenant.apply(&(open.clone() + &rule("deny", "any", "publish", "$keys/g/p")));
    ward.by("owner", "group remove URL g --member TENANT/r/cert.pem --yes")
        .fails(1, "run this command again");
    ward.tenant.apply(&open);
    ward.own("remove URL g --member TENANT/r/cert.pem");
    ward.publish("p", "t", "new");
    ward.read("r", "t").fails(1, "unknown key");
    assert_eq!(ward.read("owner", "t").ok(), "new");
}

#[test]
fn the_database_and_the_log_hold_no_plaintext_and_no_key() {
    let site = Site::running("--log-level trace");
    let mut ward = Ward::of(Tenant::on(&site), "");
    let sealed = ward.publish("p", "t", "confidential");
    let state: ciborium::Value =
        ciborium::from_reader(&fs::read(ward.state("owner").join("owner")).unwrap()[1..]).unwrap();
    let field = |map: &ciborium::Value, name: &str| {
        map.as_map().unwrap().iter().find(|(key, _)| key.as_text() == Some(name)).unwrap().1.clone()
    };
    let secret = field(&field(&state, "keys").as_array().unwrap()[0], "secret").into_bytes().unwrap();
    let exported = ward.by("p", "group export-key URL g --topic t").json();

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
    let mut ward = Ward::new();
    ward.tenant.enroll("a", "");
    ward.plant("$keys/g/a", b"in the way");
    for line in ["add URL g --member TENANT/a/cert.pem", "remove URL g --member TENANT/r/cert.pem"] {
        ward.by("owner", &format!("group {line} --yes")).fails(1, "cannot publish $keys/g/a,");
    }
    ward.publish("p", "t", "new");
    ward.read("r", "t").fails(1, "unknown key");
}

#[test]
fn an_outdated_copy_of_the_owner_is_refused_by_itself_or_else_by_the_members() {
    let mut ward = Ward::new();
    ward.shell("cp -a owner stale");
    let earlier = ward.held("$keys/g/owner");
    ward.join("q", "--publisher");
    ward.publish("p", "t", "1");
    let removal = "group remove URL g --member TENANT/r/cert.pem --yes";
    ward.by("stale", removal).fails(1, "use the newest copy");
    ward.plant("$keys/g/owner", &earlier);
    ward.by("stale", removal).ok();
    ward.by("p", "pub URL/ps/t 2 --group g").fails(1, "restored or copied");
}

#[test]
fn sub_keeps_a_value_whose_bundle_it_cannot_fetch_until_the_broker_is_back() {
    let site = Site::running("");
    let mut ward = Ward::of(Tenant::on(&site), "");
    ward.publish("p", "t", "one");
    let subscriber = ward.start("r", "sub URL/ps/t --count 2 --timeout 2s");
    subscriber.expect("one");
    subscriber.signal(Signal::SIGSTOP);
    ward.publish("p", "t", "two");
    site.crash();
    subscriber.signal(Signal::SIGCONT);
    site.start("");
    assert_eq!(subscriber.finish().ok(), "one\ntwo\n");
}
