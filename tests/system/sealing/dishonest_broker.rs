//! A broker that moves, alters, replays and rolls back.

use super::{Ward, flipped};
use crate::support::*;

#[test]
fn moved_altered_and_made_up_payloads_do_not_open() {
    let mut ward = Ward::new();
    let sealed = ward.publish("p", "a/b", "secret");
    ward.own("create URL other");
    ward.by("owner", "pub URL/ps/a/b secret --group other").ok();
    let foreign = ward.held("a/b");
    for (topic, bytes, why) in [
        ("a/c", &sealed, "not authentic"),
        ("ab", &sealed, "not authentic"),
        ("a/b", &flipped(&sealed), "bad signature"),
        ("a/b", &foreign, "unknown key"),
        ("a/b", &b"secret".to_vec(), "malformed"),
    ] {
        ward.plant(topic, bytes);
        let read = ward.read("r", topic);
        assert_eq!(read.stdout, "");
        read.fails(1, why);
    }
    ward.plant("a/b", &sealed);
    assert_eq!(ward.read("r", "a/b").ok(), "secret");
}

#[test]
fn get_repeats_only_the_last_object_and_older_ones_need_the_replay_flag() {
    let mut ward = Ward::new();
    let skipped = ward.publish("p", "t", "0");
    let first = ward.publish("p", "t", "1");
    assert_eq!([ward.read("r", "t").ok(), ward.read("r", "t").ok()], ["1", "1"]);
    let second = ward.publish("owner", "t", "2");
    assert_eq!(ward.read("r", "t").ok(), "2");
    for (bytes, text) in [(skipped, "0"), (first, "1")] {
        ward.plant("t", &bytes);
        ward.read("r", "t").fails(1, "replay");
        assert_eq!(ward.by("r", "get URL/ps/t --group g --replay").ok(), text);
    }
    ward.plant("t", &second);
    assert_eq!(ward.read("r", "t").ok(), "2");
}

#[test]
fn sub_delivers_each_object_once_across_runs_and_outlives_bad_ones_and_a_rekey() {
    let mut ward = Ward::new();
    let first = ward.publish("p", "t", "one");
    let subscriber = ward.start("r", "sub URL/ps/t --count 2");
    subscriber.expect("one");
    for (bytes, why) in [(&b"junk"[..], "malformed"), (&first, "replay"), (&flipped(&first), "bad signature")]
    {
        ward.plant("t", bytes);
        subscriber.expect(why);
    }
    ward.own("rekey URL g");
    ward.publish("p", "t", "two");
    assert_eq!(subscriber.finish().ok(), "one\ntwo\n");

    let subscriber = ward.start("r", "sub URL/ps/t --count 1");
    subscriber.expect("replay");
    ward.publish("p", "t", "three");
    assert_eq!(subscriber.finish().ok(), "three\n");
}

#[test]
fn bundles_that_are_old_altered_or_meant_for_others_stop_both_sealing_and_opening() {
    let mut ward = Ward::new();
    let old = ward.held("$keys/g/p");
    ward.own("rekey URL g");
    let value = ward.publish("p", "t", "1");
    let current = ward.held("$keys/g/p");
    let mut bundle_of = |who: &str, group: &str| {
        ward.by(who, &format!("group create URL {group}")).ok();
        ward.by(who, &format!("group add URL {group} --member TENANT/p/cert.pem --publisher")).ok();
        ward.held(&format!("$keys/{group}/p"))
    };
    let other_group = bundle_of("owner", "h");
    let other_signer = bundle_of("liar", "g");
    std::fs::remove_dir_all(ward.state("owner")).unwrap();
    ward.own("create URL g");
    ward.own("add URL g --member TENANT/p/cert.pem --publisher");
    for (bytes, why) in [
        (ward.held("$keys/g/p"), "another group of this name"),
        (old, "has seen the newer"),
        (flipped(&current), "bad signature"),
        (other_signer, "bad signature"),
        (other_group, "for another group"),
        (ward.held("$keys/g/r"), "for another member"),
        (value.clone(), "malformed"),
    ] {
        ward.plant("$keys/g/p", &bytes);
        ward.by("p", "pub URL/ps/t 2 --group g").fails(1, why);
        ward.read("p", "t").fails(1, why);
        assert_eq!(ward.held("t"), value);
    }
    ward.liar.ask(delete("/ps/$keys/g/p")).has("2.02");
    ward.by("p", "pub URL/ps/t 2 --group g").fails(1, "cannot get the bundle");
    ward.plant("$keys/g/p", &current);
    assert_eq!(ward.read("p", "t").ok(), "1");
}
