//! The reasons for which a handshake fails or a credential is refused.

use super::credential::DeviceHint;

/// Why a handshake failed or a credential was refused. [`AuthCause::with_detail`] makes one.
///
/// The cause selects the alert that the peer gets and the metric's label. The detail goes only to the operator.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{detail}")]
pub struct AuthError {
    pub cause: AuthCause,
    /// One sentence for the operator.
    pub detail: String,
    /// Which device the error concerns, for an error that arises before there is a credential to tell that.
    pub hint: Option<Box<DeviceHint>>,
    /// The description of the alert with which the peer ended the handshake (RFC 5246 7.2).
    pub peer_alert: Option<u8>,
}

impl AuthError {
    /// Whether the peer gave up with `internal_error`, as a broker does that is overloaded or has lost its database.
    pub fn is_peer_internal_error(&self) -> bool {
        const INTERNAL_ERROR: u8 = 80;
        self.peer_alert == Some(INTERNAL_ERROR)
    }
}

/// The kinds of [`AuthError`]. Each kind is counted under its own label in the metrics.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum AuthCause {
    NoCertificate,
    CertificateExpired,
    CertificateNotYetValid,
    UnknownCa,
    WeakCertificate,
    BadCertificate,
    /// The certificate's chain verifies for more than one tenant.
    AmbiguousTenant,
    /// The certificate holds no usable device name.
    BadName,
    NotEnrolled,
    Revoked,
    Suspended,
    UnknownPskIdentity,
    WrongPsk,
    NoSharedCipher,
    ProtocolVersion,
    /// The peer sent an alert that rejects our certificate.
    PeerRejectedCertificate,
    /// The peer ended the handshake with any other alert.
    PeerAlert,
    /// The peer's handshake messages exceed their limit.
    TooLarge,
    Protocol,
    Timeout,
    /// The peer began a new handshake from the same address.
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

    /// Makes an error of this kind. `detail` is one sentence for the operator.
    pub fn with_detail(self, detail: impl Into<String>) -> AuthError {
        AuthError { cause: self, detail: detail.into(), hint: None, peer_alert: None }
    }

    /// The name of this kind in metrics and logs, which must stay the same across releases.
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
