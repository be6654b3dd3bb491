//! Certificates in an OpenSSL handshake, for DTLS and TLS alike.

use openssl::{
    error::ErrorStack,
    ssl::{SslContextBuilder, SslRef},
    x509::X509,
};

use super::issue::KeyPair;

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
