//! The examples of a release work with today's library. `scripts/build-releases` compiles them against it.

use std::fs;

use nix::sys::signal::Signal;

use super::Release;
use crate::{sealing::SealingGroup, support::*};

#[test]
fn every_released_example_has_compiled() {
    for release in Release::all() {
        let names = |directory: &str| {
            let files = fs::read_dir(release.path(directory)).unwrap().map(|entry| entry.unwrap().path());
            files.map(|file| file.file_stem().unwrap().to_str().unwrap().to_owned()).collect()
        };
        release.expect_kept(&names("source/examples"), &names("examples"));
    }
}

#[test]
fn the_released_embedded_example_serves_its_preset_topic() {
    for release in Release::all() {
        let site = Site::new();
        let example = Process::start(site.program(release.path("examples/embedded")).arg("."));
        example.expect(r#"greenhouse/setpoint is {\"celsius\":24}"#);
        example.signal(Signal::SIGINT);
        example.finish().ok();
    }
}

#[test]
fn the_released_sealed_example_publishes_and_subscribes() {
    for release in Release::all() {
        let group = SealingGroup::new();
        let site = &group.tenant.site;
        let name = &group.tenant.name;
        let example = |member: &str| {
            let mut command = site.program(release.path("examples/sealed"));
            command.current_dir(site.path(name)).arg(format!("coaps://{}", site.address()));
            command.args([member, "owner/cert.pem", "g", "t"]);
            command
        };
        run(example("p").arg("one")).ok();
        Process::start(&mut example("r")).expect("p: one");
    }
}
