//! Certificates from external CAs, including faulty ones that coapost would never issue.
//!
//! [`ca`] and [`leaf`] return the [`Spec`] of a sound certificate. A test changes the fields that it is
//! about, and signs it, as in `Spec { version_1: true, ..leaf("a") }.by(&ca("root").root())`.

use std::{
    ops::Range,
    time::{SystemTime, UNIX_EPOCH},
};

use openssl::{
    asn1::{Asn1Time, Asn1Type},
    bn::BigNum,
    ec::{EcGroup, EcKey},
    hash::MessageDigest,
    nid::Nid,
    pkey::{PKey, Private},
    rsa::Rsa,
    x509::{
        X509, X509Name,
        extension::{BasicConstraints, ExtendedKeyUsage, SubjectAlternativeName},
    },
};

use super::{Dial, Tenant};

/// The contents of a certificate that is not signed yet.
#[derive(Clone)]
pub struct Spec {
    pub common_names: Vec<String>,
    /// The ASN.1 string type of the common names.
    pub name_type: Asn1Type,
    /// The subject alternative names, each written as `DNS:name` or `URI:name`.
    pub alternative_names: Vec<String>,
    pub key: PKey<Private>,
    pub is_ca: bool,
    /// Whether this is an X.509 certificate of version 1, instead of 3.
    pub version_1: bool,
    /// Whether the extended key usage allows only server authentication.
    pub server_only: bool,
    pub digest: MessageDigest,
    /// The validity period, in seconds from the moment of signing.
    pub validity: Range<i64>,
}

/// A signed certificate with its private key.
#[derive(Clone)]
pub struct Issued {
    pub certificate: X509,
    pub key: PKey<Private>,
}

pub fn ec_key(curve: Nid) -> PKey<Private> {
    PKey::from_ec_key(EcKey::generate(&EcGroup::from_curve_name(curve).unwrap()).unwrap()).unwrap()
}

pub fn rsa_key(bits: u32) -> PKey<Private> {
    PKey::from_rsa(Rsa::generate(bits).unwrap()).unwrap()
}

/// Describes a device's or a server's certificate with a new P-256 key, valid for 30 days.
pub fn leaf(name: &str) -> Spec {
    Spec {
        common_names: vec![name.into()],
        name_type: Asn1Type::UTF8STRING,
        alternative_names: vec![],
        key: ec_key(Nid::X9_62_PRIME256V1),
        is_ca: false,
        version_1: false,
        server_only: false,
        digest: MessageDigest::sha256(),
        validity: -3600..30 * 86_400,
    }
}

/// Describes a CA's certificate with a new P-256 key, valid for ten years.
pub fn ca(name: &str) -> Spec {
    Spec { is_ca: true, validity: -86_400..3650 * 86_400, ..leaf(name) }
}

impl Spec {
    /// Signs the certificate with its own key.
    pub fn root(self) -> Issued {
        self.sign(None)
    }

    /// Signs the certificate with the key of `issuer`.
    pub fn by(self, issuer: &Issued) -> Issued {
        self.sign(Some(issuer))
    }

    fn sign(self, issuer: Option<&Issued>) -> Issued {
        let mut subject = X509Name::builder().unwrap();
        subject.append_entry_by_nid(Nid::ORGANIZATIONNAME, "test").unwrap();
        for name in &self.common_names {
            let mut encoded = String::new();
            for character in name.chars() {
                // A BMPString has two bytes for each character.
                if self.name_type == Asn1Type::BMPSTRING {
                    encoded.push('\0');
                }
                encoded.push(character);
            }
            subject.append_entry_by_nid_with_type(Nid::COMMONNAME, &encoded, self.name_type).unwrap();
        }
        let subject = subject.build();
        let mut builder = X509::builder().unwrap();
        let time = |offset| {
            Asn1Time::from_unix(
                SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64 + offset,
            )
            .unwrap()
        };
        builder.set_version(if self.version_1 { 0 } else { 2 }).unwrap();
        builder
            .set_serial_number(&BigNum::from_u32(fastrand::u32(1..)).unwrap().to_asn1_integer().unwrap())
            .unwrap();
        builder.set_subject_name(&subject).unwrap();
        builder.set_issuer_name(issuer.map_or(&subject, |issuer| issuer.certificate.subject_name())).unwrap();
        builder.set_not_before(&time(self.validity.start)).unwrap();
        builder.set_not_after(&time(self.validity.end)).unwrap();
        builder.set_pubkey(&self.key).unwrap();
        if self.is_ca && !self.version_1 {
            builder.append_extension(BasicConstraints::new().critical().ca().build().unwrap()).unwrap();
        }
        if self.server_only {
            builder.append_extension(ExtendedKeyUsage::new().server_auth().build().unwrap()).unwrap();
        }
        if !self.alternative_names.is_empty() {
            let mut names = SubjectAlternativeName::new();
            for (kind, name) in self.alternative_names.iter().map(|name| name.split_once(':').unwrap()) {
                if kind == "DNS" {
                    names.dns(name)
                } else {
                    names.uri(name)
                };
            }
            builder.append_extension(names.build(&builder.x509v3_context(None, None)).unwrap()).unwrap();
        }
        builder.sign(issuer.map_or(&self.key, |issuer| &issuer.key), self.digest).unwrap();
        Issued { certificate: builder.build(), key: self.key }
    }
}

impl Issued {
    /// Returns a certificate revocation list from this CA, in DER.
    pub fn crl_revoking(&self, revoked: &[&Issued]) -> Vec<u8> {
        fn der(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
            let content = parts.concat();
            let length = match content.len() {
                short @ ..128 => vec![short as u8],
                medium @ ..256 => vec![0x81, medium as u8],
                long => vec![0x82, (long >> 8) as u8, long as u8],
            };
            [&[tag][..], &length, &content].concat()
        }
        let ecdsa_with_sha256 = der(0x30, &[b"\x06\x08\x2a\x86\x48\xce\x3d\x04\x03\x02"]);
        let time = der(0x17, &[b"250101000000Z"]);
        let entry = |issued: &&Issued| {
            let serial = issued.certificate.serial_number().to_bn().unwrap();
            der(0x30, &[&der(2, &[&serial.to_vec_padded(serial.num_bits() / 8 + 1).unwrap()]), &time])
        };
        let entries: Vec<u8> = revoked.iter().flat_map(entry).collect();
        let signed = der(
            0x30,
            &[
                &ecdsa_with_sha256,
                &self.certificate.subject_name().to_der().unwrap(),
                &time,
                &der(0x30, &[&entries]),
            ],
        );
        let signature = openssl::sign::Signer::new(MessageDigest::sha256(), &self.key)
            .unwrap()
            .sign_oneshot_to_vec(&signed)
            .unwrap();
        der(0x30, &[&signed, &ecdsa_with_sha256, &der(3, &[&[0], &signature])])
    }

    pub fn pem(&self) -> Vec<u8> {
        self.certificate.to_pem().unwrap()
    }

    /// Returns the serial number in hex.
    pub fn serial(&self) -> String {
        self.certificate.serial_number().to_bn().unwrap().to_hex_str().unwrap().to_string()
    }
}

impl Tenant {
    /// Like [`Tenant::on`], but the tenant trusts `authority` and has no CA of coapost's making.
    pub fn with_external_ca(site: &std::sync::Arc<super::Site>, authority: &Issued) -> Self {
        let file = format!("ca-{}.pem", authority.serial());
        site.write(&file, authority.pem());
        Self::with(site, &format!("--ca {file}"))
    }

    /// Writes the identity directory `TENANT/directory`, and enrols no device. `chain` begins with the
    /// device's certificate.
    pub fn write_identity(&self, directory: &str, chain: &[&Issued]) -> Dial {
        let write =
            |name, content: Vec<u8>| self.site.write(&format!("{}/{directory}/{name}", self.name), content);
        write("cert.pem", chain.iter().flat_map(|link| link.pem()).collect());
        write("key.pem", chain[0].key.private_key_to_pem_pkcs8().unwrap());
        self.dial(directory)
    }
}
