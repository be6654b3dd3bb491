//! A member's bundle: all that it needs of its group, in a COSE_Sign1 by the owner.

use ciborium::Value;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteArray;
use zeroize::Zeroizing;

use super::{
    cbor,
    cipher::{Algorithm, additional_data, expand},
    envelope::{ES256, verifies},
    error::SealError,
    signer::{Certified, Signer, agree_ephemeral},
};
use crate::model::{
    identity::{PublicKey, Secret},
    path::{PathError, TopicPath},
};

/// `application/cose; cose-type="cose-sign1"`, the format of a bundle.
pub const BUNDLE_FORMAT: u16 = 18;

const TAG: u64 = 18;
/// Keeps a signature on anything else from passing for one on a bundle.
const KIND: &str = "coapost-v1 bundle";

pub type GroupId = ByteArray<16>;
/// The part of a sender id that the owner assigns.
pub type SenderPrefix = ByteArray<2>;

/// The field names are the format.
#[derive(Serialize, Deserialize)]
pub struct Bundle {
    kind: String,
    pub group: String,
    pub id: GroupId,
    pub version: u64,
    pub alg: Algorithm,
    pub member: Certified,
    /// `None` for a reader.
    pub sender: Option<SenderPrefix>,
    pub publishers: Vec<Publisher>,
    pub ephemeral: PublicKey,
    /// The member's [`GroupKey`]s, oldest first. None are left for one that was removed.
    #[serde(with = "serde_bytes")]
    wrapped: Vec<u8>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Publisher {
    pub sender: SenderPrefix,
    pub name: String,
    pub key: PublicKey,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct GroupKey {
    /// How many rekeys came before it.
    pub epoch: u64,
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
    pub fn new(
        header: &BundleHeader<'_>,
        member: &Certified,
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
        // With room enough, growing leaves no copy of a secret behind.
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

    pub fn sign(&self, owner: &Signer) -> anyhow::Result<Vec<u8>> {
        let mut payload = Vec::new();
        ciborium::into_writer(self, &mut payload)?;
        let signature = owner.sign(&to_sign(&payload))?;
        let sign1 = cbor::array([ES256.into(), cbor::header([]), payload.into(), signature.into()]);
        Ok(cbor::encode(&Value::Tag(TAG, sign1.into())))
    }

    /// Nothing of its content is read before its signature has verified.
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

    pub fn keys(&self, member: &Signer) -> Result<Vec<GroupKey>, SealError> {
        let key = self.wrapping_key(&member.agree(&self.ephemeral)?);
        let plaintext = self
            .alg
            .open(&key, &vec![0; self.alg.nonce_len()], &additional_data(&[]), &self.wrapped)
            .map(Zeroizing::new);
        let keys = plaintext.and_then(|plaintext| ciborium::from_reader(plaintext.as_slice()).ok());
        keys.ok_or_else(|| SealError::Bundle("its keys do not unwrap".into()))
    }

    /// It is used once, so the nonce can be zero.
    fn wrapping_key(&self, agreed: &Secret) -> Secret {
        let [id, ephemeral, member] = [&self.id[..], &self.ephemeral.0, &self.member.key.0].map(Value::from);
        expand(
            agreed,
            &cbor::encode(&cbor::array(["coapost-v1 wrap".into(), id, ephemeral, member])),
            self.alg.key_len(),
        )
    }
}

/// RFC 9052 4.4, with no external data.
pub fn to_sign(payload: &[u8]) -> Vec<u8> {
    cbor::encode(&cbor::array(["Signature1".into(), ES256.into(), Value::Bytes(vec![]), payload.into()]))
}

/// Where a member's bundle is kept.
pub fn bundle_topic(group: &str, member: &str) -> Result<TopicPath, PathError> {
    TopicPath::parse("$keys")?.child(group)?.child(member)
}
