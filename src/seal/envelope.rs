//! The outside of a sealed payload: a tagged COSE_Encrypt0 (RFC 9052) with one countersignature (RFC 9338).

use ciborium::Value;
use minicbor::{Decoder, data::Type};
use ring::signature::{ECDSA_P256_SHA256_FIXED, UnparsedPublicKey};

use super::{cbor, cipher::Algorithm};
use crate::model::identity::PublicKey;

/// The content format of a sealed payload: `application/cose; cose-type="cose-encrypt0"`.
pub const FORMAT: u16 = 16;
/// The content format `application/oscore`.
pub const OSCORE_FORMAT: u16 = 10001;

/// The CBOR tag of a COSE_Encrypt0.
const TAG: u64 = 16;
// These are the labels of COSE header parameters.
const ALG: u8 = 1;
const CONTENT_TYPE: u8 = 3;
const KID: u8 = 4;
const PARTIAL_IV: u8 = 6;
const COUNTERSIGNATURE: u8 = 11;
/// The protected header `{alg: ES256}`.
pub(super) const ES256: &[u8] = &[0xa1, 0x01, 0x26];
/// The longest key id that is accepted. No other headers are allowed, so a publisher has little room to put unencrypted
/// data into an envelope.
const MAX_KID: usize = 32;

/// The parts of a sealed payload, borrowed from its bytes. The broker calls [`Self::parse`] to check the shape, and
/// [`Self::is_signed_by`] if the policy asks for that. Only a member can decrypt the ciphertext.
pub struct Envelope<'a> {
    /// The protected headers as they were sent, since it is those exact bytes that are authenticated.
    pub protected: &'a [u8],
    pub algorithm: Algorithm,
    /// The content format of the plaintext.
    pub format: Option<u16>,
    /// The id of the group key.
    pub kid: &'a [u8],
    /// The sender's sequence number, which is sent as the Partial IV.
    pub sequence: u64,
    /// The sender id, which is sent as the `kid` of the countersignature.
    pub sender: &'a [u8],
    pub signature: &'a [u8],
    pub ciphertext: &'a [u8],
}

impl<'a> Envelope<'a> {
    /// Checks the shape of a sealed payload, and verifies nothing. The error says what is wrong with it.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, &'static str> {
        let mut kid = None;
        let mut partial_iv = None;
        let mut countersignature = None;
        let outside = cbor::decode_all(bytes, |decoder| {
            cbor::expect_tag(decoder, TAG)?;
            cbor::enter_array(decoder, 3)?;
            let protected = decoder.bytes().ok()?;
            cbor::read_header_map(decoder, |label, decoder| {
                match label {
                    KID => kid = Some(decoder.bytes().ok()?),
                    PARTIAL_IV => partial_iv = Some(decoder.bytes().ok()?),
                    COUNTERSIGNATURE => countersignature = Some(read_countersignature(decoder)?),
                    _ => return None,
                }
                Some(())
            })?;
            Some((protected, decoder.bytes().ok()?))
        });
        let (protected, ciphertext) = outside.ok_or("not one tagged COSE_Encrypt0 whose unprotected headers are kid, Partial IV and an ES256 countersignature")?;
        let ProtectedHeaders { algorithm, format } = read_protected(protected)
            .ok_or("the protected headers are not a known alg and a content type")?;
        let kid = kid.filter(|kid| kid.len() <= MAX_KID).ok_or("no kid of at most 32 bytes")?;
        let partial_iv =
            partial_iv.filter(|number| matches!(number, [_] | [1..=255, ..]) && number.len() <= 5);
        let sequence = partial_iv
            .ok_or("no Partial IV of 1 to 5 bytes without leading zeros")?
            .iter()
            .fold(0, |sum, byte| sum << 8 | u64::from(*byte));
        let Countersignature { sender, signature } = countersignature.ok_or("no countersignature")?;
        if sender.len() > algorithm.nonce_len() - 6 || ciphertext.len() < algorithm.tag_len() {
            return Err("the sender id is too long, or the ciphertext too short");
        }
        Ok(Self { protected, algorithm, format, kid, sequence, sender, signature, ciphertext })
    }

    /// Whether the countersignature verifies under `key`.
    pub fn is_signed_by(&self, key: &PublicKey) -> bool {
        verifies(key, &to_countersign(self.protected, self.ciphertext), self.signature)
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let number = self.sequence.to_be_bytes();
        let partial_iv =
            number.get((self.sequence.leading_zeros() as usize / 8).min(7)..).unwrap_or_default();
        let countersignature = cbor::array([
            ES256.into(),
            cbor::header([(KID.into(), self.sender.into())]),
            self.signature.into(),
        ]);
        let unprotected =
            [(KID, self.kid.into()), (PARTIAL_IV, partial_iv.into()), (COUNTERSIGNATURE, countersignature)];
        let unprotected = cbor::header(unprotected.map(|(label, value)| (label.into(), value)));
        cbor::encode(&Value::Tag(
            TAG,
            cbor::array([self.protected.into(), unprotected, self.ciphertext.into()]).into(),
        ))
    }
}

/// Encodes the protected headers of a new envelope.
pub(super) fn protected(algorithm: Algorithm, format: u16) -> Vec<u8> {
    cbor::encode(&cbor::header([
        (ALG.into(), i8::from(algorithm).into()),
        (CONTENT_TYPE.into(), format.into()),
    ]))
}

/// The bytes that the countersignature covers: the structure of RFC 9338 3.3, with no external data.
pub(super) fn to_countersign(protected: &[u8], ciphertext: &[u8]) -> Vec<u8> {
    cbor::encode(&cbor::array([
        "CounterSignature".into(),
        protected.into(),
        ES256.into(),
        Value::Bytes(vec![]),
        ciphertext.into(),
    ]))
}

/// Whether `signature` is an ES256 signature of `message` under `key`.
pub(super) fn verifies(key: &PublicKey, message: &[u8], signature: &[u8]) -> bool {
    UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, key.0).verify(message, signature).is_ok()
}

struct ProtectedHeaders {
    algorithm: Algorithm,
    format: Option<u16>,
}

fn read_protected(bytes: &[u8]) -> Option<ProtectedHeaders> {
    let mut algorithm = None;
    let mut format = None;
    cbor::decode_all(bytes, |decoder| {
        cbor::read_header_map(decoder, |label, decoder| {
            match label {
                ALG => algorithm = Some(Algorithm::try_from(decoder.i8().ok()?).ok()?),
                // A content type may be the name of a media type. That is accepted, but gives no format number.
                CONTENT_TYPE if decoder.datatype().ok()? == Type::String => {
                    if decoder.str().ok()?.len() > 255 {
                        return None;
                    }
                }
                CONTENT_TYPE => format = Some(decoder.u16().ok()?),
                _ => return None,
            }
            Some(())
        })
    })?;
    Some(ProtectedHeaders { algorithm: algorithm?, format })
}

struct Countersignature<'a> {
    sender: &'a [u8],
    signature: &'a [u8],
}

/// Reads a COSE_Countersignature whose algorithm is ES256 and whose only other header is the sender id.
fn read_countersignature<'a>(decoder: &mut Decoder<'a>) -> Option<Countersignature<'a>> {
    let mut sender = None;
    cbor::enter_array(decoder, 3)?;
    cbor::expect_bytes(decoder, ES256)?;
    cbor::read_header_map(decoder, |label, decoder| {
        if label != KID {
            return None;
        }
        sender = Some(decoder.bytes().ok()?);
        Some(())
    })?;
    let signature = decoder.bytes().ok().filter(|signature| signature.len() == 64)?;
    Some(Countersignature { sender: sender?, signature })
}
