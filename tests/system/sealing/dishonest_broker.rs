//! Members notice when the broker moves, alters, replays or rolls back payloads and bundles.

use super::{SealingGroup, corrupted};
use crate::support::*;

#[test]
fn moved_altered_and_made_up_payloads_do_not_open() {
    let mut group = SealingGroup::new();
    let sealed = group.publish("p", "a/b", "secret");
    group.run_as_owner("create URL other");
    group.run_as("owner", "pub URL/ps/a/b secret --group other").ok();
    let foreign = group.stored("a/b");
    for (topic, bytes, reason) in [
        ("a/c", &sealed, "not authentic"),
        ("ab", &sealed, "not authentic"),
        ("a/b", &corrupted(&sealed), "bad signature"),
        ("a/b", &foreign, "unknown key"),
        ("a/b", &b"secret".to_vec(), "malformed"),
    ] {
        group.overwrite(topic, bytes);
        let read = group.read("r", topic);
        assert_eq!(read.stdout, "");
        read.fails(1, reason);
    }
    group.overwrite("a/b", &sealed);
    assert_eq!(group.read("r", "a/b").ok(), "secret");
}

#[test]
fn get_repeats_only_the_last_object_and_older_ones_need_the_replay_flag() {
    let mut group = SealingGroup::new();
    let skipped = group.publish("p", "t", "0");
    let first = group.publish("p", "t", "1");
    assert_eq!([group.read("r", "t").ok(), group.read("r", "t").ok()], ["1", "1"]);
    let second = group.publish("owner", "t", "2");
    assert_eq!(group.read("r", "t").ok(), "2");
    for (bytes, text) in [(skipped, "0"), (first, "1")] {
        group.overwrite("t", &bytes);
        group.read("r", "t").fails(1, "replay");
        assert_eq!(group.run_as("r", "get URL/ps/t --group g --replay").ok(), text);
    }
    group.overwrite("t", &second);
    assert_eq!(group.read("r", "t").ok(), "2");
}

#[test]
fn sub_delivers_each_object_once_across_runs_and_outlives_bad_ones_and_a_rekey() {
    let mut group = SealingGroup::new();
    let first = group.publish("p", "t", "one");
    let subscriber = group.start("r", "sub URL/ps/t --count 2");
    subscriber.expect("one");
    for (bytes, reason) in
        [(&b"junk"[..], "malformed"), (&first, "replay"), (&corrupted(&first), "bad signature")]
    {
        group.overwrite("t", bytes);
        subscriber.expect(reason);
    }
    group.run_as_owner("rekey URL g");
    group.publish("p", "t", "two");
    assert_eq!(subscriber.finish().ok(), "one\ntwo\n");

    let subscriber = group.start("r", "sub URL/ps/t --count 1");
    subscriber.expect("replay");
    group.publish("p", "t", "three");
    assert_eq!(subscriber.finish().ok(), "three\n");
}

#[test]
fn bundles_that_are_old_altered_or_meant_for_others_stop_both_sealing_and_opening() {
    let mut group = SealingGroup::new();
    let old = group.stored("$keys/g/p");
    group.run_as_owner("rekey URL g");
    let value = group.publish("p", "t", "1");
    let current = group.stored("$keys/g/p");
    let mut bundle_of = |who: &str, name: &str| {
        group.run_as(who, &format!("group create URL {name}")).ok();
        group.run_as(who, &format!("group add URL {name} --member TENANT/p/cert.pem --publisher")).ok();
        group.stored(&format!("$keys/{name}/p"))
    };
    let other_group = bundle_of("owner", "h");
    let other_signer = bundle_of("liar", "g");
    std::fs::remove_dir_all(group.state_directory("owner")).unwrap();
    group.run_as_owner("create URL g");
    group.run_as_owner("add URL g --member TENANT/p/cert.pem --publisher");
    for (bytes, reason) in [
        (group.stored("$keys/g/p"), "another group of this name"),
        (old, "has seen the newer"),
        (corrupted(&current), "bad signature"),
        (other_signer, "bad signature"),
        (other_group, "for another group"),
        (group.stored("$keys/g/r"), "for another member"),
        (value.clone(), "malformed"),
    ] {
        group.overwrite("$keys/g/p", &bytes);
        group.run_as("p", "pub URL/ps/t 2 --group g").fails(1, reason);
        group.read("p", "t").fails(1, reason);
        assert_eq!(group.stored("t"), value);
    }
    group.tamperer.ask(delete("/ps/$keys/g/p")).has("2.02");
    group.run_as("p", "pub URL/ps/t 2 --group g").fails(1, "cannot get the bundle");
    group.overwrite("$keys/g/p", &current);
    assert_eq!(group.read("p", "t").ok(), "1");
}
