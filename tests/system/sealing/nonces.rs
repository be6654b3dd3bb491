//! No pair of a sender id and a Partial IV is ever sent twice.

use std::{collections::HashSet, fs};

use ciborium::Value;
use nix::sys::signal::Signal;

use super::SealingGroup;
use crate::support::*;

/// Returns the sender id and the Partial IV from the COSE headers of a sealed payload.
fn nonce(sealed: &[u8]) -> (Vec<u8>, Vec<u8>) {
    let label = |map: &Value, label: u8| {
        map.as_map().unwrap().iter().find(|(key, _)| *key == label.into()).unwrap().1.clone()
    };
    let object: Value = ciborium::from_reader(sealed).unwrap();
    let headers = &object.as_tag().unwrap().1.as_array().unwrap()[1];
    let sender = label(&label(headers, 11).as_array().unwrap()[1], 4);
    (sender.into_bytes().unwrap(), label(headers, 6).into_bytes().unwrap())
}

#[test]
fn commands_that_run_at_once_or_are_killed_repeat_no_nonce() {
    let mut group = SealingGroup::new();
    group.tenant.run("tenant set TENANT --max-device-sessions 64").ok();
    let racing: Vec<Process> =
        (0..8).map(|number| group.start("p", &format!("pub URL/ps/t{number} 1"))).collect();
    for publisher in racing {
        publisher.finish().ok();
    }
    for number in 8..24 {
        let publisher = group.start("p", &format!("pub URL/ps/t{number} 1"));
        sleep_ms((number - 8) * 4);
        publisher.signal(Signal::SIGKILL);
    }
    group.publish("p", "t24", "1");
    let answers = (0..25).map(|number| group.tamperer.ask(get(&format!("/ps/t{number}"))));
    let nonces: Vec<_> =
        answers.filter(|answer| answer.code() == "2.05").map(|answer| nonce(&answer.0.payload)).collect();
    assert!(nonces.len() >= 9 && nonces[..8].iter().all(|(sender, _)| *sender == nonces[0].0));
    assert_eq!(nonces.iter().collect::<HashSet<_>>().len(), nonces.len());
}

#[test]
fn a_counter_that_is_lost_damaged_copied_or_restored_repeats_no_nonce() {
    let mut group = SealingGroup::new();
    let counter = group.state_directory("p").join("counter");
    let mut seen = HashSet::new();
    let mut check = |group: &mut SealingGroup, who: &str| {
        assert!(seen.insert(nonce(&group.publish(who, "t", who))));
        assert_eq!(group.read("r", "t").ok(), who);
    };
    check(&mut group, "p");
    fs::remove_file(&counter).unwrap();
    check(&mut group, "p");
    fs::write(&counter, "").unwrap();
    check(&mut group, "p");
    group.shell("cp -a p copy");
    for who in ["copy", "p", "copy"] {
        check(&mut group, who);
    }
    for restore in ["rm -r p && cp -a saved p", "cp -a saved/. p/", "cp -a saved/groups/g/counter p/groups/g"]
    {
        group.shell("rm -rf saved && cp -a p saved");
        check(&mut group, "p");
        group.shell(restore);
        check(&mut group, "p");
    }
    fs::remove_dir_all(group.state_directory("p")).unwrap();
    group.run_as("p", "group export-key URL g --topic t --owner TENANT/owner/cert.pem").ok();
    check(&mut group, "p");
}
