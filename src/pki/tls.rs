//! Certificates in an OpenSSL handshake, for DTLS and TLS alike.

use openssl::{
    error::ErrorStack,
    ssl::{SslContextBuilder, SslRef},
    x509::X509,
};

use super::KeyPair;

/// Makes `identity` the certificate, chain and key that the peer is shown.
pub fn present(context: &mut SslContextBuilder, identity: &KeyPair) -> Result<(), ErrorStack> {
    context.set_certificate(&identity.certificate)?;
    identity.chain.iter().try_for_each(|link| context.add_extra_chain_cert(link.clone()))?;
    context.set_private_key(&identity.key)?;
    context.check_private_key()
}

/// The client's certificate and whatever it sent with it, not yet verified.
pub fn peer_chain(ssl: &SslRef) -> Option<(X509, Vec<X509>)> {
    let others = ssl.peer_cert_chain().into_iter().flatten().map(ToOwned::to_owned);
    Some((ssl.peer_certificate()?, others.collect()))
}
