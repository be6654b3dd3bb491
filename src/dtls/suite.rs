//! The cipher suites that the broker accepts and the client offers.
//!
//! [`SUITES`] is the only list of them. OpenSSL's cipher lists, the record layer's cipher and the kind of credential
//! that a handshake expects are all derived from it.

use super::cipher::Cipher;

/// One cipher suite. Every suite has to use the SHA-256 PRF, because [`Cipher::key_block`] implements no other.
pub struct Suite {
    /// The number in IANA's registry, as it appears in the hellos.
    pub id: u16,
    openssl_name: &'static str,
    pub authentication: Authentication,
    pub cipher: Cipher,
}

/// The kind of credential with which the peers of a suite prove who they are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Authentication {
    Certificate,
    Psk,
}

/// Every suite, most preferred first. The client offers the suites for its credential in this order. The broker
/// follows the order of the device's offer.
pub const SUITES: [Suite; 8] = [
    Suite::certificate(0xc02b, "ECDHE-ECDSA-AES128-GCM-SHA256", Cipher::Aes128Gcm),
    Suite::certificate(0xcca9, "ECDHE-ECDSA-CHACHA20-POLY1305", Cipher::ChaCha20Poly1305),
    Suite::certificate(0xc0ae, "ECDHE-ECDSA-AES128-CCM8", Cipher::Aes128Ccm8),
    Suite::certificate(0xc02f, "ECDHE-RSA-AES128-GCM-SHA256", Cipher::Aes128Gcm),
    Suite::certificate(0xcca8, "ECDHE-RSA-CHACHA20-POLY1305", Cipher::ChaCha20Poly1305),
    Suite::psk(0x00a8, "PSK-AES128-GCM-SHA256", Cipher::Aes128Gcm),
    Suite::psk(0xccab, "PSK-CHACHA20-POLY1305", Cipher::ChaCha20Poly1305),
    Suite::psk(0xc0a8, "PSK-AES128-CCM8", Cipher::Aes128Ccm8),
];

impl Suite {
    const fn certificate(id: u16, openssl_name: &'static str, cipher: Cipher) -> Self {
        Self { id, openssl_name, authentication: Authentication::Certificate, cipher }
    }

    const fn psk(id: u16, openssl_name: &'static str, cipher: Cipher) -> Self {
        Self { id, openssl_name, authentication: Authentication::Psk, cipher }
    }

    pub fn with_id(id: u16) -> Option<Self> {
        SUITES.into_iter().find(|suite| suite.id == id)
    }
}

/// The suites for these kinds of credential, in order of preference and in the syntax of `SSL_CTX_set_cipher_list`.
pub fn openssl_list(kinds: &[Authentication]) -> String {
    let suites = SUITES.iter().filter(|suite| kinds.contains(&suite.authentication));
    suites.map(|suite| suite.openssl_name).collect::<Vec<_>>().join(":")
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use openssl::ssl::{Ssl, SslContext, SslMethod};

    use super::*;
    use crate::{
        dtls::{ClientCredentials, Connector, Outbound, fragment::Fragment, hello::ClientHello, records},
        model::{identity::Secret, route::Route},
        pki::KeyPair,
        util::time::Timestamp,
    };

    #[test]
    fn openssl_is_given_the_released_suites_in_the_released_order() {
        let certificate = "ECDHE-ECDSA-AES128-GCM-SHA256:ECDHE-ECDSA-CHACHA20-POLY1305:\
            ECDHE-ECDSA-AES128-CCM8:ECDHE-RSA-AES128-GCM-SHA256:ECDHE-RSA-CHACHA20-POLY1305";
        let psk = "PSK-AES128-GCM-SHA256:PSK-CHACHA20-POLY1305:PSK-AES128-CCM8";
        assert_eq!(openssl_list(&[Authentication::Certificate]), certificate);
        assert_eq!(openssl_list(&[Authentication::Psk]), psk);
        assert_eq!(
            openssl_list(&[Authentication::Certificate, Authentication::Psk]),
            format!("{certificate}:{psk}")
        );
    }

    #[test]
    fn each_row_agrees_with_what_openssl_knows_of_its_id() {
        let ssl = Ssl::new(&SslContext::builder(SslMethod::dtls()).unwrap().build()).unwrap();
        for suite in SUITES {
            let known = ssl.bytes_to_cipher_list(&suite.id.to_be_bytes(), false).unwrap().suites;
            assert_eq!(known[0].name(), suite.openssl_name);
            let registered = known[0].standard_name().unwrap();
            let suffix = match Suite::with_id(suite.id).unwrap().cipher {
                Cipher::Aes128Ccm8 => "_WITH_AES_128_CCM_8",
                Cipher::Aes128Gcm => "_WITH_AES_128_GCM_SHA256",
                Cipher::ChaCha20Poly1305 => "_WITH_CHACHA20_POLY1305_SHA256",
            };
            assert!(registered.ends_with(suffix), "{registered}");
            assert_eq!(registered.starts_with("TLS_PSK_"), suite.authentication == Authentication::Psk);
        }
        assert!(Suite::with_id(0xc02c).is_none());
    }

    #[test]
    fn a_client_offers_the_suites_for_its_credential_in_order() {
        let pair = KeyPair::authority("device", Timestamp::now()).unwrap();
        let certificate = ClientCredentials::certificate(&pair, &[]).unwrap();
        assert_eq!(offered_by(&certificate), [0xc02b, 0xcca9, 0xc0ae, 0xc02f, 0xcca8]);
        let psk = ClientCredentials::psk(b"device", Secret::new(vec![1; 16])).unwrap();
        assert_eq!(offered_by(&psk), [0x00a8, 0xccab, 0xc0a8]);
    }

    /// The suites in a client's first ClientHello, without the value that only signals secure renegotiation.
    fn offered_by(credentials: &ClientCredentials) -> Vec<u16> {
        const EMPTY_RENEGOTIATION_INFO_SCSV: u16 = 0x00ff;
        let address = "127.0.0.1:5684".parse().unwrap();
        let route = Route { peer: address, local: address, via: None };
        let mut out = Outbound::default();
        Connector::start(credentials, "localhost", route, Instant::now(), &mut out).unwrap();
        let (_, datagram) = out.iter().next().unwrap();
        let record = records(datagram, 0).next().unwrap().unwrap();
        let hello = ClientHello::parse(Fragment::all(record.body).next().unwrap().data).unwrap();
        hello.suites().filter(|id| *id != EMPTY_RENEGOTIATION_INFO_SCSV).collect()
    }
}
