//! Checks a peer's Certificate message before OpenSSL parses it, which can take far longer than checking a signature.

use super::reader::TlsReader;
use crate::{
    model::identity::AuthError,
    pki::{check_chain_length, check_named_curves},
};

/// The type of the handshake message.
pub const CERTIFICATE: u8 = 11;

/// The two layouts of the message.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    /// RFC 5246 section 7.4.2, which DTLS 1.2 has too.
    Tls12,
    /// RFC 8446 section 4.4.2, which adds a context to the message and extensions to each certificate.
    Tls13,
}

/// Fails if the message with this body has too many certificates, or a key that is costly to parse. A malformed message
/// is left to OpenSSL, which parses no certificate after the flaw.
pub fn check(body: &[u8], layout: Layout) -> Result<(), AuthError> {
    check_chain_length(certificate_count(body, layout))
        .and_then(|()| check_named_curves(body))
        .map_err(|error| error.cause.with_detail(format!("the device's certificate {error}")))
}

fn certificate_count(body: &[u8], layout: Layout) -> usize {
    let mut reader = TlsReader(body);
    if (layout == Layout::Tls13 && reader.vec8().is_none()) || reader.u24().is_none() {
        return 0;
    }
    let mut count = 0;
    while reader.u24().and_then(|length| reader.take(length)).is_some() {
        count += 1;
        if layout == Layout::Tls13 && reader.vec16().is_none() {
            break;
        }
    }
    count
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn certificates_are_counted_in_both_layouts() {
        assert_eq!(certificate_count(b"\0\0\x08\0\0\x01a\0\0\x01b", Layout::Tls12), 2);
        assert_eq!(certificate_count(b"\x01c\0\0\x0d\0\0\x01a\0\x01e\0\0\x01b\0\0", Layout::Tls13), 2);
        assert_eq!(certificate_count(b"\0\0", Layout::Tls12), 0);
    }
}
