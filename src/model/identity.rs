//! Who is on the other end: what a device proved, whom that makes it, or why it is turned away.

use std::{fmt, sync::Arc};

use serde::{Deserialize, Serialize};
use zeroize::ZeroizeOnDrop;

use crate::util::time::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TenantId(pub i64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct DeviceId(pub i64);

/// Names a session for its whole life. Its low bytes are the session's Connection ID.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SessionId(pub u64);

impl SessionId {
    /// The node that has made it: the first byte of its Connection ID.
    pub fn node(self) -> NodeId {
        NodeId((self.0 >> 40) as u8)
    }
}

/// A broker's number among those of its database, from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u8);

impl NodeId {
    /// That of a broker which is no part of a cluster.
    pub const FIRST: Self = Self(1);
}

/// What a device showed in its handshake.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Credential {
    Certificate(VerifiedCertificate),
    Psk(#[serde(with = "serde_bytes")] Box<[u8]>),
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

/// Why a handshake failed or a credential was turned away.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{detail}")]
pub struct AuthError {
    pub cause: AuthCause,
    /// One sentence for the operator.
    pub detail: String,
    /// Whose it is, where no credential says so.
    pub hint: Option<Box<DeviceHint>>,
    /// The description of the alert with which the peer ended the handshake (RFC 5246 7.2).
    pub peer_alert: Option<u8>,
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

impl AuthError {
    /// Whether the peer gave up with `internal_error`, as a broker does that is overloaded or has lost its database.
    pub fn is_peer_internal_error(&self) -> bool {
        const INTERNAL_ERROR: u8 = 80;
        self.peer_alert == Some(INTERNAL_ERROR)
    }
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

/// The kinds of [`AuthError`], each with its own counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum AuthCause {
    NoCertificate,
    CertificateExpired,
    CertificateNotYetValid,
    UnknownCa,
    WeakCertificate,
    BadCertificate,
    AmbiguousTenant,
    BadName,
    NotEnrolled,
    Revoked,
    Suspended,
    UnknownPskIdentity,
    WrongPsk,
    NoSharedCipher,
    ProtocolVersion,
    PeerRejectedCertificate,
    PeerAlert,
    TooLarge,
    Protocol,
    Timeout,
    Superseded,
    Overloaded,
    StoreDown,
}

impl AuthCause {
    pub const ALL: [Self; 23] = [
        Self::NoCertificate,
        Self::CertificateExpired,
        Self::CertificateNotYetValid,
        Self::UnknownCa,
        Self::WeakCertificate,
        Self::BadCertificate,
        Self::AmbiguousTenant,
        Self::BadName,
        Self::NotEnrolled,
        Self::Revoked,
        Self::Suspended,
        Self::UnknownPskIdentity,
        Self::WrongPsk,
        Self::NoSharedCipher,
        Self::ProtocolVersion,
        Self::PeerRejectedCertificate,
        Self::PeerAlert,
        Self::TooLarge,
        Self::Protocol,
        Self::Timeout,
        Self::Superseded,
        Self::Overloaded,
        Self::StoreDown,
    ];

    pub fn because(self, detail: impl Into<String>) -> AuthError {
        AuthError { cause: self, detail: detail.into(), hint: None, peer_alert: None }
    }

    pub fn label(self) -> &'static str {
        match self {
            Self::NoCertificate => "no_certificate",
            Self::CertificateExpired => "certificate_expired",
            Self::CertificateNotYetValid => "certificate_not_yet_valid",
            Self::UnknownCa => "unknown_ca",
            Self::WeakCertificate => "weak_certificate",
            Self::BadCertificate => "bad_certificate",
            Self::AmbiguousTenant => "ambiguous_tenant",
            Self::BadName => "bad_name",
            Self::NotEnrolled => "not_enrolled",
            Self::Revoked => "revoked",
            Self::Suspended => "suspended",
            Self::UnknownPskIdentity => "unknown_psk_identity",
            Self::WrongPsk => "wrong_psk",
            Self::NoSharedCipher => "no_shared_cipher",
            Self::ProtocolVersion => "protocol_version",
            Self::PeerRejectedCertificate => "peer_rejected_certificate",
            Self::PeerAlert => "peer_alert",
            Self::TooLarge => "too_large",
            Self::Protocol => "protocol_error",
            Self::Timeout => "timeout",
            Self::Superseded => "superseded",
            Self::Overloaded => "overloaded",
            Self::StoreDown => "store_down",
        }
    }
}

/// Checks a name for a tenant, a device or a role: one that can only ever be a literal path segment.
pub fn check_name(name: &str) -> Result<(), String> {
    if let Some(c) = name.chars().find(|c| matches!(c, '/' | '+' | '#') || c.is_control()) {
        return Err(format!("the name {name:?} may not contain {c:?}"));
    }
    match name {
        "" => Err("the name is empty".into()),
        "." | ".." => Err(format!("{name:?} is not a usable name")),
        _ if name.len() > crate::model::path::MAX_SEGMENT_BYTES => {
            Err("the name is longer than 255 bytes".into())
        }
        _ => Ok(()),
    }
}
