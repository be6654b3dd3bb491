//! Makes keys and certificates. The certificates are kept small, since devices send them by radio.

use std::net::IpAddr;

use openssl::{
    asn1::{Asn1Time, Asn1Type},
    bn::BigNum,
    ec::{EcGroup, EcKey},
    error::ErrorStack,
    hash::MessageDigest,
    nid::Nid,
    pkey::{HasPublic, PKey, PKeyRef, Private},
    x509::{
        X509, X509Name,
        extension::{
            AuthorityKeyIdentifier, BasicConstraints, ExtendedKeyUsage, KeyUsage, SubjectAlternativeName,
            SubjectKeyIdentifier,
        },
    },
};

use crate::util::{random, time::Timestamp};

/// How far a certificate is dated back, for clocks that run behind.
const BACKDATE_SECONDS: i64 = 24 * 3600;

/// A certificate with its private key. The key pair of a CA issues further ones.
#[derive(Clone)]
pub struct KeyPair {
    pub certificate: X509,
    /// The intermediates to send with the certificate.
    pub chain: Vec<X509>,
    pub key: PKey<Private>,
}

/// What a certificate is for, which decides its extensions.
#[derive(Clone, Copy)]
pub enum Profile<'a> {
    /// A CA that can sign only end-entity certificates.
    Authority,
    /// A TLS or DTLS client.
    Device,
    /// A server, with the host names and IP addresses that it answers to.
    Broker(&'a [String]),
}

/// Generates a P-256 key.
pub fn new_key() -> Result<PKey<Private>, ErrorStack> {
    PKey::from_ec_key(EcKey::generate(&*EcGroup::from_curve_name(Nid::X9_62_PRIME256V1)?)?)
}

impl KeyPair {
    /// Makes a self-signed CA. It does not expire, because devices in the field cannot be given another.
    pub fn authority(name: &str, now: Timestamp) -> Result<Self, ErrorStack> {
        let key = new_key()?;
        let certificate = build(Profile::Authority, name, &key, None, &key, now, Timestamp::NEVER)?;
        Ok(Self { certificate, chain: vec![], key })
    }

    /// Signs a certificate for someone else's public key.
    pub fn sign(
        &self,
        profile: Profile<'_>,
        name: &str,
        public: &PKeyRef<impl HasPublic>,
        now: Timestamp,
        until: Timestamp,
    ) -> Result<X509, ErrorStack> {
        build(profile, name, public, Some(&self.certificate), &self.key, now, until)
    }

    /// Generates a key and signs a certificate for it.
    pub fn issue(
        &self,
        profile: Profile<'_>,
        name: &str,
        now: Timestamp,
        until: Timestamp,
    ) -> Result<Self, ErrorStack> {
        let key = new_key()?;
        Ok(Self { certificate: self.sign(profile, name, &key, now, until)?, chain: vec![], key })
    }
}

/// Builds a certificate for `public` and signs it with `signer`. Without an `issuer` it is self-signed.
fn build(
    profile: Profile<'_>,
    name: &str,
    public: &PKeyRef<impl HasPublic>,
    issuer: Option<&X509>,
    signer: &PKey<Private>,
    now: Timestamp,
    until: Timestamp,
) -> Result<X509, ErrorStack> {
    let mut subject = X509Name::builder()?;
    // When the string type is given explicitly, OpenSSL does not enforce X.520's limit of 64 characters on the name.
    subject.append_entry_by_nid_with_type(Nid::COMMONNAME, name, Asn1Type::UTF8STRING)?;
    let subject = subject.build();
    // The top bit is clear and the next is set, so the serial number is positive and has no leading zero.
    let serial = (u128::from_be_bytes(random::bytes()) >> 2 | 1 << 126).to_be_bytes();
    let mut builder = X509::builder()?;
    builder.set_version(2)?;
    builder.set_serial_number(&*BigNum::from_slice(&serial)?.to_asn1_integer()?)?;
    builder.set_subject_name(&subject)?;
    builder.set_issuer_name(issuer.map_or(&subject, |issuer| issuer.subject_name()))?;
    builder.set_not_before(&*Asn1Time::from_unix(now.seconds() - BACKDATE_SECONDS)?)?;
    builder.set_not_after(&*Asn1Time::from_unix(until.seconds())?)?;
    builder.set_pubkey(public)?;
    let context = builder.x509v3_context(issuer.map(|issuer| &**issuer), None);
    let mut extensions = match profile {
        Profile::Authority => vec![
            BasicConstraints::new().critical().ca().pathlen(0).build()?,
            KeyUsage::new().critical().key_cert_sign().crl_sign().build()?,
            SubjectKeyIdentifier::new().build(&context)?,
        ],
        Profile::Device => vec![ExtendedKeyUsage::new().client_auth().build()?],
        Profile::Broker(hosts) => {
            let mut names = SubjectAlternativeName::new();
            for host in hosts {
                // An IP address is listed as a DNS name too, because older Mbed TLS and libcoap compare it only with
                // the DNS names.
                names.dns(host);
                if host.parse::<IpAddr>().is_ok() {
                    names.ip(host);
                }
            }
            vec![ExtendedKeyUsage::new().server_auth().build()?, names.build(&context)?]
        }
    };
    if issuer.is_some() {
        extensions.push(KeyUsage::new().critical().digital_signature().build()?);
        extensions.push(AuthorityKeyIdentifier::new().keyid(true).build(&context)?);
    }
    for extension in extensions {
        builder.append_extension(extension)?;
    }
    builder.sign(signer, MessageDigest::sha256())?;
    Ok(builder.build())
}
