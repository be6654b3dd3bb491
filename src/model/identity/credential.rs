use std::{fmt, sync::Arc};

use serde::{Deserialize, Serialize};
use zeroize::ZeroizeOnDrop;

use super::ids::{DeviceId, TenantId};
use crate::util::time::Timestamp;

/// What a device showed in its handshake.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Credential {
    Certificate(VerifiedCertificate),
    Psk(#[serde(with = "serde_bytes")] Box<[u8]>),
}

impl Credential {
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
    /// The trust anchor that the chain ends in.
    pub anchor: i64,
    /// The device's name, or why the certificate has no usable one.
    pub name: Result<Arc<str>, Box<str>>,
    /// SHA-256 of the signed part. The signature is left out, because anyone can reshape an ECDSA signature.
    #[serde(with = "serde_bytes")]
    pub fingerprint: [u8; 32],
    /// The certificate, then the intermediates above it.
    pub chain: Box<[Serial]>,
    /// The first expiry in the chain.
    pub not_after: Timestamp,
    /// For checking what it signs. Only a P-256 key is kept.
    pub key: Option<Arc<PublicKey>>,
}

/// An uncompressed point on P-256.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PublicKey(#[serde(with = "serde_bytes")] pub [u8; 65]);

/// Names a certificate the way a revocation list does.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Serial {
    /// A hash of the issuer's key, since two CAs may share a name.
    pub issuer: i64,
    /// Big-endian, without leading zeros.
    #[serde(with = "serde_bytes")]
    pub number: Box<[u8]>,
}

/// An enrolled device in good standing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Principal {
    pub tenant: TenantId,
    pub device: DeviceId,
    pub name: Arc<str>,
    pub roles: Arc<[String]>,
    /// When the credential expires or its rotation overlap ends.
    pub valid_until: Timestamp,
    /// That of the session's certificate.
    pub key: Option<Arc<PublicKey>>,
}

/// The store's "yes" to a credential.
#[derive(Debug)]
pub struct Admission {
    pub principal: Principal,
    /// The key, if the credential is a PSK identity.
    pub psk: Option<Secret>,
}

/// What there is to tell which device was refused. It proves nothing, and grants nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct DeviceHint {
    pub device: Option<DeviceId>,
    /// A certificate's fingerprint, or a PSK identity.
    pub key: Option<Box<[u8]>>,
    /// Only from a certificate that the tenant's CA has signed.
    pub named: Option<(TenantId, Arc<str>)>,
}

/// Key material: wiped when dropped, and never printed.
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
