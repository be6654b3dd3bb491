//! The released formats of a sealing group: its state files, its bundles and its sealed payloads.
//!
//! All fixtures belong to the group `g`, whose owner has the certificate [`CERTIFICATE`].

use std::{fs, path::PathBuf};

use serde::{Serialize, de::DeserializeOwned};
use tempfile::TempDir;

use super::{
    Algorithm, Member, Owner, PublicIdentity, Repeat, SealError,
    bundle::Bundle,
    envelope::Envelope,
    member::{Counter, MemberState},
    owner::OwnerState,
    replay::ReplayHistory,
    state::StateDir,
};
use crate::{
    model::path::TopicPath,
    pki::IdentityDir,
    util::released_format::{CERTIFICATE, PRIVATE_KEY, cbor, hex},
};

const OWNER: &str = include_str!("released_format/owner.hex");
const MEMBER: &str = include_str!("released_format/member.hex");
const COUNTER: &str = include_str!("released_format/counter.hex");
const SEEN: &str = include_str!("released_format/seen.hex");
/// The file with the replay window of the topic `a/b`.
const SEEN_FILE: &str = "seen-c14cddc033f64b9dea80ea675cf280a015e672516090a5626781153dc68fea11";

const CCM_BUNDLE: &str = include_str!("released_format/ccm_bundle.hex");
const CCM_ENVELOPE: &str = include_str!("released_format/ccm_envelope.hex");
const GCM_BUNDLE: &str = include_str!("released_format/gcm_bundle.hex");
const GCM_ENVELOPE: &str = include_str!("released_format/gcm_envelope.hex");
const CHACHA_BUNDLE: &str = include_str!("released_format/chacha_bundle.hex");
const CHACHA_ENVELOPE: &str = include_str!("released_format/chacha_envelope.hex");

#[test]
fn state_files_are_saved_as_they_were_loaded() {
    assert_round_trip::<OwnerState>(OWNER);
    assert_round_trip::<MemberState>(MEMBER);
    assert_round_trip::<Counter>(COUNTER);
    assert_round_trip::<ReplayHistory>(SEEN);
}

#[test]
fn an_owner_finds_its_group_in_a_released_state_file() {
    let identity = Identity::new();
    fs::write(identity.state_file("owner"), hex(OWNER)).unwrap();
    let owner = Owner::open(&identity.directory(), "g").unwrap();
    assert_eq!((owner.version(), owner.algorithm()), (5, Algorithm::ChaCha));
    assert_eq!(owner.members().collect::<Vec<_>>(), [("owner", true), ("reader", false)]);
}

#[test]
fn a_member_finds_its_keys_and_its_replay_window_in_released_state_files() {
    let identity = Identity::new();
    fs::write(identity.state_file("member"), hex(MEMBER)).unwrap();
    fs::write(identity.state_file(SEEN_FILE), hex(SEEN)).unwrap();
    let member = Member::new(&identity.directory(), "g", None).unwrap();
    assert!(matches!(member.open(&topic(), &hex(GCM_ENVELOPE), Repeat::Never), Err(SealError::Replay)));
    assert_eq!(member.open(&topic(), &hex(GCM_ENVELOPE), Repeat::Last).unwrap().payload, b"21.5");
}

#[test]
fn a_released_bundle_opens_a_released_payload_with_each_algorithm() {
    for (bundle, envelope) in
        [(CCM_BUNDLE, CCM_ENVELOPE), (GCM_BUNDLE, GCM_ENVELOPE), (CHACHA_BUNDLE, CHACHA_ENVELOPE)]
    {
        let (identity, envelope) = (Identity::new(), hex(envelope));
        let member = Member::new(&identity.directory(), "g", Some(&identity.certified())).unwrap();
        assert_eq!(member.bundle_topic().unwrap().as_str(), "$keys/g/owner");
        member.accept_bundle(&hex(bundle)).unwrap();
        let opened = member.open(&topic(), &envelope, Repeat::Never).unwrap();
        assert_eq!((&*opened.payload, opened.format, &*opened.sender), (&b"21.5"[..], Some(60), "owner"));
        assert_eq!(fs::read(identity.state_file(SEEN_FILE)).unwrap(), hex(SEEN));
        assert_eq!(Envelope::parse(&envelope).unwrap().encode(), envelope);
    }
}

#[test]
fn a_bundle_encodes_to_the_payload_that_was_signed() {
    let signed = hex(CCM_BUNDLE);
    let bundle = Bundle::verify(&signed, &Identity::new().certified().key).unwrap();
    // The payload follows 10 bytes of COSE headers, and is followed by a signature of 66 bytes.
    assert_eq!(cbor(&bundle), signed[10..signed.len() - 66]);
}

/// Checks that a state file that is loaded as a `T` is saved with the same bytes.
fn assert_round_trip<T: Serialize + DeserializeOwned>(fixture: &str) {
    let directory = tempfile::tempdir().unwrap();
    let state = StateDir(directory.path().into());
    fs::write(directory.path().join("released"), hex(fixture)).unwrap();
    state.save("saved", &state.load::<T>("released").unwrap().unwrap()).unwrap();
    assert_eq!(fs::read(directory.path().join("saved")).unwrap(), hex(fixture));
}

fn topic() -> TopicPath {
    TopicPath::parse("a/b").unwrap()
}

/// A temporary identity directory with the owner's certificate and key.
struct Identity(TempDir);

impl Identity {
    fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        fs::write(directory.path().join("cert.pem"), hex(CERTIFICATE)).unwrap();
        fs::write(directory.path().join("key.pem"), hex(PRIVATE_KEY)).unwrap();
        fs::create_dir_all(directory.path().join("groups/g")).unwrap();
        Self(directory)
    }

    fn directory(&self) -> IdentityDir {
        IdentityDir(self.0.path().into())
    }

    fn certified(&self) -> PublicIdentity {
        PublicIdentity::read(&self.0.path().join("cert.pem")).unwrap()
    }

    fn state_file(&self, name: &str) -> PathBuf {
        self.0.path().join("groups/g").join(name)
    }
}
