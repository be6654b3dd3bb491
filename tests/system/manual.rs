//! Runs every `sh` block of the manual's pages, in order, beside a broker.

use std::fs;

use crate::support::*;

/// Each page goes on where the one before it has ended.
fn follow(pages: &[&str]) -> String {
    let site = Site::running("");
    for file in fs::read_dir(source("policies"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .chain([source("certs/profiles.cnf")])
    {
        site.write(file.strip_prefix(source("")).unwrap().to_str().unwrap(), fs::read(&file).unwrap());
    }
    let text: String = pages.iter().map(|page| fs::read_to_string(source(page)).unwrap()).collect();
    let script: String =
        text.split("```sh\n").skip(1).map(|block| block.split("```").next().unwrap()).collect();
    site.write(
        "page.sh",
        script.replace("coaps://localhost", &format!("coaps://localhost:{}", site.address().port())),
    );
    let path = format!("{}:{}", site.binary.parent().unwrap().display(), std::env::var("PATH").unwrap());
    run(site.program("bash").args(["-eux", "page.sh"]).env("PATH", path)).ok()
}

#[test]
fn the_readme_leads_to_a_published_value() {
    assert!(follow(&["README.md"]).ends_with("21.5"));
}

#[test]
fn the_operators_guide_leads_to_an_imported_fleet_a_tested_policy_and_a_revoked_device() {
    let printed = follow(&["docs/operations.md"]);
    for expected in [
        "imported 3 devices",
        "tests passed",
        "revoked device",
        "refused, as it should be",
        "restored 1 tenant",
    ] {
        assert!(printed.contains(expected), "{expected}: {printed}");
    }
}

#[test]
fn the_policy_page_edits_and_explains() {
    assert!(follow(&["docs/policy.md"]).contains("the nearest is rule"));
}

#[test]
fn the_profiles_for_an_own_ca_give_a_device_that_publishes() {
    assert!(follow(&["certs/README.md"]).ends_with("3.2"));
}

#[test]
fn the_sealing_page_leads_from_the_readme_to_an_opened_value_and_a_removal() {
    let printed = follow(&["README.md", "docs/sealing.md"]);
    assert!(printed.contains("72 bpm") && printed.contains("base_iv"), "{printed}");
}

#[test]
fn the_streams_page_leads_from_the_readme_to_a_replay() {
    let printed = follow(&["README.md", "docs/streams.md"]);
    assert_eq!(printed.matches("sensors/t1/temperature 22.5").count(), 3, "{printed}");
}
