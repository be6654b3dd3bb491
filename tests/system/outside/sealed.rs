//! The sealed formats as other libraries read and write them, and the example programs.

use nix::sys::signal::Signal;

use crate::{sealing::SealingGroup, support::*};

#[test]
fn a_script_on_other_libraries_opens_our_payloads_and_seals_some_that_we_open() {
    for alg in ["AES-CCM-16-64-128", "A128GCM", "ChaCha20/Poly1305"] {
        let mut group = SealingGroup::on(Tenant::open(), &format!("--alg {alg}"));
        group.run_as_owner("rekey URL g");
        let script = |group: &mut SealingGroup, verb: &str, who: &str, topic: &str, input: &[u8]| {
            let bundle = group.stored(&format!("$keys/g/{who}"));
            group.tenant.write("bundle", bundle);
            let mut command = group.tenant.site.program(built("python/bin/python"));
            command.current_dir(group.tenant.site.path(&group.tenant.name)).arg(source("interop/sealed.py"));
            let mut process =
                Process::start(command.args([verb, who, "owner/cert.pem", "g", "bundle", topic]));
            process.write(input);
            process.finish()
        };
        let ours = group.publish("p", "küche/t", "ours");
        let theirs = script(&mut group, "seal", "p", "küche/t", b"theirs").bytes;
        group.overwrite("küche/t", &theirs);
        assert_eq!(group.read("r", "küche/t").ok(), "theirs");
        assert_eq!(script(&mut group, "open", "r", "küche/t", &ours).ok(), "ours");
        assert_eq!(script(&mut group, "open", "r", "küche/u", &ours).code, Some(1));
    }
}

#[test]
fn the_sealed_example_publishes_and_subscribes() {
    let mut group = SealingGroup::new();
    let site = group.tenant.site.clone();
    let name = group.tenant.name.clone();
    let example = |who: &str, value: &[&str]| {
        let mut command = site.program(built("debug/examples/sealed"));
        command.current_dir(site.path(&name)).arg(format!("coaps://{}", site.address()));
        Process::start(command.args([who, "owner/cert.pem", "g", "t"]).args(value))
    };
    example("p", &["one"]).finish().ok();
    let subscriber = example("r", &[]);
    subscriber.expect("p: one");
    group.overwrite("t", b"junk");
    subscriber.expect("Malformed");
    group.publish("owner", "t", "two");
    subscriber.expect("owner: two");
}

#[test]
fn the_embedded_example_serves_its_preset_topics_and_keeps_values_between_runs() {
    let site = Site::new();
    for setpoint in ["24", "19"] {
        let broker = Process::start(site.program(built("debug/examples/embedded")).arg("."));
        broker.expect(&format!("greenhouse/setpoint is {{\\\"celsius\\\":{setpoint}}}"));
        let url =
            broker.stdout().split_whitespace().find(|word| word.starts_with("coaps://")).unwrap().to_owned();
        for (topic, value) in [("temperature", "21"), ("setpoint", r#"{"celsius":19}"#)] {
            run(site.command(&format!("pub {url}/ps/greenhouse/{topic} --identity panel")).arg(value)).ok();
        }
        broker.expect("greenhouse/temperature is 21");
        broker.signal(Signal::SIGINT);
        broker.finish().ok();
    }
}
