//! Block-wise transfer (RFC 7959), in both directions.

use crate::support::*;

#[test]
fn a_large_value_goes_up_and_comes_down_in_any_block_size() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    for (size, length) in [(16, 100), (64, 4096), (1024, 100_000), (1024, 256 << 10)] {
        let path = format!("/ps/t{length}");
        let body = seeded_bytes(length, 1);
        let done = device.upload(put(&path, ""), &body, size).has("2.01");
        assert_eq!(done.number(BLOCK1), Some(block((length - 1) / size, false, size)));
        let first = device.ask(get(&path).uint(BLOCK2, block(0, false, size)));
        assert_eq!((first.0.payload.len(), first.number(SIZE2)), (size, Some(length as u32)));
        assert!(device.download_rest(first, &get(&path)) == body);
    }
}

#[test]
fn a_value_past_the_limit_is_4_13_with_size1() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    let announced = put("/ps/t", [0; 1024]).uint(BLOCK1, block(0, true, 1024)).uint(SIZE1, 1 << 20);
    for refusal in
        [device.ask(announced), device.upload(put("/ps/t", ""), &seeded_bytes((256 << 10) + 1, 1), 1024)]
    {
        assert_eq!(refusal.has("4.13").number(SIZE1), Some(256 << 10));
    }
    device.ask(get("/ps/t")).has("4.04");
}

#[test]
fn a_broken_upload_is_refused_and_publishes_nothing() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    let part = |number, more| put("/ps/t", [7; 16]).uint(BLOCK1, block(number, more, 16));
    device.ask(part(1, false)).has("4.08");
    device.ask(part(0, true)).has("2.31");
    device.ask(part(2, false)).has("4.08");
    device.ask(part(0, true).uint(FORMAT, 0)).has("2.31");
    device.ask(part(1, false).uint(FORMAT, 50)).has("4.08");
    device.ask(part(0, true).payload("short")).has("4.00");
    device.ask(put("/ps/t", "x").uint(BLOCK1, 7)).has("4.00");
    device.ask(get("/ps/t")).has("4.04");
}

#[test]
fn uploads_of_two_devices_and_to_two_topics_do_not_mix() {
    let tenant = Tenant::open();
    let mut devices = [tenant.device("a"), tenant.device("b")];
    for (number, code) in [(0, "2.31"), (1, "2.0")] {
        for (who, path, byte) in [(0, "/ps/x", b'1'), (1, "/ps/x", b'2'), (0, "/ps/y", b'3')] {
            assert!(
                devices[who]
                    .ask(put(path, [byte; 16]).uint(BLOCK1, block(number, number == 0, 16)))
                    .code()
                    .starts_with(code)
            );
        }
    }
    assert_eq!(
        ["/ps/x", "/ps/y"].map(|path| devices[0].ask(get(path)).content()),
        ["2".repeat(32), "3".repeat(32)]
    );
}

#[test]
fn later_blocks_of_a_notification_come_under_new_tokens_and_no_etag_covers_two_values() {
    let tenant = Tenant::open();
    tenant.apply_policy(&(allow("role:a", "all", "#") + &allow("role:b", "subscribe", "#")));
    let mut publisher = tenant.device("a");
    let mut observer = tenant.device("b");
    let bodies = [1, 2, 3].map(|seed| seeded_bytes(5000, seed));
    publisher.upload(put("/ps/t", ""), &bodies[0], 1024).has("2.01");
    observer.ask(get("/ps/t").uint(BLOCK2, block(1, false, 1024))).has("4.01");
    let mut first = observer.ask(observe("/ps/t")).has("2.05");
    for (body, newer) in bodies.iter().zip(&bodies[1..]) {
        publisher.upload(put("/ps/t", ""), newer, 1024).has("2.04");
        let etag = first.etag();
        assert!(observer.download_rest(first, &get("/ps/t")) == *body);
        first = observer.notified().has("2.05");
        assert_ne!(first.etag(), etag);
    }
    assert!(observer.download_rest(first, &get("/ps/t")) == bodies[2]);
    observer.ask(get("/ps/t")).has("4.01");
}

#[test]
fn a_block_past_the_end_is_refused() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    device.ask(put("/ps/t", [1; 32])).has("2.01");
    assert_eq!(
        device.ask(get("/ps/t").uint(BLOCK2, block(1, false, 16))).has("2.05").number(BLOCK2),
        Some(block(1, false, 16))
    );
    device.ask(get("/ps/t").uint(BLOCK2, block(2, false, 16))).has("4.02");
}

#[test]
fn what_only_the_first_block_says_holds_for_the_whole_upload() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a");
    let part = |number, more| put("/ps/t", [7; 16]).uint(BLOCK1, block(number, more, 16));
    for (first, code) in [
        (part(0, true).uint(MAX_AGE, 500), "2.01"),
        (part(0, true).option(IF_NONE_MATCH, []), "4.12"),
        (part(0, true).option(IF_MATCH, "other"), "4.12"),
    ] {
        device.ask(first).has("2.31");
        device.ask(part(1, false)).has(code);
    }
    assert!(device.ask(get("/ps/t")).number(MAX_AGE).is_some());
}
