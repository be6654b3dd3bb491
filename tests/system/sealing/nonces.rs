//! No pair of a sender id and a Partial IV is ever sent twice.

use std::{collections::HashSet, fs};

use ciborium::Value;
use nix::sys::signal::Signal;

use super::Ward;
use crate::support::*;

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
fn not_by_commands_that_run_at_once_or_are_killed() {
    let mut ward = Ward::new();
    ward.tenant.run("tenant set TENANT --max-device-sessions 64").ok();
    let racing: Vec<Process> =
        (0..8).map(|number| ward.start("p", &format!("pub URL/ps/t{number} 1"))).collect();
    for publisher in racing {
        publisher.finish().ok();
    }
    for number in 8..24 {
        let publisher = ward.start("p", &format!("pub URL/ps/t{number} 1"));
        sleep_ms((number - 8) * 4);
        publisher.signal(Signal::SIGKILL);
    }
    ward.publish("p", "t24", "1");
    let answers = (0..25).map(|number| ward.liar.ask(get(&format!("/ps/t{number}"))));
    let nonces: Vec<_> =
        answers.filter(|answer| answer.code() == "2.05").map(|answer| nonce(&answer.0.payload)).collect();
    assert!(nonces.len() >= 9 && nonces[..8].iter().all(|(sender, _)| *sender == nonces[0].0));
    assert_eq!(nonces.iter().collect::<HashSet<_>>().len(), nonces.len());
}

#[test]
fn not_when_the_counter_is_lost_damaged_copied_or_restored() {
    let mut ward = Ward::new();
    let counter = ward.state("p").join("counter");
    let mut seen = HashSet::new();
    let mut check = |ward: &mut Ward, who: &str| {
        assert!(seen.insert(nonce(&ward.publish(who, "t", who))));
        assert_eq!(ward.read("r", "t").ok(), who);
    };
    check(&mut ward, "p");
    fs::remove_file(&counter).unwrap();
    check(&mut ward, "p");
    fs::write(&counter, "").unwrap();
    check(&mut ward, "p");
    ward.shell("cp -a p copy");
    for who in ["copy", "p", "copy"] {
        check(&mut ward, who);
    }
    for restore in ["rm -r p && cp -a saved p", "cp -a saved/. p/", "cp -a saved/groups/g/counter p/groups/g"]
    {
        ward.shell("rm -rf saved && cp -a p saved");
        check(&mut ward, "p");
        ward.shell(restore);
        check(&mut ward, "p");
    }
    fs::remove_dir_all(ward.state("p")).unwrap();
    ward.by("p", "group export-key URL g --topic t --owner TENANT/owner/cert.pem").ok();
    check(&mut ward, "p");
}
