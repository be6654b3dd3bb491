//! Tests of the codecs. The endpoint is tested through the node's simulator.

use proptest::{
    collection::vec,
    prelude::*,
    test_runner::{Config, RngSeed},
};

use super::*;

proptest! {
    #![proptest_config(Config { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn whatever_decodes_encodes_to_something_that_decodes_the_same(
        first in 0x40_u8..0x49,
        rest in vec(prop_oneof![any::<u8>(), 0_u8..4, Just(0xb1), Just(0xd0), Just(0xe0), Just(0xff)], 3..24),
    ) {
        if let Ok(message) = Message::decode(&[&[first][..], &rest].concat()) {
            prop_assert_eq!(Message::decode(&message.encode()).unwrap().encode(), message.encode());
        }
    }

    #[test]
    fn a_link_that_parses_prints_as_one_link_that_parses_the_same(text in r#"<[a/%>]{0,3}>([;,][a-c ]{0,2}(=("[a,;<>\\" ]{0,4}"?|[a1<>]{0,2}))?){0,4}"#) {
        for parsed in link::parse(text.as_bytes()).into_iter().flatten() {
            prop_assert_eq!(link::parse(parsed.to_string().as_bytes()), Ok(vec![parsed]));
        }
    }
}

#[test]
fn option_numbers_and_lengths_at_their_limits_do_not_overflow() {
    for tail in
        [&b"\xe0\xff\xff"[..], b"\xe0\xfe\xf2\xe0\xfe\xf2", b"\x0e\xff\xff", b"\xd0\xff\xdd\xff\xff", b"\xee"]
    {
        assert!(Message::decode(&[b"\x40\x01\0\0", tail].concat()).is_err(), "{tail:x?}");
    }
}

#[test]
fn an_observe_number_is_newer_within_half_the_range() {
    assert!(is_newer(1, 0) && is_newer(0, (1 << 24) - 1) && is_newer((1 << 23) - 1, 0));
    assert!(!is_newer(5, 5) && !is_newer(4, 5) && !is_newer(1 << 23, 0));
}
