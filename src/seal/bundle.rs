//! Bundles, in which a group's owner hands one member its keys and the list of publishers. A bundle is a COSE_Sign1
//! by the owner, and the keys in it are encrypted for that member, so the broker can hold it in a topic.

use ciborium::Value;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteArray;
use zeroize::Zeroizing;

use super::{
    cbor,
    cipher::{Algorithm, additional_data, expand},
    envelope::{ES256, verifies},
    error::SealError,
    signer::{PublicIdentity, Signer, agree_ephemeral},
};
use crate::model::{
    identity::{PublicKey, Secret},
    path::{PathError, TopicPath},
};

/// The content format of a bundle: `application/cose; cose-type="cose-sign1"`.
pub const BUNDLE_FORMAT: u16 = 18;

/// The CBOR tag of a COSE_Sign1.
const TAG: u64 = 18;
/// Every bundle holds this text, so that nothing else that the owner has signed can pass for a bundle.
const KIND: &str = "coapost-v1 bundle";

/// A random id, which tells apart groups that have the same name.
pub type GroupId = ByteArray<16>;
/// The first two bytes of a sender id, which the owner assigns to a publisher. The publisher picks the other four.
pub type SenderPrefix = ByteArray<2>;

/// The signed content of a bundle. The owner calls [`Self::new`] and [`Self::sign`], and the member calls
/// [`Self::verify`] and [`Self::keys`]. The field names are part of the format.
#[derive(Serialize, Deserialize)]
pub struct Bundle {
    kind: String,
    pub group: String,
    pub id: GroupId,
    pub version: u64,
    pub alg: Algorithm,
    pub member: PublicIdentity,
    /// The member's sender prefix, or `None` if it may only read.
    pub sender: Option<SenderPrefix>,
    pub publishers: Vec<Publisher>,
    /// The public half of the one-time key that the owner used to encrypt `wrapped`.
    pub ephemeral: PublicKey,
    /// The member's [`GroupKey`]s, oldest first and encrypted. The list is empty for a member that was removed.
    #[serde(with = "serde_bytes")]
    wrapped: Vec<u8>,
}

/// A member that may seal, with the key under which its signatures verify.
#[derive(Clone, Serialize, Deserialize)]
pub struct Publisher {
    pub sender: SenderPrefix,
    pub name: String,
    pub key: PublicKey,
}

/// One of a group's secrets, from which the key for each topic is derived. Each rekey adds one.
#[derive(Clone, Serialize, Deserialize)]
pub struct GroupKey {
    /// How many rekeys came before this key.
    pub epoch: u64,
    /// The key id, by which a sealed payload names this key in its COSE `kid` header.
    #[serde(with = "serde_bytes")]
    pub kid: Vec<u8>,
    pub secret: Secret,
}

/// What all bundles of one version share.
#[derive(Clone, Copy)]
pub struct BundleHeader<'a> {
    pub group: &'a str,
    pub id: GroupId,
    pub version: u64,
    pub alg: Algorithm,
}

impl Bundle {
    /// Makes the bundle for `member`, and encrypts `keys` so that only that member can read them.
    pub fn new(
        header: &BundleHeader<'_>,
        member: &PublicIdentity,
        sender: Option<SenderPrefix>,
        publishers: Vec<Publisher>,
        keys: &[GroupKey],
    ) -> Result<Self, SealError> {
        let BundleHeader { group, id, version, alg } = *header;
        let (ephemeral, agreed) = agree_ephemeral(&member.key)?;
        let mut bundle = Self {
            kind: KIND.into(),
            group: group.into(),
            id,
            version,
            alg,
            member: member.clone(),
            sender,
            publishers,
            ephemeral,
            wrapped: vec![],
        };
        // The buffer is large enough from the start, because growing would leave a copy of a secret in freed
        // memory.
        let mut plaintext = Zeroizing::new(Vec::with_capacity(128 * keys.len() + 8));
        ciborium::into_writer(keys, &mut *plaintext).map_err(anyhow::Error::from)?;
        bundle.wrapped = alg.seal(
            &bundle.wrapping_key(&agreed),
            &vec![0; alg.nonce_len()],
            &additional_data(&[]),
            &plaintext,
        )?;
        Ok(bundle)
    }

    /// Encodes the bundle as a tagged COSE_Sign1.
    pub fn sign(&self, owner: &Signer) -> anyhow::Result<Vec<u8>> {
        let mut payload = Vec::new();
        ciborium::into_writer(self, &mut payload)?;
        let signature = owner.sign(&to_sign(&payload))?;
        let sign1 = cbor::array([ES256.into(), cbor::header([]), payload.into(), signature.into()]);
        Ok(cbor::encode(&Value::Tag(TAG, sign1.into())))
    }

    /// Verifies the owner's signature and then decodes the bundle. Nothing of the content is read before that.
    pub fn verify(bytes: &[u8], owner: &PublicKey) -> Result<Self, SealError> {
        let refuse = |reason: &str| SealError::Bundle(reason.into());
        let signed = cbor::decode_all(bytes, |decoder| {
            cbor::expect_tag(decoder, TAG)?;
            cbor::enter_array(decoder, 4)?;
            cbor::expect_bytes(decoder, ES256)?;
            // No unprotected header is allowed.
            cbor::read_header_map(decoder, |_, _| None)?;
            Some((decoder.bytes().ok()?, decoder.bytes().ok()?))
        });
        let (payload, signature) = signed.ok_or_else(|| refuse("it is malformed"))?;
        if !verifies(owner, &to_sign(payload), signature) {
            return Err(refuse("bad signature: it was altered, or not signed by the owner"));
        }
        let bundle = ciborium::from_reader(payload).ok().filter(|bundle: &Self| bundle.kind == KIND);
        bundle.ok_or_else(|| refuse("the owner signed it, but it is no bundle that this version knows"))
    }

    /// Decrypts the group's keys with the member's private key.
    pub fn keys(&self, member: &Signer) -> Result<Vec<GroupKey>, SealError> {
        let key = self.wrapping_key(&member.agree(&self.ephemeral)?);
        let plaintext = self
            .alg
            .open(&key, &vec![0; self.alg.nonce_len()], &additional_data(&[]), &self.wrapped)
            .map(Zeroizing::new);
        let keys = plaintext.and_then(|plaintext| ciborium::from_reader(plaintext.as_slice()).ok());
        keys.ok_or_else(|| SealError::Bundle("its keys do not unwrap".into()))
    }

    /// Derives the key for `wrapped` from the ECDH secret. That key encrypts only once, so its nonce can be zero.
    fn wrapping_key(&self, agreed: &Secret) -> Secret {
        let [id, ephemeral, member] = [&self.id[..], &self.ephemeral.0, &self.member.key.0].map(Value::from);
        expand(
            agreed,
            &cbor::encode(&cbor::array(["coapost-v1 wrap".into(), id, ephemeral, member])),
            self.alg.key_len(),
        )
    }
}

/// The bytes that the signature covers: the Sig_structure of RFC 9052 4.4, with no external data.
pub fn to_sign(payload: &[u8]) -> Vec<u8> {
    cbor::encode(&cbor::array(["Signature1".into(), ES256.into(), Value::Bytes(vec![]), payload.into()]))
}

/// The topic that holds a member's bundle: `$keys/GROUP/MEMBER`.
pub fn bundle_topic(group: &str, member: &str) -> Result<TopicPath, PathError> {
    TopicPath::parse("$keys")?.child(group)?.child(member)
}
