//! kcat and kafka-python, with their default settings.

mod cluster;

use std::{collections::BTreeSet, process::Command, sync::Arc};

use nix::sys::signal::Signal;

use crate::support::*;

/// Returns a tenant and its connected `device`. The tenant has the stream `log` for `s/#`, added with
/// `flags`, and the identity `backend` for the Kafka clients, which may not see `s/secret`.
fn fleet(site: &Arc<Site>, flags: &str) -> (Tenant, Device) {
    let tenant = Tenant::on(site);
    let backend = allow("role:backend", "replay", "s/# $streams/log/g")
        + &allow("role:backend", "publish create", "s/valve/#");
    tenant.apply_policy(
        &(allow("role:device", "all", "#") + &backend + &rule("deny", "role:backend", "all", "s/secret")),
    );
    tenant.add_stream(&format!("log s/# {flags}"));
    tenant.enroll("backend", "--role backend");
    let device = tenant.device("device");
    (tenant, device)
}

fn kcat(tenant: &Tenant, arguments: &str) -> Process {
    kcat_at(&tenant.site, tenant, arguments)
}

fn kcat_at(broker: &Site, tenant: &Tenant, arguments: &str) -> Process {
    let mut command = Command::new("kcat");
    command.current_dir(tenant.dial("backend").identity).args(["-b", &broker.kafka().to_string()]);
    for setting in [
        "security.protocol=SSL",
        "ssl.ca.location=ca.pem",
        "ssl.certificate.location=cert.pem",
        "ssl.key.location=key.pem",
    ] {
        command.args(["-X", setting]);
    }
    Process::start(command.args(shlex::split(arguments).unwrap()))
}

fn python(tenant: &Tenant, arguments: &str) -> Process {
    python_at(&tenant.site, tenant, arguments)
}

fn python_at(broker: &Site, tenant: &Tenant, arguments: &str) -> Process {
    let mut command = Command::new(built("python/bin/python"));
    command
        .arg("-B")
        .arg(source("interop/kafka_client.py"))
        .arg(format!("localhost:{}", broker.kafka().port()));
    Process::start(command.arg(tenant.dial("backend").identity).args(arguments.split(' ')))
}

fn finish_with_input(mut process: Process, lines: &str) -> Finished {
    process.write(lines.as_bytes());
    process.finish()
}

/// Returns the lag of each consumer group of the stream.
fn lag(tenant: &Tenant) -> Vec<String> {
    column(&tenant.run("stream list TENANT --json").json()[0]["groups"], "lag")
}

/// Returns how many partitions are assigned to a Python consumer.
fn assigned(consumer: &Process) -> usize {
    consumer
        .stdout()
        .lines()
        .rfind(|line| line.starts_with("places"))
        .map_or(0, |line| line.matches(':').count())
}

/// Returns the records that a consumer has printed, as `key=value`.
fn consumed(consumer: &Process) -> Vec<String> {
    consumer
        .stdout()
        .lines()
        .filter_map(|line| Some(line.strip_prefix("record ")?.split(' ').next()?.into()))
        .collect()
}

/// Returns one value for each of eight topics, as `topic=number`.
fn round(number: usize) -> BTreeSet<String> {
    (0..8).map(|topic| format!("s/{topic}={number}")).collect()
}

fn publish(device: &mut Device, values: &BTreeSet<String>) {
    for value in values {
        device.publish(value);
    }
}

#[test]
fn kcat_consumes_what_devices_publish_past_hidden_records_and_produces_commands() {
    let (tenant, mut device) = fleet(&Site::shared(), "");
    device.publish("s/secret=x s/1=a s/secret=x s/2=b s/secret=x");
    assert!(kcat(&tenant, "-L").finish().ok().contains("topic \"log\" with 1 partitions"));
    let all = kcat(&tenant, r"-C -t log -e -f '%o %k=%s %h\n'").finish();
    assert!(all.stderr.contains("at offset 5"), "{all:?}");
    assert_eq!(all.ok(), "1 s/1=a ct=42,device=device\n3 s/2=b ct=42,device=device\n");
    assert!(kcat(&tenant, "-C -t log -e -o 4").finish().stderr.contains("at offset 5"));
    assert_eq!(kcat(&tenant, "-Q -t log:0:1").finish().ok(), "log [0] offset 0\n");

    device.publish("s/valve/1=shut");
    device.ask(observe("/ps/s/valve/1")).has("2.05");
    for flags in
        ["", "-z gzip", "-z snappy", "-z lz4", "-z zstd", "-X enable.idempotence=true", "-X acks=0 -z gzip"]
    {
        let value = format!("{flags:.>200}");
        let done = finish_with_input(
            kcat(&tenant, &format!("-P -t log -K : -d msg {flags}")),
            &format!("s/valve/1:{value}\n"),
        );
        let codec = flags.split_once("-z ").map_or("uncompressed", |(_, codec)| codec);
        assert!(done.stderr.contains(&format!(", {codec})")), "{done:?}");
        assert_eq!((done.code, device.notified().content()), (Some(0), value));
    }
    finish_with_input(kcat(&tenant, "-P -t log -K :"), "s/1:forged\n").fails(1, "Topic authorization failed");
    finish_with_input(kcat(&tenant, "-P -t log -K : -X transactional.id=t"), "s/valve/1:x\n")
        .fails(1, "Transactional Id authorization failed");
}

#[test]
fn kcat_with_more_than_its_rate_allows_is_slowed_and_loses_nothing() {
    let (tenant, mut device) = fleet(&Site::shared(), "");
    tenant.run("tenant set TENANT --publish-rate 10").ok();
    tenant.wait_for_changes();
    let lines: String = (0..42).map(|number| format!("s/valve/1:{number}\n")).collect();
    let flags = "-X batch.num.messages=7 -X request.timeout.ms=300";
    finish_with_input(kcat(&tenant, &format!("-P -t log -K : {flags}")), &lines).ok();
    assert_eq!(summary(&device.records("/streams/log")), lines.trim().replace(':', "=").replace('\n', " "));
}

#[test]
fn kafka_python_consumes_past_hidden_records_seeks_by_time_and_produces_commands() {
    let (tenant, mut device) = fleet(&Site::shared(), "");
    device.publish("s/secret=x s/1=a s/secret=x");
    let consumer = python(&tenant, "consume log g");
    consumer.expect("record s/1=a ct:42 device:device\n");
    consumer.expect("places 0:3\n");
    sleep_ms(2);
    device.publish("s/secret=x");
    consumer.expect("places 0:4\n");
    let time = humantime::parse_rfc3339(device.records("/streams/log")[3].time.as_ref().unwrap()).unwrap();
    let time = time.duration_since(std::time::UNIX_EPOCH).unwrap().as_millis();
    assert_eq!(
        python(&tenant, &format!("offsets log 0 {time} {}", time + 1)).finish().ok(),
        "0 4 0 3 None\n"
    );

    device.ask(put("/ps/s/valve/1", "shut").uint(FORMAT, 0)).has("2.01");
    device.ask(observe("/ps/s/valve/1")).has("2.05");
    let codecs = ["", "gzip", "snappy", "lz4", "zstd"];
    let padding = ".".repeat(200);
    let records = codecs.map(|codec| format!("{codec}:s/valve/1={codec}{padding}")).join(" ");
    let printed = python(&tenant, &format!("produce log {records}")).finish().ok();
    assert_eq!(printed, "0:5\n0:6\n0:7\n0:8\n0:9\n");
    for codec in &codecs {
        assert_eq!(device.notified().content(), format!("{codec}{padding}"));
    }
    assert_eq!(python(&tenant, "produce log :s/1=forged").finish().ok(), "TopicAuthorizationFailedError\n");
    python(&tenant, "transact log").finish().fails(1, "TransactionalIdAuthorizationFailed");
    python(&tenant, "consume log other").finish().fails(1, "GroupAuthorizationFailed");
}

#[test]
fn kafka_pythons_partitioner_finds_the_partition_that_a_topic_is_kept_in() {
    let (tenant, _) = fleet(&Site::shared(), "--partitions 7");
    let records: Vec<String> = (1..=12).map(|length| format!(":s/valve/é{}=1", "x".repeat(length))).collect();
    let printed = python(&tenant, &format!("produce log {}", records.join(" "))).finish().ok();
    assert!(printed.lines().count() == 12 && !printed.contains(['-', 'E']), "{printed}");
}

#[test]
fn two_consumers_share_the_partitions_and_one_takes_over_when_the_other_leaves() {
    let (tenant, mut device) = fleet(&Site::shared(), "--partitions 4");
    let (other, mut stranger) = fleet(&Site::shared(), "--partitions 4");
    let stays = python(&tenant, "consume log g");
    let foreign = python(&other, "consume log g");
    eventually("one has all", || assigned(&stays) == 4 && assigned(&foreign) == 4);
    const UNKNOWN_MEMBER: i16 = 25;
    assert_eq!(kafka::KafkaConnection::connect(&tenant, "backend").commit("g", "log", 0), UNKNOWN_MEMBER);
    let leaves = kcat(&tenant, r"-G g -u -X auto.offset.reset=earliest -f 'record %k=%s\n' log");
    leaves.expect("assigned: log [");
    eventually("it has half", || assigned(&stays) == 2);
    publish(&mut device, &round(1));
    eventually("both have read", || consumed(&stays).len() + consumed(&leaves).len() == 8);
    let theirs = consumed(&leaves);
    assert!(!theirs.is_empty() && theirs.len() < 8);

    leaves.signal(Signal::SIGTERM);
    leaves.finish().ok();
    publish(&mut device, &round(2));
    eventually("it has taken over", || assigned(&stays) == 4 && lag(&tenant) == ["0"]);
    let mut all = [consumed(&stays), theirs].concat();
    all.sort();
    assert_eq!(all, Vec::from_iter(&round(1) | &round(2)));
    stranger.publish("s/own=1");
    foreign.expect("s/own=1");
    assert_eq!((consumed(&foreign).len(), assigned(&foreign)), (1, 4));
}

#[test]
fn after_a_crash_of_the_broker_a_group_resumes_with_nothing_missing() {
    let (tenant, mut device) = fleet(&Site::running("KAFKA"), "--partitions 2");
    let survivor = python(&tenant, "consume log g");
    publish(&mut device, &round(1));
    eventually("it has committed", || lag(&tenant) == ["0"]);
    survivor.signal(Signal::SIGSTOP);
    publish(&mut device, &round(2));
    tenant.site.crash();
    tenant.site.start("KAFKA");
    let mut device = tenant.dial("device").connect();
    publish(&mut device, &round(3));
    survivor.signal(Signal::SIGCONT);
    eventually("it has caught up", || lag(&tenant) == ["0"]);
    assert_eq!(BTreeSet::from_iter(consumed(&survivor)), &(&round(1) | &round(2)) | &round(3));
    survivor.signal(Signal::SIGTERM);
    survivor.finish().ok();

    publish(&mut device, &round(4));
    tenant.site.crash();
    tenant.site.start("KAFKA");
    let printed = kcat(&tenant, r"-G g -e -f '%k=%s\n' log").finish().ok();
    assert_eq!((printed.lines().count(), printed.lines().map(String::from).collect()), (8, round(4)));
}
