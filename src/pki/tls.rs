//! Certificates in an OpenSSL handshake, for DTLS and TLS alike.

use std::ffi::c_int;

use openssl::{
    error::{Error, ErrorStack},
    ssl::{SslContextBuilder, SslRef},
    x509::X509,
};

use super::{cost::COSTLY_KEY, issue::KeyPair};
use crate::model::identity::{AuthCause, AuthError};

/// Makes `identity` the certificate, chain and key that the peer is shown.
pub fn present(context: &mut SslContextBuilder, identity: &KeyPair) -> Result<(), ErrorStack> {
    context.set_certificate(&identity.certificate)?;
    for intermediate in &identity.chain {
        context.add_extra_chain_cert(intermediate.clone())?;
    }
    context.set_private_key(&identity.key)?;
    context.check_private_key()
}

/// Returns the client's certificate and the others that it sent with it. None of them is verified yet.
pub fn peer_chain(ssl: &SslRef) -> Option<(X509, Vec<X509>)> {
    let others = ssl.peer_cert_chain().into_iter().flatten().map(ToOwned::to_owned);
    Some((ssl.peer_certificate()?, others.collect()))
}

/// Returns an error if this is a server's handshake that has failed because the key in the client's certificate takes
/// too long to check. Otherwise it returns `None`.
pub fn costly_key_error(ssl: &SslRef) -> Option<AuthError> {
    let is_rejected =
        ssl.is_server() && ssl.verify_result().as_raw() == openssl_sys::X509_V_ERR_CERT_REJECTED;
    is_rejected.then(|| AuthCause::BadCertificate.with_detail(format!("the peer's certificate {COSTLY_KEY}")))
}

/// Returns the `SSL_R_` reason code of an error that comes from OpenSSL's TLS library.
pub fn ssl_reason_code(error: &Error) -> Option<c_int> {
    const ERR_LIB_SSL: c_int = 20;
    (error.library_code() == ERR_LIB_SSL).then(|| error.reason_code())
}

/// Returns the description of the peer's alert (RFC 8446 section 6), if the error reports one.
pub fn peer_alert(error: &Error) -> Option<u8> {
    const SSL_AD_REASON_OFFSET: c_int = 1000;
    u8::try_from(ssl_reason_code(error)? - SSL_AD_REASON_OFFSET).ok()
}
