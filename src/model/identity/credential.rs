//! What a device presents in its handshake, and the principal that the store finds for it.

use std::{fmt, sync::Arc};

use serde::{Deserialize, Serialize};
use zeroize::ZeroizeOnDrop;

use super::ids::{DeviceId, TenantId};
use crate::util::time::Timestamp;

/// What a device presented in its handshake. Whether that belongs to an enrolled device is for the store to say.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Credential {
    Certificate(VerifiedCertificate),
    /// The identity of a pre-shared key, which is public. The key itself is never held here.
    Psk(#[serde(with = "serde_bytes")] Box<[u8]>),
}

impl Credential {
    /// What this credential says about its device, for recording a refusal.
    pub fn hint(&self) -> DeviceHint {
        match self {
            Self::Certificate(VerifiedCertificate { tenant, name, fingerprint, .. }) => DeviceHint {
                device: None,
                key: Some((*fingerprint).into()),
                named: name.clone().ok().map(|name| (*tenant, name)),
            },
            Self::Psk(identity) => DeviceHint { key: Some(identity.clone()), ..DeviceHint::default() },
        }
    }
}

/// A certificate whose chain verified to exactly one tenant.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VerifiedCertificate {
    pub tenant: TenantId,
    /// The database id of the trust anchor that the chain ends in.
    pub anchor: i64,
    /// The device's name, or the reason why the certificate has no usable one.
    pub name: Result<Arc<str>, Box<str>>,
    /// The SHA-256 of the certificate's signed part. The signature is left out, because anyone can turn an ECDSA
    /// signature into another valid one.
    #[serde(with = "serde_bytes")]
    pub fingerprint: [u8; 32],
    /// The issuer and serial number of the device's certificate, and then those of the intermediates above it.
    pub chain: Box<[Serial]>,
    /// The earliest expiry in the chain.
    pub not_after: Timestamp,
    /// The certificate's key, for verifying the signatures on sealed payloads. It is `None` unless the key is
    /// P-256.
    pub key: Option<Arc<PublicKey>>,
}

/// An uncompressed point on P-256.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PublicKey(#[serde(with = "serde_bytes")] pub [u8; 65]);

/// Identifies a certificate as a revocation list does: by its issuer and its serial number.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Serial {
    /// A hash of the issuer's key. The issuer's name would not do, since two CAs may share a name.
    pub issuer: i64,
    /// The serial number, big-endian and without leading zeros.
    #[serde(with = "serde_bytes")]
    pub number: Box<[u8]>,
}

/// An enrolled device that is neither suspended nor revoked, with the name and the roles that the policy sees.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Principal {
    pub tenant: TenantId,
    pub device: DeviceId,
    pub name: Arc<str>,
    pub roles: Arc<[String]>,
    /// When the credential expires or, after a rotation, when its overlap with the new credential ends.
    pub valid_until: Timestamp,
    /// The P-256 key of the session's certificate, if there is one.
    pub key: Option<Arc<PublicKey>>,
}

/// The store's answer for a credential that it accepts.
#[derive(Debug)]
pub struct Admission {
    pub principal: Principal,
    /// The pre-shared key, if the credential is a PSK identity.
    pub psk: Option<Secret>,
}

/// Whatever is known about which device was refused, so that the refusal can be shown to the operator under that
/// device. A hint proves nothing, and must never be used to grant anything.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct DeviceHint {
    pub device: Option<DeviceId>,
    /// A certificate's fingerprint, or a PSK identity.
    pub key: Option<Box<[u8]>>,
    /// The tenant and the device's name. They are taken only from a certificate that the tenant's CA has signed.
    pub named: Option<(TenantId, Arc<str>)>,
}

/// Key material, which is wiped when it is dropped and is never printed.
#[derive(Clone, ZeroizeOnDrop, Serialize, Deserialize)]
pub struct Secret(#[serde(with = "serde_bytes")] Vec<u8>);

impl Secret {
    pub fn new(bytes: Vec<u8>) -> Self {
        Self(bytes)
    }

    pub fn expose(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}
