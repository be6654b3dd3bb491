//! Alerts (RFC 5246 7.2): which one a peer is sent for an error, and what a peer's alert means.

use crate::model::identity::{AuthCause, AuthError};

const FATAL: u8 = 2;
/// A warning-level `close_notify`.
pub const CLOSE_NOTIFY: [u8; 2] = [1, 0];

/// The fatal alert for `cause`. Returns `None` if the peer has given up, gone silent or started over.
pub fn for_cause(cause: AuthCause) -> Option<[u8; 2]> {
    let description = match cause {
        AuthCause::NoCertificate | AuthCause::NoSharedCipher | AuthCause::Protocol | AuthCause::TooLarge => {
            40
        }
        AuthCause::BadCertificate
        | AuthCause::WeakCertificate
        | AuthCause::BadName
        | AuthCause::CertificateNotYetValid => 42,
        AuthCause::Revoked => 44,
        AuthCause::CertificateExpired => 45,
        AuthCause::UnknownCa | AuthCause::AmbiguousTenant => 48,
        AuthCause::NotEnrolled | AuthCause::Suspended => 49,
        // Both get the same alert, so that nobody can find out which PSK identities exist.
        AuthCause::UnknownPskIdentity | AuthCause::WrongPsk => 51,
        AuthCause::ProtocolVersion => 70,
        AuthCause::Overloaded | AuthCause::StoreDown => 80,
        AuthCause::PeerAlert
        | AuthCause::PeerRejectedCertificate
        | AuthCause::Timeout
        | AuthCause::Superseded => {
            return None;
        }
    };
    Some([FATAL, description])
}

/// The error that the alert `body` stands for, if it is fatal or a `close_notify`. Other warnings give `None`.
pub fn as_error(body: &[u8]) -> Option<AuthError> {
    let ([FATAL, description] | [_, description @ 0]) = *body else { return None };
    let name = alert_name(description);
    let hint = match description {
        42 => "; check its clock, the host name that it expects and the CA that it trusts",
        45 => "; check the certificate's dates and the peer's clock",
        46 => "; check its clock and the CA that it trusts",
        48 => "; it does not trust the CA that signed it",
        _ => "",
    };
    let error = match description {
        42..=46 | 48 => AuthCause::PeerRejectedCertificate.with_detail(format!(
            "the peer rejected our certificate with alert {description} ({name}){hint}"
        )),
        _ => AuthCause::PeerAlert.with_detail(format!("the peer sent alert {description} ({name})")),
    };
    Some(AuthError { peer_alert: Some(description), ..error })
}

/// The name that RFC 5246 7.2 gives the alert with this description.
pub fn alert_name(description: u8) -> &'static str {
    match description {
        0 => "close_notify",
        10 => "unexpected_message",
        20 => "bad_record_mac",
        40 => "handshake_failure",
        42 => "bad_certificate",
        43 => "unsupported_certificate",
        44 => "certificate_revoked",
        45 => "certificate_expired",
        46 => "certificate_unknown",
        47 => "illegal_parameter",
        48 => "unknown_ca",
        49 => "access_denied",
        50 => "decode_error",
        51 => "decrypt_error",
        70 => "protocol_version",
        71 => "insufficient_security",
        80 => "internal_error",
        _ => "unnamed",
    }
}
