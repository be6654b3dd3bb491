//! Gives a device a credential: a new key, a certificate for its own key, one that it has, or a pre-shared key.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, bail};
use clap::Args;
use data_encoding::{BASE32_NOPAD, BASE64URL_NOPAD, HEXUPPER};
use openssl::x509::X509;
use serde::Serialize;

use crate::{
    model::identity::{DeviceId, Secret, Serial},
    pki::{self, IdentityDir, KeyPair, Profile, WrittenFiles},
    store::control::{
        credentials::NewCredential, tenants::Tenant, transaction::ControlTransaction, verdict::no,
    },
    util::{random, time::Timestamp},
};

/// Ten years, since a device in the field is hard to give another certificate.
const DEFAULT_DAYS: u32 = 3650;

#[derive(Args, Default)]
pub struct CredentialRequest {
    /// The directory to write the identity to [default: ./NAME, if there is a key or a certificate to hand over]
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
    /// Certify the key in this certificate request, so that the private key never leaves the device
    #[arg(long, value_name = "FILE", group = "kind")]
    csr: Option<PathBuf>,
    /// Enrol this certificate, which one of the tenant's CAs has signed
    #[arg(long, value_name = "FILE", group = "kind")]
    cert: Option<PathBuf>,
    /// Make a pre-shared key instead of a certificate
    #[arg(long, group = "kind")]
    pub psk: bool,
    /// How many days the new certificate is valid [default: 3650]
    #[arg(long, value_name = "N", conflicts_with_all = ["cert", "psk"], value_parser = clap::value_parser!(u32).range(1..=36_500))]
    days: Option<u32>,
}

/// A credential that is made but not yet stored or written.
pub struct IssuedCredential {
    pub credential: Option<NewCredential>,
    pub files: Vec<(&'static str, Secret)>,
    /// The device cannot connect without the files.
    needed: bool,
}

/// What a command says about a credential that it has handed over.
#[derive(Serialize)]
pub struct Receipt {
    /// `certificate`, `psk`, or nothing where only the name was enrolled.
    pub kind: Option<&'static str>,
    pub serial: Option<String>,
    pub expires: Option<String>,
    /// The CA that has just signed it.
    pub issuer: Option<String>,
    pub psk_identity: Option<String>,
    pub directory: Option<String>,
}

/// What it takes to make one tenant's credentials.
pub struct Issuer {
    pub authority: Option<KeyPair>,
    /// What devices trust to verify the broker, in PEM.
    trust: Secret,
    now: Timestamp,
}

impl Issuer {
    pub async fn new(admin: &mut ControlTransaction<'_>, tenant: &Tenant) -> anyhow::Result<Self> {
        Ok(Self {
            authority: admin.own_authority(tenant).await?,
            trust: Secret::new(admin.broker_trust().await?),
            now: admin.now,
        })
    }

    /// A new key with its certificate. For a tenant that brought its CA there is nothing to make.
    pub fn key_pair(&self, name: &str, days: Option<u32>) -> anyhow::Result<IssuedCredential> {
        let Some(authority) = &self.authority else {
            return Ok(IssuedCredential {
                credential: None,
                files: vec![("ca.pem", self.trust.clone())],
                needed: false,
            });
        };
        let pair = authority.issue(Profile::Device, name, self.now, self.until(days))?;
        let mut made = self.issued(&pair.certificate, authority)?;
        made.files.insert(0, ("key.pem", Secret::new(pair.key.private_key_to_pem_pkcs8()?)));
        Ok(made)
    }

    fn certify(&self, name: &str, request: &Path, days: Option<u32>) -> anyhow::Result<IssuedCredential> {
        let key = pki::read_request(request)?;
        pki::check_key(&key).map_err(|why| no(format!("the request {} {why}", request.display())))?;
        let authority = self.authority.as_ref();
        let authority = authority
            .ok_or_else(|| no("this tenant brought its own CA, so that CA has to sign the request"))?;
        self.issued(&authority.sign(Profile::Device, name, &key, self.now, self.until(days))?, authority)
    }

    fn issued(&self, certificate: &X509, authority: &KeyPair) -> anyhow::Result<IssuedCredential> {
        let (serial, not_after) =
            (pki::serial(certificate, &authority.certificate)?, pki::not_after(certificate)?);
        Ok(IssuedCredential { needed: true, ..self.with_certificate(certificate, &[], (serial, not_after))? })
    }

    fn with_certificate(
        &self,
        certificate: &X509,
        chain: &[X509],
        (serial, not_after): (Serial, Timestamp),
    ) -> anyhow::Result<IssuedCredential> {
        let pem: Result<Vec<_>, _> =
            [certificate].into_iter().chain(chain).map(|link| link.to_pem()).collect();
        let files = vec![("cert.pem", Secret::new(pem?.concat())), ("ca.pem", self.trust.clone())];
        Ok(IssuedCredential {
            credential: Some(NewCredential::Certificate {
                fingerprint: pki::fingerprint(certificate)?,
                serial,
                not_after,
            }),
            files,
            needed: false,
        })
    }

    fn until(&self, days: Option<u32>) -> Timestamp {
        self.now.after(Duration::from_secs(u64::from(days.unwrap_or(DEFAULT_DAYS)) * 24 * 3600))
    }
}

/// Both parts are used as text. The key has 192 random bits in 32 bytes, the most that Mbed TLS takes by default.
pub fn pre_shared_key() -> IssuedCredential {
    let identity = BASE32_NOPAD.encode(&random::bytes::<10>()).to_lowercase();
    // A key that starts with a hyphen would be taken for an option on a command line.
    let key = std::iter::repeat_with(|| BASE64URL_NOPAD.encode(&random::bytes::<24>()))
        .find(|key| !key.starts_with('-'));
    let key = Secret::new(key.unwrap_or_default().into_bytes());
    let files = vec![("psk.key", key.clone()), ("psk-identity", Secret::new(identity.clone().into_bytes()))];
    IssuedCredential { credential: Some(NewCredential::Psk { identity, key }), files, needed: true }
}

impl CredentialRequest {
    pub fn key_pair_in(directory: PathBuf) -> Self {
        Self { out: Some(directory), ..Self::default() }
    }

    /// Whether it names a certificate, or a way to one.
    pub fn asks_for_certificate(&self) -> bool {
        self.csr.is_some() || self.cert.is_some() || self.days.is_some()
    }

    /// Stores the credential in `admin`'s transaction and writes its files. Keep them once that has committed.
    pub async fn grant(
        &self,
        admin: &mut ControlTransaction<'_>,
        tenant: &Tenant,
        (device, name): (DeviceId, &str),
    ) -> anyhow::Result<(Receipt, Option<WrittenFiles>)> {
        let issuer = Issuer::new(admin, tenant).await?;
        let made = match (&self.csr, &self.cert) {
            (Some(request), _) => issuer.certify(name, request, self.days)?,
            (_, Some(file)) => {
                let (own, chain, serial) = verified(admin, tenant, file).await?;
                issuer.with_certificate(&own, &chain, serial)?
            }
            _ if self.psk => pre_shared_key(),
            _ if issuer.authority.is_none() && self.days.is_some() => {
                bail!("this tenant brought its own CA, which sets the days")
            }
            _ => issuer.key_pair(name, self.days)?,
        };
        let directory = self.out.clone().or_else(|| made.needed.then(|| PathBuf::from(name)));
        let mut receipt = Receipt {
            kind: None,
            serial: None,
            expires: None,
            issuer: issuer
                .authority
                .filter(|_| made.needed && !self.psk)
                .map(|own| pki::subject(&own.certificate)),
            psk_identity: None,
            directory: directory.as_ref().map(|d| d.display().to_string()),
        };
        match &made.credential {
            Some(NewCredential::Certificate { serial, not_after, .. }) => {
                (receipt.kind, receipt.serial, receipt.expires) =
                    (Some("certificate"), Some(HEXUPPER.encode(&serial.number)), Some(not_after.to_string()));
            }
            Some(NewCredential::Psk { identity, .. }) => {
                (receipt.kind, receipt.psk_identity) = (Some("psk"), Some(identity.clone()))
            }
            None => {}
        }
        admin
            .add_credentials(tenant, &Vec::from_iter(made.credential.map(|credential| (device, credential))))
            .await?;
        let files = directory.map(|directory| IdentityDir(directory).write(&made.files)).transpose()?;
        files.iter().try_for_each(WrittenFiles::sync)?;
        Ok((receipt, files))
    }
}

/// The device's own certificate in `file`, and the rest, if a broker would take them for this tenant.
async fn verified(
    admin: &mut ControlTransaction<'_>,
    tenant: &Tenant,
    file: &Path,
) -> anyhow::Result<(X509, Vec<X509>, (Serial, Timestamp))> {
    let mut chain = pki::read_certificates(file)?;
    let own =
        pki::take_leaf(&mut chain).with_context(|| format!("{} holds no certificate", file.display()))?;
    let key = own.public_key().with_context(|| format!("{} holds no usable key", file.display()))?;
    pki::check_key(&key).map_err(|why| no(format!("the certificate {} {why}", file.display())))?;
    // One that is not valid yet can be enrolled ahead of its time.
    let when = admin.now.max(pki::not_before(&own)?);
    let found = admin.anchors().await?.verify(&own, &chain, when).map_err(|refusal| no(refusal.detail))?;
    if found.tenant != tenant.id() {
        return Err(no(format!("the certificate {} comes from another tenant's CA", file.display())));
    }
    Ok((own, chain, (found.chain.into_iter().next().context("the chain is empty")?, found.not_after)))
}

impl Receipt {
    /// What was handed over, as the end of a sentence.
    pub fn describe(&self) -> String {
        let what = match self {
            Self { serial: Some(serial), expires: Some(expires), .. } => {
                let issuer =
                    self.issuer.as_ref().map(|issuer| format!(" from CA \"{issuer}\"")).unwrap_or_default();
                format!("certificate {serial}{issuer}, valid until {expires}")
            }
            Self { psk_identity: Some(identity), .. } => format!("pre-shared key with identity {identity}"),
            _ => "any certificate from the tenant's CA that names it".into(),
        };
        format!(
            "{what}{}",
            self.directory.as_ref().map(|directory| format!("; files in {directory}")).unwrap_or_default()
        )
    }
}
