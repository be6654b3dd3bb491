//! The steps of sealing against the RFCs' published vectors, and a group without a broker.

use data_encoding::{BASE64URL_NOPAD, HEXLOWER_PERMISSIVE};
use proptest::{
    prelude::*,
    test_runner::{Config, RngSeed},
};

use super::{
    cipher::{ContentKey, additional_data, expand},
    envelope::{Envelope, to_countersign, verifies},
    replay::{ReplayHistory, SenderPosition},
    signer::Signer,
    *,
};
use crate::{
    model::{
        identity::{PublicKey, Secret},
        path::TopicPath,
    },
    pki::IdentityDir,
};

const CONTENT: &[u8] = b"This is the content.";
const ALGORITHMS: [Algorithm; 3] = [Algorithm::Ccm, Algorithm::Gcm, Algorithm::ChaCha];
const GCM_CIPHERTEXT: &str = "60973A94BB2898009EE52ECFD9AB1DD25867374B162E2C03568B41F57C3CC16F9166250A";

fn hex(text: &str) -> Vec<u8> {
    HEXLOWER_PERMISSIVE.decode(text.as_bytes()).unwrap()
}

/// RFC 9052 C.4.1, and the COSE working group's examples for the other two.
#[test]
fn each_algorithm_gives_the_published_ciphertext() {
    for (algorithm, key, nonce, protected, ciphertext) in [
        (
            Algorithm::Ccm,
            "849B5786457C1491BE3A76DCEA6C4271",
            "89F52F65A1C580933B5261A78C",
            "A1010A",
            "5974E1B99A3A4CC09A659AA2E9E7FFF161D38CE71CB45CE460FFB569",
        ),
        (
            Algorithm::Gcm,
            "849B57219DAE48DE646D07DBB533566E",
            "02D1F7E6F26C43D4868D87CE",
            "A10101",
            GCM_CIPHERTEXT,
        ),
        (
            Algorithm::ChaCha,
            "0F1E2D3C4B5A69788796A5B4C3D2E1F01F2E3D4C5B6A798897A6B5C4D3E2F100",
            "5C3A9950BD2852F66E6C8D4F",
            "A1011818",
            "CA119C45926DA993D29B5D0CAC9A84228C7668D492A1B9D7E32020EF21372E74DEF431B9",
        ),
    ] {
        let key = Secret::new(hex(key));
        let nonce = hex(nonce);
        let aad = additional_data(&hex(protected));
        assert_eq!(algorithm.seal(&key, &nonce, &aad, CONTENT).unwrap(), hex(ciphertext), "{algorithm}");
        assert_eq!(algorithm.open(&key, &nonce, &aad, &hex(ciphertext)).unwrap(), CONTENT);
        for plaintext in [&b""[..], CONTENT] {
            let mut sealed = algorithm.seal(&key, &nonce, &aad, plaintext).unwrap();
            assert_eq!(algorithm.open(&key, &nonce, &aad, &sealed).unwrap(), plaintext);
            assert_eq!(algorithm.open(&key, &nonce, b"other", &sealed), None, "{algorithm}");
            *sealed.last_mut().unwrap() ^= 1;
            assert_eq!(algorithm.open(&key, &nonce, &aad, &sealed), None, "{algorithm}");
        }
    }
}

/// RFC 8613 C.1.1 for a sender id that is not empty, C.4 for the rest, and RFC 5869 A.3.
#[test]
fn nonces_and_derivation_match_oscore_and_hkdf() {
    let key = ContentKey {
        algorithm: Algorithm::Ccm,
        key: Secret::new(hex("f0910ed7295e6ad4b54fc793154302ff")),
        base_iv: Secret::new(hex("4622d4dd6d944168eefb54987c")),
    };
    assert_eq!(key.nonce(&[1], 0), hex("4722d4dd6d944169eefb54987c"));
    let sealed = key.algorithm.seal(
        &key.key,
        &key.nonce(&[], 20),
        &hex("8368456e63727970743040488501810a40411440"),
        &hex("01b3747631"),
    );
    assert_eq!(sealed.unwrap(), hex("612f1092f1776f1c1668b3825e"));
    assert_eq!(
        expand(&Secret::new(vec![0x0b; 22]), &[], 42).expose(),
        hex("8da4e775a563c18f715f802a063c5a31b8a11f5c5ee1879ec3454e5f3c738d2d9d201395faa4b61a96c8")
    );
}

/// RFC 9052 C.2.1, and the working group's countersigned COSE_Encrypt0.
#[test]
fn published_signatures_verify_over_the_structures_that_are_signed_here() {
    let coordinate = |text: &str| BASE64URL_NOPAD.decode(text.as_bytes()).unwrap();
    let point = [
        vec![4],
        coordinate("usWxHK2PmfnHKwXPS54m0kTcGJ90UiglWiGahtagnv8"),
        coordinate("IBOL-C3BttVivg-lSreASjpkttcsz-1rb7btKLv8EX4"),
    ];
    let key = PublicKey(point.concat().try_into().unwrap());
    for (message, signature) in [
        (
            bundle::to_sign(CONTENT),
            "8EB33E4CA31D1C465AB05AAC34CC6B23D58FEF5C083106C4D25A91AEF0B0117E2AF9A291AA32E14AB834DC56ED2A223444547E01F11D3B0916E5A4C345CACB36",
        ),
        (
            to_countersign(&hex("A10101"), &hex(GCM_CIPHERTEXT)),
            "FCA98ECAC80B5FEB3AC7C108B2B79110DE88867BC0426FC83C53CCD6789694EDC5FEE3C40DE8E7B44FE8AAD367E095C8FC31B79EE666DF9CF90906EB43756C73",
        ),
    ] {
        assert!(verifies(&key, &message, &hex(signature)));
        assert!(!verifies(&key, &message[1..], &hex(signature)));
    }
}

/// A group `g` whose identities all lie in one temporary directory.
struct TestGroup {
    directory: tempfile::TempDir,
    owner: Owner,
}

impl TestGroup {
    fn new(algorithm: Algorithm) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let owner = Owner::create(&identity(directory.path(), "owner"), "g", algorithm).unwrap();
        Self { directory, owner }
    }

    fn certified(&self, name: &str) -> PublicIdentity {
        Signer::read(&identity(self.directory.path(), name)).unwrap().public
    }

    /// Adds a member, and returns it with its bundle, which it has not accepted yet.
    fn add(&mut self, name: &str, role: MemberRole) -> (Member, Vec<u8>) {
        self.owner.add(&self.certified(name), role).unwrap();
        let member =
            Member::new(&identity(self.directory.path(), name), "g", Some(&self.certified("owner"))).unwrap();
        let topic = member.bundle_topic().unwrap();
        let mut deliveries = self.owner.commit().unwrap().map(Result::unwrap);
        (member, deliveries.find(|delivery| delivery.topic == topic).unwrap().bundle)
    }

    fn join(&mut self, name: &str, role: MemberRole) -> Member {
        let (member, bundle) = self.add(name, role);
        member.accept_bundle(&bundle).unwrap();
        member
    }
}

/// The directory of a self-signed identity, which is made at its first use.
fn identity(parent: &std::path::Path, name: &str) -> IdentityDir {
    let directory = parent.join(name);
    if std::fs::create_dir(&directory).is_ok() {
        let pair = crate::pki::KeyPair::authority(name, crate::util::time::Timestamp::now()).unwrap();
        std::fs::write(directory.join("cert.pem"), pair.certificate.to_pem().unwrap()).unwrap();
        std::fs::write(directory.join("key.pem"), pair.key.private_key_to_pem_pkcs8().unwrap()).unwrap();
    }
    IdentityDir(directory)
}

fn topic() -> TopicPath {
    TopicPath::parse("health/pulse").unwrap()
}

fn seal(member: &Member) -> Vec<u8> {
    member.seal(&member.sealing_lock()().unwrap(), &topic(), 0, CONTENT).unwrap()
}

/// Copies of `bytes` with each bit flipped, cut at each length, and with one byte too many.
fn damaged(bytes: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let flipped = (0..bytes.len() * 8).map(|bit| {
        let mut copy = bytes.to_vec();
        copy[bit / 8] ^= 1 << (bit % 8);
        copy
    });
    flipped.chain((0..bytes.len()).map(|length| bytes[..length].to_vec())).chain([[bytes, &[0]].concat()])
}

#[test]
fn no_damaged_payload_opens() {
    for algorithm in ALGORITHMS {
        let mut group = TestGroup::new(algorithm);
        let member = group.join("p", MemberRole::Publisher);
        let sealed = seal(&member);
        assert_eq!(member.open(&topic(), &sealed, Repeat::Any).unwrap().payload, CONTENT);
        for bytes in damaged(&sealed) {
            assert!(member.open(&topic(), &bytes, Repeat::Any).is_err(), "{algorithm}: {bytes:02x?}");
        }
    }
}

#[test]
fn no_damaged_bundle_is_taken() {
    let mut group = TestGroup::new(Algorithm::Ccm);
    let (member, bundle) = group.add("r", MemberRole::Reader);
    for bytes in damaged(&bundle).step_by(3) {
        assert!(matches!(member.accept_bundle(&bytes), Err(SealError::Bundle(_))));
    }
    member.accept_bundle(&bundle).unwrap();
}

#[test]
fn a_reader_holds_the_key_and_still_cannot_pose_as_a_publisher() {
    let mut group = TestGroup::new(Algorithm::Ccm);
    let publisher = group.join("p", MemberRole::Publisher);
    let reader = group.join("r", MemberRole::Reader);
    let genuine = seal(&publisher);
    let exported = reader.export(&topic()).unwrap();
    let genuine = Envelope::parse(&genuine).unwrap();
    let key = exported.key;
    let signer = Signer::read(&identity(group.directory.path(), "r")).unwrap();
    let forge = |sender: &[u8], signature: Option<&[u8]>| {
        let ciphertext = key
            .algorithm
            .seal(&key.key, &key.nonce(sender, 9), &additional_data(genuine.protected), b"forged")
            .unwrap();
        let own = signer.sign(&to_countersign(genuine.protected, &ciphertext)).unwrap();
        let forged = Envelope {
            sender,
            sequence: 9,
            signature: signature.unwrap_or(&own),
            ciphertext: &ciphertext,
            ..genuine
        };
        publisher.open(&topic(), &forged.encode(), Repeat::Never).err()
    };
    assert!(matches!(forge(&exported.sender, None), Some(SealError::UnknownSender)));
    assert!(matches!(forge(genuine.sender, None), Some(SealError::BadSignature)));
    assert!(matches!(forge(genuine.sender, Some(genuine.signature)), Some(SealError::BadSignature)));
}

/// What an identity directory holds has to open in every later version.
#[test]
fn state_files_keep_their_format() {
    fn names(value: &ciborium::Value, found: &mut std::collections::BTreeSet<String>) {
        if let Some(items) = value.as_array() {
            for item in items {
                names(item, found);
            }
        }
        for (key, item) in value.as_map().into_iter().flatten() {
            found.insert(key.as_text().unwrap().into());
            names(item, found);
        }
    }
    let mut group = TestGroup::new(Algorithm::Ccm);
    let member = group.join("owner", MemberRole::Publisher);
    member.open(&topic(), &seal(&member), Repeat::Never).unwrap();
    for (file, expected) in [
        (
            "owner",
            "alg announced epoch id key keys kid members owner pending removed secret sender senders_assigned since version",
        ),
        ("member", "alg ephemeral epoch id key keys kid name owner publishers removed secret sender version"),
        ("counter", "next stamp suffix"),
        ("seen-f618e49e3d2730578e833461346f7721b461de28d2ad00d13ea3e17d78caba80", "epoch sender sequence"),
    ] {
        let bytes = std::fs::read(group.directory.path().join("owner/groups/g").join(file)).unwrap();
        let mut found = Default::default();
        names(&ciborium::from_reader(&bytes[1..]).unwrap(), &mut found);
        assert_eq!((bytes[0], Vec::from_iter(found).join(" ")), (1, expected.into()));
    }
}

proptest! {
    #![proptest_config(Config { cases: 300, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn the_history_accepts_only_what_is_newer_than_all_from_its_sender(steps in prop::collection::vec((0..3u8, 0..3u64, 0..6u64, any::<bool>()), 0..40)) {
        let mut history = ReplayHistory::default();
        let mut accepted = Vec::new();
        for (sender, epoch, sequence, is_get) in steps {
            let is_new = accepted.iter().all(|&(other, position)| other != sender || position < (epoch, sequence));
            let is_repeat = is_get && accepted.last() == Some(&(sender, (epoch, sequence)));
            let outcome = history.accept(SenderPosition { sender: vec![0, sender], epoch, sequence }, if is_get { Repeat::Last } else { Repeat::Never });
            prop_assert_eq!(outcome.ok(), (is_new || is_repeat).then_some(is_new));
            accepted.extend(is_new.then_some((sender, (epoch, sequence))));
        }
    }
}
