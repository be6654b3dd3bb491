//! The CAs that a tenant trusts for its devices.
//!
//! A device does not name its tenant: the broker finds it from the CA that the device's chain leads to. So no CA may
//! be shared between tenants, and that is the main rule here.

use data_encoding::HEXLOWER;
use openssl::{hash::MessageDigest, x509::X509};
use serde::Serialize;

use super::{
    error::{AdminError, Result},
    lookup,
    operator::Operator,
    outcome::{Committed, Plan},
    upload::Upload,
};
use crate::{
    pki::{self, Hierarchy, KeyPair},
    store::control::{
        self,
        revocations::Distrust,
        tenants::Tenant,
        transaction::{Connection, ControlTransaction},
        trust::{TenantCa, TrustedCa},
    },
    util::{random, text::counted},
};

/// The fewest hexadecimal digits of a fingerprint that select a CA. A shorter prefix selects none.
const MIN_FINGERPRINT_DIGITS: usize = 8;

/// A CA that a tenant trusts.
#[derive(Serialize)]
pub struct CaView {
    pub id: i64,
    pub subject: String,
    /// The SHA-256 of the certificate, as `openssl x509 -fingerprint -sha256` computes it.
    pub fingerprint: String,
    pub expires: String,
    /// The tenant runs this CA itself, and coapost has no key for it.
    #[serde(rename = "brought")]
    pub is_external: bool,
}

impl CaView {
    fn new(ca: &TrustedCa) -> Result<Self> {
        Ok(Self {
            id: ca.id,
            subject: pki::subject(&ca.certificate),
            fingerprint: HEXLOWER.encode(&ca.certificate.digest(MessageDigest::sha256())?),
            expires: pki::not_after(&ca.certificate)?.to_string(),
            is_external: ca.is_external,
        })
    }
}

/// Lists the CAs that a tenant trusts, oldest first.
pub async fn list(operator: &Operator<'_>, tenant: &str) -> Result<Vec<CaView>> {
    let mut connection = operator.connect().await?;
    let tenant = lookup::tenant(&mut connection, tenant).await?;
    views(&mut connection, &tenant).await
}

async fn views(connection: &mut Connection, tenant: &Tenant) -> Result<Vec<CaView>> {
    control::trust::list(connection, tenant).await?.iter().map(CaView::new).collect()
}

/// Makes a tenant also trust the CAs in `ca_file` or, without that, a new CA that signs its devices from then on.
/// Returns all the CAs that the tenant then trusts.
pub async fn add(
    operator: &Operator<'_>,
    tenant: &str,
    ca_file: Option<Upload>,
) -> Result<Committed<Vec<CaView>>> {
    let mut transaction = operator.begin(tenant).await?;
    let tenant = lookup::tenant(transaction.connection(), tenant).await?;
    let detail = add_cas(&mut transaction, &tenant, ca_file).await?;
    let result = views(transaction.connection(), &tenant).await?;
    transaction.commit(&tenant.name, "tenant trust add", &detail).await?;
    Ok(Committed { result, detail })
}

/// Does the work of [`add`] in the caller's transaction, and returns a phrase that names the CAs.
pub(super) async fn add_cas(
    transaction: &mut ControlTransaction<'_>,
    tenant: &Tenant,
    ca_file: Option<Upload>,
) -> Result<String> {
    let Some(ca_file) = ca_file else {
        let certificate = create_ca(transaction, tenant).await?;
        return Ok(format!("the new {}", describe_ca(&certificate)?));
    };
    add_external_cas(transaction, tenant, &ca_file.into_certificates()?).await
}

/// Makes a CA for the tenant, stores it with its key, and returns its certificate.
pub(super) async fn create_ca(transaction: &mut ControlTransaction<'_>, tenant: &Tenant) -> Result<X509> {
    // A common name holds at most 64 characters. The random suffix tells the old and the new CA of a rotation apart.
    let prefix: String = tenant.name.chars().take(50).collect();
    let name = format!("{prefix} CA {}", HEXLOWER.encode(&random::bytes::<2>()));
    let ca = KeyPair::authority(&name, transaction.now)?;
    control::trust::insert_with_key(transaction, tenant, &ca).await?;
    Ok(ca.certificate)
}

/// Trusts all CAs of a file or none, and returns a phrase that names them.
///
/// A CA of the file may have a chain to another tenant's CA that leads through other CAs of the file. One of those then
/// overlaps with that tenant's CA directly, so it is enough to compare the CAs in pairs.
async fn add_external_cas(
    transaction: &mut ControlTransaction<'_>,
    tenant: &Tenant,
    cas: &[X509],
) -> Result<String> {
    for ca in cas {
        pki::check_authority(ca, transaction.now).map_err(|reason| {
            AdminError::refused(format!("certificate \"{}\" {reason}", pki::subject(ca)))
        })?;
        if ca.public_key()?.public_eq(&transaction.broker_ca().key) {
            return Err(AdminError::refused("that is the broker's own CA, which signs no devices"));
        }
    }
    let trusted = control::trust::list(transaction.connection(), tenant).await?;
    let mut trusted: Vec<X509> = trusted.into_iter().map(|ca| ca.certificate).collect();
    let known = Hierarchy::new([cas, &trusted].concat());
    let revoked = control::revocations::revoked_cas(transaction.connection(), tenant, &known).await?;

    control::trust::lock_external_cas(transaction).await?;
    let related = control::trust::possibly_related(transaction.connection(), cas).await?;
    let mut names = Vec::new();
    for (ca, is_revoked) in cas.iter().zip(revoked) {
        if trusted.contains(ca) {
            names.push(format!("{} (already trusted)", describe_ca(ca)?));
            continue;
        }
        check_not_shared(tenant, ca, &related)?;
        if is_revoked {
            return Err(AdminError::refused(format!(
                "CA \"{}\", or one above it, is on a revocation list that was imported",
                pki::subject(ca)
            )));
        }
        control::revocations::forget_ca_removal(transaction, tenant, ca).await?;
        control::trust::insert_external(transaction, tenant, ca).await?;
        trusted.push(ca.clone());
        names.push(describe_ca(ca)?);
    }
    Ok(names.join(", "))
}

/// Fails if `ca` overlaps with one of `related` that another tenant trusts.
fn check_not_shared(tenant: &Tenant, ca: &X509, related: &[TenantCa]) -> Result<()> {
    match related.iter().find(|other| other.tenant != tenant.id() && pki::overlap(ca, &other.certificate)) {
        None => Ok(()),
        Some(other) => Err(AdminError::conflict(format!(
            "CA \"{}\" overlaps with CA \"{}\" of tenant {:?}: they share a key, or one signed the other",
            pki::subject(ca),
            pki::subject(&other.certificate),
            other.tenant_name
        ))),
    }
}

/// Selects one of a tenant's CAs.
pub struct CaSelector {
    /// The CA's id, or the start of its fingerprint. Messages quote this text.
    pub text: String,
    /// A file that may hold the CA's certificate. It selects nothing if it cannot be read or parsed.
    pub file: Option<Upload>,
}

/// The CA that [`remove`] stops trusting.
pub struct CaRemoval {
    tenant: Tenant,
    ca: TrustedCa,
    dependent_devices: usize,
}

/// A CA that is not trusted any more.
#[derive(Serialize)]
pub struct RemovedCa {
    #[serde(flatten)]
    pub ca: CaView,
    /// How many devices had no valid credential on record other than certificates from this CA.
    #[serde(skip)]
    pub dependent_devices: usize,
}

pub async fn plan_removal(
    operator: &Operator<'_>,
    tenant: &str,
    selector: CaSelector,
) -> Result<Plan<CaRemoval>> {
    let mut connection = operator.connect().await?;
    let tenant = lookup::tenant(&mut connection, tenant).await?;
    let ca = select(control::trust::list(&mut connection, &tenant).await?, selector)?;
    let dependent_devices =
        control::credentials::count_dependent_devices(&mut connection, &tenant, &ca.certificate).await?
            as usize;
    let description = format!(
        "shut out every certificate from {}, and so {}",
        describe_ca(&ca.certificate)?,
        describe_dependent_devices(dependent_devices)
    );
    Ok(Plan { description, target: CaRemoval { tenant, ca, dependent_devices } })
}

/// Stops trusting a CA. The sessions of its devices end at once.
pub async fn remove(operator: &Operator<'_>, plan: Plan<CaRemoval>) -> Result<Committed<RemovedCa>> {
    let CaRemoval { tenant, ca, dependent_devices } = plan.target;
    let result = RemovedCa { ca: CaView::new(&ca)?, dependent_devices };
    let detail = describe_ca(&ca.certificate)?;
    let mut transaction = operator.begin(&tenant.name).await?;
    control::revocations::distrust_ca(&mut transaction, &tenant, &ca, Distrust::Removed).await?;
    transaction.commit(&tenant.name, "tenant trust remove", &detail).await?;
    Ok(Committed { result, detail })
}

/// Names the devices that the removal of a CA leaves without a way to connect.
pub fn describe_dependent_devices(count: usize) -> String {
    format!("{} with no other credential on record", counted(count, "device"))
}

/// Returns the one CA among `trusted` that the selector matches.
fn select(trusted: Vec<TrustedCa>, CaSelector { text, file }: CaSelector) -> Result<TrustedCa> {
    let in_file = file.and_then(|file| file.into_certificates().ok()).unwrap_or_default();
    let digits = text.replace(':', "").to_lowercase();
    let mut matching = Vec::new();
    for ca in trusted {
        let fingerprint = CaView::new(&ca)?.fingerprint;
        let matches_fingerprint = digits.len() >= MIN_FINGERPRINT_DIGITS && fingerprint.starts_with(&digits);
        if ca.id.to_string() == text || matches_fingerprint || in_file.contains(&ca.certificate) {
            matching.push(ca);
        }
    }
    let count = matching.len();
    let message = || {
        format!(
            "{text:?} names {}; `coapost tenant trust list` shows their ids",
            counted(count, "trusted CA")
        )
    };
    match matching.pop() {
        None => Err(AdminError::not_found(message())),
        Some(_) if count > 1 => Err(AdminError::refused(message())),
        Some(ca) => Ok(ca),
    }
}

/// Names a CA by its subject and the start of its fingerprint, since two CAs may share a subject.
fn describe_ca(ca: &X509) -> Result<String> {
    let digest = ca.digest(MessageDigest::sha256())?;
    let prefix = HEXLOWER.encode(digest.get(..8).unwrap_or_default());
    Ok(format!("CA \"{}\" (fingerprint {prefix})", pki::subject(ca)))
}
