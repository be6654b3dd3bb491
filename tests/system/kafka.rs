//! The Kafka listener, tested with requests that are written byte by byte. `outside::kafka` has the real
//! clients.

use std::io::Write;

use crate::support::{kafka::*, *};

// Kafka's error codes.
const OFFSET_OUT_OF_RANGE: i16 = 1;
const CORRUPT_MESSAGE: i16 = 2;
const UNKNOWN_TOPIC: i16 = 3;
const REQUEST_TIMED_OUT: i16 = 7;
const TOO_LARGE: i16 = 10;
const NOT_AUTHORIZED: i16 = 29;
const POLICY_VIOLATION: i16 = 44;
const OUT_OF_ORDER_SEQUENCE: i16 = 45;
const INVALID_PRODUCER_EPOCH: i16 = 47;
const TRANSACTION_NOT_AUTHORIZED: i16 = 53;
const STORAGE_ERROR: i16 = 56;
const UNSUPPORTED_COMPRESSION: i16 = 76;
const INVALID_RECORD: i16 = 87;

/// Returns a tenant with the stream `log` for `s/#`, and the device `a` connected over both CoAP and Kafka.
fn tenant(site: &std::sync::Arc<Site>) -> (Tenant, Device, KafkaConnection) {
    let tenant = Tenant::on(site);
    tenant.add_stream("log s/#");
    let device = tenant.device("a");
    let connection = KafkaConnection::connect(&tenant, "a");
    (tenant, device, connection)
}

fn contains_text(bytes: &[u8], text: &str) -> bool {
    bytes.windows(text.len()).any(|part| part == text.as_bytes())
}

#[test]
fn a_produced_record_is_an_ordinary_publish() {
    let (_tenant, mut device, mut connection) = tenant(&Site::shared());
    device.ask(put("/ps/s/t", "0").uint(FORMAT, 50)).has("2.01");
    device.ask(observe("/ps/s/t")).has("2.05");
    let mut typed = batch("s/t=1 s/t=2 s/new/deep=3 s/typed=4");
    typed.records[3].format = Some("110");
    assert_eq!(connection.produce("log", &typed.bytes()).offset, 1);
    assert_eq!([device.notified().content(), device.notified().content()], ["1", "2"]);
    let kept = device.records("/streams/log?from=1");
    assert_eq!(kept.iter().map(|record| record.ct).collect::<Vec<_>>(), [50, 50, 42, 110]);

    // A record's key decides its topic. If the stream does not match that topic, the record gets no offset.
    let outside = connection.produce("log", &batch("elsewhere=5").bytes());
    assert_eq!(
        (outside.code, outside.offset, device.ask(get("/ps/elsewhere")).content()),
        (0, -1, "5".into())
    );
    assert_eq!(connection.produce("missing", &batch("s/t=6").bytes()).code, UNKNOWN_TOPIC);
}

#[test]
fn a_batch_with_one_bad_record_gets_the_fitting_code_and_changes_nothing() {
    let (tenant, mut device, mut connection) = tenant(&Site::shared());
    device.ask(put("/ps/s/json", "{}").uint(FORMAT, 50)).has("2.01");
    let rules = allow("any", "all", "s/#")
        + &rule("deny", "any", "publish", "s/shut")
        + &rule("deny", "any", "create", "s/fixed");
    tenant.apply_policy(&(rules + "[[sealed]]\ntopics = 's/sealed'"));
    tenant.run("tenant set TENANT --max-payload 100 --max-topics 4").ok();
    tenant.wait_for_changes();
    let long = "x".repeat(101);
    for (key, value, format, code, message) in [
        (Some("s/shut"), "", None, NOT_AUTHORIZED, "publish"),
        (Some("s/fixed"), "", None, NOT_AUTHORIZED, "create"),
        (Some("s/sealed"), "plain", None, INVALID_RECORD, "sealed"),
        (Some("s/sealed"), "plain", Some("16"), INVALID_RECORD, "sealed"),
        (Some("s/json"), "", Some("0"), INVALID_RECORD, "format 50"),
        (Some("s/json"), "", Some("json"), INVALID_RECORD, "header ct"),
        (Some("s/json/below"), "", None, INVALID_RECORD, "no parent"),
        (Some("s/+"), "", None, INVALID_RECORD, "no topic"),
        (None, "", None, INVALID_RECORD, "key"),
        (Some("s/t"), &long, None, TOO_LARGE, "100 bytes"),
        (Some("s/a/b/c"), "", None, POLICY_VIOLATION, "quota"),
    ] {
        let mut sent = batch("s/good=1");
        sent.records.push(KafkaRecord { key: key.map(Into::into), value: value.into(), format });
        let answer = connection.produce("log", &sent.bytes());
        assert!(
            answer.code == code && answer.message.contains(message) && answer.message.contains("record 1"),
            "{key:?}: {answer:?}"
        );
    }
    assert_eq!(summary(&device.records("/streams/log")), "s/json={}");
    assert_eq!(summary(&device.records("/ps/#")), "s/json={}");
    eventually("the refusal is on record", || tenant.run("audit TENANT --denials").ok().contains("s/shut"));
}

#[test]
fn an_idempotent_batch_is_kept_once_also_across_a_crash_and_only_for_its_own_device() {
    let (tenant, _, mut connection) = tenant(&Site::running("KAFKA"));
    let idempotent = |values, producer| Batch { producer, ..batch(values) }.bytes();
    let first = idempotent("s/t=0 s/t=1", Producer { id: 7, epoch: 1, first_sequence: 0 });
    let second = idempotent("s/t=2", Producer { id: 7, epoch: 1, first_sequence: 2 });
    assert_eq!([&first, &second, &first].map(|sent| connection.produce("log", sent).offset), [0, 2, 0]);
    tenant.site.crash();
    tenant.site.start("KAFKA");
    let mut connection = KafkaConnection::connect(&tenant, "a");
    assert_eq!(connection.produce("log", &second).offset, 2);
    let out_of_sequence = [
        idempotent("s/t=x", Producer { id: 7, epoch: 1, first_sequence: 4 }),
        idempotent("s/t=x", Producer { id: 7, epoch: 0, first_sequence: 3 }),
        idempotent("s/t=x", Producer { id: 8, epoch: 0, first_sequence: 1 }),
    ];
    assert_eq!(
        out_of_sequence.map(|sent| connection.produce("log", &sent).code),
        [OUT_OF_ORDER_SEQUENCE, INVALID_PRODUCER_EPOCH, OUT_OF_ORDER_SEQUENCE]
    );
    let mut other = tenant.device("b");
    assert_eq!(KafkaConnection::connect(&tenant, "b").produce("log", &first).offset, 3);
    assert_eq!(summary(&other.records("/streams/log")), "s/t=0 s/t=1 s/t=2 s/t=0 s/t=1");
}

#[test]
fn a_batch_may_overdraw_the_rate_and_then_kafka_and_coap_wait_until_that_is_paid_off() {
    let (tenant, mut device, mut connection) = tenant(&Site::shared());
    tenant.run("tenant set TENANT --publish-rate 1").ok();
    tenant.wait_for_changes();
    let large = connection.produce("log", &batch(&["s/t=1"; 100].join(" ")).bytes());
    assert!(large.code == 0 && large.throttle > 0, "{large:?}");
    for connection in [&mut connection, &mut KafkaConnection::connect(&tenant, "a")] {
        assert!(connection.produce("log", &batch("s/t=2").bytes()).message.contains("publishes a second"));
    }
    device.ask(put("/ps/s/t", "2")).has("4.29");
    assert_eq!(device.records("/streams/log").len(), 100);
}

#[test]
fn a_fetch_waits_for_a_record_and_holds_only_what_may_be_replayed_when_it_is_answered() {
    let (tenant, mut device, mut connection) = tenant(&Site::shared());
    assert_eq!(
        connection.fetch("log", 0),
        Fetched { code: 0, high_watermark: 0, records: Default::default() }
    );
    assert_eq!(
        [
            connection.fetch("log", 1).code,
            connection.fetch("log", -1).code,
            connection.fetch("missing", 0).code
        ],
        [OFFSET_OUT_OF_RANGE, OFFSET_OUT_OF_RANGE, UNKNOWN_TOPIC]
    );
    // The fetch may wait for longer than the socket's timeout, so the test passes only if the publish wakes
    // it.
    connection.stream.get_ref().set_read_timeout(Some(TIMEOUT / 2)).unwrap();
    connection.send_fetch("log", 0, i32::MAX);
    sleep_ms(100);
    device.publish("s/t=first");
    assert!(contains_text(&connection.fetched("log").records, "first"));

    connection.send_fetch("log", 1, i32::MAX);
    tenant.apply_policy(&(allow("any", "all", "#") + &rule("deny", "any", "replay", "s/t")));
    tenant.wait_for_changes();
    device.publish("s/t=hidden");
    let Fetched { code, high_watermark, records } = connection.fetched("log");
    assert!((code, high_watermark, records.len()) == (0, 2, 61), "a batch with no record covers it");
    connection.send_fetch("log", 2, i32::MAX);
    tenant.apply_policy(&allow("any", "read", "#"));
    assert_eq!([connection.fetched("log").code, connection.fetch("missing", 0).code], [NOT_AUTHORIZED; 2]);
}

#[test]
fn only_an_enrolled_certificate_gets_in_and_losing_its_access_ends_the_connection() {
    let (tenant, _, _) = tenant(&Site::running("KAFKA"));
    let ca = std::fs::read(tenant.dial("a").identity.join("ca.pem")).unwrap();
    let stranger = pki::leaf("a").root();
    tenant.write("forged/cert.pem", stranger.pem());
    tenant.write("forged/key.pem", stranger.key.private_key_to_pem_pkcs8().unwrap());
    for (name, cause) in [("bare", "no_certificate"), ("forged", "unknown_ca")] {
        tenant.write(&format!("{name}/ca.pem"), &ca);
        assert!(!KafkaConnection::connect(&tenant, name).is_open());
        tenant.site.expect_log(&["handshake failed", cause]);
    }
    std::net::TcpStream::connect(tenant.site.kafka())
        .unwrap()
        .write_all(&[0, 0, 0, 10, 0, 18, 0, 0, 0, 0])
        .unwrap();
    tenant.site.expect_log(&["security.protocol=SSL"]);

    for (name, change) in [
        ("b", "device revoke TENANT b --yes"),
        ("c", "device remove TENANT c --yes"),
        ("d", "device rotate TENANT d --overlap 1s --out TENANT/next"),
        ("e", "tenant suspend TENANT"),
    ] {
        tenant.enroll(name, "");
        let mut idle = KafkaConnection::connect(&tenant, name);
        let mut waiting = KafkaConnection::connect(&tenant, name);
        assert!(idle.is_open() && waiting.is_open());
        waiting.send_fetch("log", 0, i32::MAX);
        tenant.run(change).ok();
        assert!(
            idle.receive().is_none()
                && waiting.receive().is_none()
                && !KafkaConnection::connect(&tenant, name).is_open(),
            "{change}"
        );
    }
    eventually("none is left", || {
        tenant.site.metric("kafka_connections") + tenant.site.metric("subscriptions") == 0
    });
}

#[test]
fn a_tenant_sees_only_its_own_streams() {
    let (_tenant, mut device, mut own) = tenant(&Site::shared());
    let other = Tenant::open();
    device.publish("s/t=secret");
    other.enroll("a", "");
    let mut connection = KafkaConnection::connect(&other, "a");
    let [mine, theirs] = [&mut own, &mut connection].map(|connection| {
        connection.send(METADATA, 1, &[0xff; 4]);
        connection.receive().unwrap()
    });
    assert!(
        contains_text(&mine, "log") && !contains_text(&theirs, "log") && contains_text(&theirs, "localhost")
    );
    assert_eq!(connection.fetch("log", 0).code, UNKNOWN_TOPIC);
}

#[test]
fn sizes_lengths_and_connections_are_bounded() {
    let (tenant, mut device, mut connection) = tenant(&Site::running("KAFKA"));
    let compressors: [fn(Vec<u8>) -> Vec<u8>; 4] = [
        |plain| {
            let mut encoder = flate2::write::GzEncoder::new(vec![], flate2::Compression::fast());
            encoder.write_all(&plain).and_then(|()| encoder.finish()).unwrap()
        },
        |plain| snap::raw::Encoder::new().compress_vec(&plain).unwrap(),
        |plain| {
            let mut encoder = lz4_flex::frame::FrameEncoder::new(vec![]);
            encoder.write_all(&plain).map(|()| encoder.finish().unwrap()).unwrap()
        },
        |plain| zstd::encode_all(&*plain, 1).unwrap(),
    ];
    for (attributes, compress) in (1..).zip(compressors) {
        let small = Batch { attributes, compress, ..batch("s/t=1") };
        let bomb = Batch { records: vec![KafkaRecord::new("s/t", vec![0; 200_000]); 43], ..small.clone() };
        let garbled = Batch { compress: |plain| plain, ..small.clone() };
        assert_eq!(
            [small, bomb, garbled].map(|sent| connection.produce("log", &sent.bytes()).code),
            [0, TOO_LARGE, INVALID_RECORD]
        );
    }
    let mut corrupt = batch("s/t=1").bytes();
    *corrupt.last_mut().unwrap() ^= 1;
    let flagged = |attributes| Batch { attributes, ..batch("s/t=1") }.bytes();
    let many = batch(&["s/t=1"; 10_001].join(" ")).bytes();
    let codes =
        [corrupt, flagged(5), flagged(0x10), many, vec![]].map(|sent| connection.produce("log", &sent).code);
    assert_eq!(
        codes,
        [CORRUPT_MESSAGE, UNSUPPORTED_COMPRESSION, TRANSACTION_NOT_AUTHORIZED, TOO_LARGE, INVALID_RECORD]
    );
    connection.send(API_VERSIONS, 99, &[]);
    assert_eq!(connection.receive().unwrap()[..2], [0, 35]);

    for (key, version, body) in [
        (METADATA, 1, &i32::MAX.to_be_bytes()[..]),
        (METADATA, 1, &[0, 0, 0, 1]),
        (CREATE_TOPICS, 0, &[]),
        (FETCH, 12, &[]),
    ] {
        let mut connection = KafkaConnection::connect(&tenant, "a");
        connection.send(key, version, body);
        assert!(connection.receive().is_none());
    }
    connection.stream.write_all(&i32::MAX.to_be_bytes()).unwrap();
    assert!(connection.receive().is_none());
    tenant.site.expect_log(&["closed a Kafka connection", "the limit is 4194304"]);

    eventually("none is left", || tenant.site.metric("kafka_connections") == 0);
    let open = || {
        Some(KafkaConnection::connect(&tenant, "a"))
            .and_then(|mut connection| connection.is_open().then_some(connection))
    };
    assert_eq!(std::iter::from_fn(open).take(200).collect::<Vec<_>>().len(), 128);
    assert_eq!(device.records("/streams/log").len(), 4);
}

#[test]
fn no_batch_overtakes_one_that_has_to_be_sent_again() {
    let (tenant, mut device, mut connection) = tenant(&Site::running("KAFKA"));
    let sql = |statement| tenant.site.sql("postgres", statement);
    sql("ALTER TABLE records ADD CONSTRAINT fails CHECK (payload <> 'open')");
    assert_eq!(
        ["s/v=open", "s/v=shut"].map(|sent| connection.produce("log", &batch(sent).bytes()).code),
        [STORAGE_ERROR, REQUEST_TIMED_OUT]
    );
    sql("ALTER TABLE records DROP CONSTRAINT fails");
    assert_eq!(
        ["s/v=open s/w=repacked", "s/v=shut"]
            .map(|sent| connection.produce("log", &batch(sent).bytes()).code),
        [0, 0]
    );
    assert_eq!(device.ask(get("/ps/s/v")).content(), "shut");
}

#[test]
fn what_one_request_adds_to_all_streams_is_bounded() {
    let (tenant, mut device, mut connection) = tenant(&Site::shared());
    tenant.run("tenant set TENANT --max-payload 16MiB").ok();
    for number in 0..9 {
        tenant.run(&format!("stream add TENANT more{number} s/#")).ok();
    }
    tenant.wait_for_changes();
    let large = Batch { records: vec![KafkaRecord::new("s/t", vec![0; 7 << 20])], ..batch("s/t=1") };
    for sent in [batch(&["s/t=1"; 5001].join(" ")), large] {
        let answer = connection.produce("log", &sent.bytes());
        assert!(answer.code == TOO_LARGE && answer.message.contains("all streams"), "{answer:?}");
    }
    assert!(
        device
            .upload(put("/ps/s/t", ""), &vec![0; 7 << 20], 1024)
            .has("4.03")
            .text()
            .contains("adds to streams")
    );
}

#[test]
fn a_device_that_only_announces_large_frames_holds_up_no_other() {
    let (tenant, mut device, mut connection) = tenant(&Site::shared());
    tenant.enroll("b", "");
    let announce = |_| {
        let mut idle = KafkaConnection::connect(&tenant, "b");
        assert!(idle.is_open() && idle.stream.write_all(&(4_u32 << 20).to_be_bytes()).is_ok());
        idle
    };
    let _held: Vec<_> = (0..20).map(announce).collect();
    connection.stream.get_ref().set_read_timeout(Some(TIMEOUT / 2)).unwrap();
    assert_eq!(connection.produce("log", &batch(&format!("s/t={}", ".".repeat(100_000))).bytes()).code, 0);
    device.upload(put("/ps/s/t", ""), &seeded_bytes(5000, 1), 1024).has("2.04");
}

#[test]
fn clients_are_sent_to_the_name_that_they_used_or_to_the_advertised_address() {
    for (flags, advertised) in [("", None), ("--kafka-advertise 127.0.0.2:19093", Some(("127.0.0.2", 19093)))]
    {
        let (tenant, _device, mut connection) = tenant(&Site::running(&format!("KAFKA {flags}")));
        let (host, port) = advertised.unwrap_or(("localhost", tenant.site.kafka().port()));
        let address = [text(host), i32::from(port).to_be_bytes().into()].concat();
        for (key, body) in [(METADATA, vec![0; 4]), (FIND_COORDINATOR, text("g"))] {
            connection.send(key, 0, &body);
            let answer = connection.receive().unwrap();
            assert!(answer.windows(address.len()).any(|part| part == address), "{key}: {answer:?}");
        }
    }
}

#[test]
fn a_fetch_waits_until_it_has_its_min_bytes() {
    let (_tenant, mut device, mut connection) = tenant(&Site::shared());
    device.publish("s/t=first");
    connection.send_fetch_with("log", 0, FetchWait { max_wait_ms: i32::MAX, min_bytes: 500 });
    sleep_ms(100);
    device.publish(&format!("s/t={:.>500}", "second"));
    let Fetched { high_watermark, records, .. } = connection.fetched("log");
    assert!(high_watermark == 2 && contains_text(&records, "first") && contains_text(&records, "second"));
}

#[test]
fn a_group_without_members_takes_a_commit_and_a_request_for_all_offsets_gives_it() {
    let (tenant, _device, mut connection) = tenant(&Site::shared());
    tenant.apply_policy(&allow("any", "all", "# $streams/log/g"));
    tenant.add_stream("other s/#");
    assert_eq!(
        (connection.produce("log", &batch("s/t=1").bytes()).code, connection.commit("g", "log", 1)),
        (0, 0)
    );
    connection.send(OFFSET_FETCH, 2, &[text("g"), vec![0xff; 4]].concat());
    // The response has one stream with partition 0 at offset 1, empty metadata and no errors.
    let expected =
        [&[0, 0, 0, 1], &text("log")[..], &[0, 0, 0, 1, 0, 0, 0, 0], &1_i64.to_be_bytes(), &[0; 6]];
    assert_eq!(connection.receive().unwrap(), expected.concat());
}
