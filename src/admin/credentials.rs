//! Gives a device a credential: a new key with its certificate, a certificate for the device's own key, a
//! certificate that it already has, or a pre-shared key.
//!
//! The use cases in `devices` and `preset` call [`grant`] within their transaction. A credential is "on record" once it
//! has a row in the table `credentials`. A CA is "external" if the tenant runs it, and coapost has no key for it.

use std::{ops::RangeInclusive, time::Duration};

use anyhow::Context;
use data_encoding::{BASE32_NOPAD, BASE64URL_NOPAD, HEXUPPER};
use openssl::x509::X509;
use serde::Serialize;

use super::{
    error::{AdminError, Result},
    upload::Upload,
    validate,
};
use crate::{
    model::identity::{DeviceId, Secret, Serial},
    pki::{self, IdentityFile, KeyPair, Profile},
    store::control::{self, credentials::NewCredential, tenants::Tenant, transaction::ControlTransaction},
    util::{random, time::Timestamp},
};

/// For how many days a new certificate may be valid.
pub const VALID_DAYS: RangeInclusive<u32> = 1..=36_500;
/// Ten years, since it is hard to give another certificate to a device in the field.
const DEFAULT_DAYS: u32 = 3650;

/// Which credential a device is to get.
pub enum CredentialRequest {
    /// A new key with its certificate or, in a rotation, another credential of the kind that the device has.
    /// If all the tenant's CAs are external, nothing is issued, and any certificate that names the device will do.
    Default,
    /// A new key with a certificate that is valid for this many days.
    KeyPair {
        days: u32,
    },
    /// A certificate for the key in a certificate request, so that the private key never leaves the device.
    SigningRequest {
        request: Upload,
        days: Option<u32>,
    },
    /// A certificate that one of the tenant's CAs has signed, with its intermediates.
    Certificate(Upload),
    Psk,
}

/// The files with which a device uses its credential. They may hold a key that is stored nowhere else.
pub struct Identity {
    pub files: Vec<IdentityFile>,
    /// Whether the files hold a new key or certificate that the device cannot connect without. If so, the caller has to
    /// save them for the device.
    pub is_required: bool,
}

/// Describes a credential that was given to a device, without any secret.
#[derive(Default, Serialize)]
pub struct CredentialSummary {
    /// Where the caller has put the identity files.
    pub directory: Option<String>,
    pub expires: Option<String>,
    /// The subject of the CA, if coapost has just signed the certificate.
    pub issuer: Option<String>,
    /// `certificate` or `psk`, or `None` if only the device's name was enrolled.
    pub kind: Option<&'static str>,
    pub psk_identity: Option<String>,
    pub serial: Option<String>,
}

impl CredentialSummary {
    fn new(credential: Option<&NewCredential>, issuer: Option<String>) -> Self {
        match credential {
            Some(NewCredential::Certificate { serial, not_after, .. }) => Self {
                kind: Some("certificate"),
                serial: Some(HEXUPPER.encode(&serial.number)),
                expires: Some(not_after.to_string()),
                issuer,
                ..Self::default()
            },
            Some(NewCredential::Psk { identity, .. }) => {
                Self { kind: Some("psk"), psk_identity: Some(identity.clone()), ..Self::default() }
            }
            None => Self::default(),
        }
    }

    /// The receipt as a phrase, for the audit trail.
    pub(super) fn describe(&self) -> String {
        let mut phrase = match self {
            Self { serial: Some(serial), expires: Some(expires), .. } => {
                let issuer =
                    self.issuer.as_ref().map(|issuer| format!(" from CA \"{issuer}\"")).unwrap_or_default();
                format!("certificate {serial}{issuer}, valid until {expires}")
            }
            Self { psk_identity: Some(identity), .. } => format!("pre-shared key with identity {identity}"),
            _ => "any certificate from the tenant's CA that names it".into(),
        };
        if let Some(directory) = &self.directory {
            phrase += &format!("; files in {directory}");
        }
        phrase
    }
}

/// A credential that is stored in a transaction which has not committed yet.
pub(super) struct Grant {
    pub identity: Identity,
    pub summary: CredentialSummary,
}

/// Issues or verifies the requested credential for the device `name`, and puts it on record.
pub(super) async fn grant(
    transaction: &mut ControlTransaction<'_>,
    tenant: &Tenant,
    device: DeviceId,
    name: &str,
    request: CredentialRequest,
) -> Result<Grant> {
    let issuer = Issuer::load(transaction, tenant).await?;
    let issued = match request {
        CredentialRequest::Default => issuer.key_pair(name, None)?,
        CredentialRequest::KeyPair { .. } if !issuer.can_sign() => {
            return Err(AdminError::invalid("this tenant brought its own CA, which sets the days"));
        }
        CredentialRequest::KeyPair { days } => issuer.key_pair(name, Some(days))?,
        CredentialRequest::SigningRequest { request, days } => issuer.sign_request(name, request, days)?,
        CredentialRequest::Certificate(file) => {
            issuer.existing_certificate(verify_certificate(transaction, tenant, file).await?)?
        }
        CredentialRequest::Psk => pre_shared_key(),
    };
    let IssuedCredential { credential, identity } = issued;
    let signer = issuer.ca.filter(|_| identity.is_required).map(|ca| pki::subject(&ca.certificate));
    let summary = CredentialSummary::new(credential.as_ref(), signer);
    if let Some(credential) = credential {
        record(transaction, tenant, &[(device, credential)]).await?;
    }
    Ok(Grant { identity, summary })
}

/// Puts credentials on record, and fails if any of them is on record already or revoked.
pub(super) async fn record(
    transaction: &mut ControlTransaction<'_>,
    tenant: &Tenant,
    credentials: &[(DeviceId, NewCredential)],
) -> Result<()> {
    if control::credentials::insert(transaction, tenant, credentials).await? < credentials.len() as u64 {
        return Err(AdminError::conflict(
            "this certificate is already on record: it belongs to a device, or it was revoked",
        ));
    }
    Ok(())
}

/// A new credential that is not yet stored in the database, with the identity files that are not yet saved.
pub struct IssuedCredential {
    /// What to put on record. It is `None` if the tenant's external CA is going to issue the certificate.
    pub credential: Option<NewCredential>,
    pub identity: Identity,
}

/// Makes certificates for one tenant. Once it is loaded it needs no database, and several threads can share it.
pub(super) struct Issuer {
    /// The CA that signs, or `None` if all the tenant's CAs are external.
    ca: Option<KeyPair>,
    /// The CAs with which devices verify the broker, in PEM.
    broker_trust: Secret,
    now: Timestamp,
}

impl Issuer {
    pub async fn load(transaction: &mut ControlTransaction<'_>, tenant: &Tenant) -> Result<Self> {
        let ca = control::trust::signing_ca(transaction, tenant).await?;
        // Some devices read only the first certificate of the file, so the CA that is in use comes first.
        let mut broker_trust = match control::trust::external_broker_ca(transaction.connection()).await? {
            Some(external) => external.to_pem()?,
            None => Vec::new(),
        };
        broker_trust.extend(transaction.broker_ca().certificate.to_pem()?);
        Ok(Self { ca, broker_trust: Secret::new(broker_trust), now: transaction.now })
    }

    /// Whether coapost has the key of one of the tenant's CAs.
    pub fn can_sign(&self) -> bool {
        self.ca.is_some()
    }

    /// Makes a key with its certificate. Without a CA to sign with, the identity holds only `ca.pem`.
    pub fn key_pair(&self, name: &str, days: Option<u32>) -> Result<IssuedCredential> {
        let Some(ca) = &self.ca else {
            let identity = Identity { files: vec![self.broker_trust_file()], is_required: false };
            return Ok(IssuedCredential { credential: None, identity });
        };
        let pair = ca.issue(Profile::Device, name, self.now, self.expiry(days)?)?;
        let key =
            IdentityFile { name: "key.pem", content: Secret::new(pair.key.private_key_to_pem_pkcs8()?) };
        let mut issued = self.new_certificate(pair.certificate, ca)?;
        issued.identity.files.insert(0, key);
        Ok(issued)
    }

    /// Signs the key of a certificate request. The certificate names the device, whatever the request says.
    fn sign_request(&self, name: &str, request: Upload, days: Option<u32>) -> Result<IssuedCredential> {
        let label = request.label();
        let key = request.parse(pki::MAX_FILE_BYTES, pki::parse_request)?;
        pki::check_key(&key)
            .map_err(|reason| AdminError::refused(format!("the request {label} {reason}")))?;
        let Some(ca) = &self.ca else {
            return Err(AdminError::refused(
                "this tenant brought its own CA, so that CA has to sign the request",
            ));
        };
        self.new_certificate(ca.sign(Profile::Device, name, &key, self.now, self.expiry(days)?)?, ca)
    }

    /// Wraps a certificate that `ca` has just signed, and that the device therefore does not have yet.
    fn new_certificate(&self, leaf: X509, ca: &KeyPair) -> Result<IssuedCredential> {
        let serial = pki::serial(&leaf, &ca.certificate)?;
        let not_after = pki::not_after(&leaf)?;
        let mut issued =
            self.existing_certificate(DeviceCertificate { leaf, intermediates: vec![], serial, not_after })?;
        issued.identity.is_required = true;
        Ok(issued)
    }

    fn existing_certificate(&self, certificate: DeviceCertificate) -> Result<IssuedCredential> {
        let DeviceCertificate { leaf, intermediates, serial, not_after } = certificate;
        let mut pem = leaf.to_pem()?;
        for intermediate in &intermediates {
            pem.extend(intermediate.to_pem()?);
        }
        let files =
            vec![IdentityFile { name: "cert.pem", content: Secret::new(pem) }, self.broker_trust_file()];
        Ok(IssuedCredential {
            credential: Some(NewCredential::Certificate {
                fingerprint: pki::fingerprint(&leaf)?,
                serial,
                not_after,
            }),
            identity: Identity { files, is_required: false },
        })
    }

    fn broker_trust_file(&self) -> IdentityFile {
        IdentityFile { name: "ca.pem", content: self.broker_trust.clone() }
    }

    fn expiry(&self, days: Option<u32>) -> Result<Timestamp> {
        let days = days.unwrap_or(DEFAULT_DAYS);
        validate::in_range("days", days, VALID_DAYS)?;
        Ok(self.now.after(Duration::from_secs(u64::from(days) * 24 * 3600)))
    }
}

/// Makes a random PSK identity and key. Both are text, so that they can be typed or passed on a command line.
/// The key has 192 random bits in 32 bytes, which is the longest key that Mbed TLS takes by default.
pub(super) fn pre_shared_key() -> IssuedCredential {
    let identity = BASE32_NOPAD.encode(&random::bytes::<10>()).to_lowercase();
    let key = loop {
        let key = BASE64URL_NOPAD.encode(&random::bytes::<24>());
        // A key that starts with a hyphen would be taken for an option on a command line.
        if !key.starts_with('-') {
            break Secret::new(key.into_bytes());
        }
    };
    let files = vec![
        IdentityFile { name: "psk.key", content: key.clone() },
        IdentityFile { name: "psk-identity", content: Secret::new(identity.clone().into_bytes()) },
    ];
    IssuedCredential {
        credential: Some(NewCredential::Psk { identity, key }),
        identity: Identity { files, is_required: true },
    }
}

/// A device's certificate that leads to one of its tenant's CAs.
struct DeviceCertificate {
    leaf: X509,
    intermediates: Vec<X509>,
    serial: Serial,
    /// The earliest expiry in the chain.
    not_after: Timestamp,
}

/// Verifies the certificate in `file` as a broker would, and checks that it leads to this tenant.
async fn verify_certificate(
    transaction: &mut ControlTransaction<'_>,
    tenant: &Tenant,
    file: Upload,
) -> Result<DeviceCertificate> {
    let label = file.label();
    let mut intermediates = file.into_certificates()?;
    let leaf = pki::take_leaf(&mut intermediates)
        .ok_or_else(|| AdminError::invalid(format!("{label} holds no certificate")))?;
    let key = leaf
        .public_key()
        .with_context(|| format!("{label} holds no usable key"))
        .map_err(AdminError::Invalid)?;
    pki::check_key(&key)
        .map_err(|reason| AdminError::refused(format!("the certificate {label} {reason}")))?;

    // A certificate that is not valid yet can be enrolled ahead of its time.
    let time = transaction.now.max(pki::not_before(&leaf)?);
    let anchors = control::trust::all_anchors(transaction.connection()).await?;
    let verified =
        anchors.verify(&leaf, &intermediates, time).map_err(|error| AdminError::Refused(error.into()))?;
    if verified.tenant != tenant.id() {
        return Err(AdminError::refused(format!("the certificate {label} comes from another tenant's CA")));
    }
    let serial = verified.chain.into_iter().next().context("the chain is empty")?;
    Ok(DeviceCertificate { leaf, intermediates, serial, not_after: verified.not_after })
}
