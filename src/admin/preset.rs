//! Makes sure that a tenant, a device or a topic exists, for the demo and for a broker inside another program.
//!
//! Each call adds what is missing and leaves what an earlier run or an operator has made, so it can run at every start.

use bytes::Bytes;

use super::{
    credentials::{self, CredentialRequest, Grant, Identity},
    devices,
    error::{AdminError, Result},
    lookup,
    operator::Operator,
    tenants,
    topics::{self, NewTopic},
    trust,
};
use crate::{
    model::{identity::check_name, path::TopicPath},
    pki::KeyPair,
    policy::{PolicyFile, Subject},
    store::control::{self, tenants::Tenant, transaction::ControlTransaction},
};

/// Adds a tenant with a new CA and the policy text `policy`, unless it exists. Tells whether the tenant is new.
pub async fn ensure_tenant(operator: &Operator<'_>, name: &str, policy: &str) -> Result<bool> {
    check_name(name).map_err(AdminError::refused)?;
    let parsed =
        PolicyFile::parse(policy).map_err(|error| AdminError::refused(error.render("policy", policy)))?;
    if let Some((_, failure)) = parsed.failed_tests().first() {
        return Err(AdminError::refused(failure.render("policy", policy)));
    }
    let mut transaction = operator.begin(name).await?;
    if control::tenants::find(transaction.connection(), name).await?.is_some() {
        return Ok(false);
    }
    let tenant = tenants::insert(&mut transaction, name).await?;
    trust::create_ca(&mut transaction, &tenant).await?;
    control::policies::insert(&mut transaction, &tenant, &format!("{}\n", policy.trim()), "preset").await?;
    transaction.commit(name, "tenant add", "preset, with its policy").await?;
    Ok(true)
}

/// Adds a device unless it exists, and issues a key pair unless the caller holds one whose certificate names that
/// device and verifies to one of the tenant's CAs. Revocation is not checked. Returns `None` if there is nothing to do.
///
/// `read_identity` returns the key pair that the caller holds. It is called while the tenant's other changes wait, so
/// that of two concurrent calls the second sees the files that the first has written.
pub async fn ensure_device<'a>(
    operator: &'a Operator<'_>,
    tenant: &str,
    subject: Subject<'_>,
    read_identity: impl FnOnce() -> Option<KeyPair>,
) -> Result<Option<PreparedPresetDevice<'a>>> {
    for role in subject.roles {
        check_name(role).map_err(AdminError::refused)?;
    }
    let name = subject.name;
    check_name(name).map_err(AdminError::refused)?;

    let mut transaction = operator.begin(tenant).await?;
    let tenant = lookup::tenant(transaction.connection(), tenant).await?;
    let device = match control::devices::find(transaction.connection(), &tenant, name).await? {
        Some(device) => {
            if let Some(pair) = read_identity()
                && is_identity_of(&mut transaction, &tenant, name, &pair).await?
            {
                return Ok(None);
            }
            device.id()
        }
        None => devices::insert_one(&mut transaction, &tenant, subject).await?,
    };
    let grant =
        credentials::grant(&mut transaction, &tenant, device, name, CredentialRequest::Default).await?;
    Ok(Some(PreparedPresetDevice { transaction, tenant: tenant.name, name: name.into(), grant }))
}

/// The change of [`ensure_device`], which waits for its identity files to be stored. Dropping it undoes the change.
pub struct PreparedPresetDevice<'a> {
    transaction: ControlTransaction<'a>,
    tenant: String,
    name: String,
    grant: Grant,
}

impl PreparedPresetDevice<'_> {
    pub fn identity(&self) -> &Identity {
        &self.grant.identity
    }

    /// `directory` tells the audit trail where the files are.
    pub async fn commit(mut self, directory: String) -> Result<()> {
        self.grant.summary.directory = Some(directory);
        let detail = format!("{}, preset: {}", self.name, self.grant.summary.describe());
        Ok(self.transaction.commit(&self.tenant, "device add", &detail).await?)
    }
}

/// Tells whether the certificate of `pair` names that device, and leads to a CA of its tenant in this database.
async fn is_identity_of(
    transaction: &mut ControlTransaction<'_>,
    tenant: &Tenant,
    name: &str,
    pair: &KeyPair,
) -> Result<bool> {
    let anchors = control::trust::all_anchors(transaction.connection()).await?;
    let verified = anchors.verify(&pair.certificate, &pair.chain, transaction.now);
    Ok(verified.is_ok_and(|verified| verified.tenant == tenant.id() && verified.name.as_deref() == Ok(name)))
}

/// Adds a topic with its parents and a first value, unless it exists.
pub async fn ensure_topic(
    operator: &Operator<'_>,
    tenant: &str,
    path: &TopicPath,
    format: u16,
    value: Option<Bytes>,
) -> Result<()> {
    let mut transaction = operator.begin(tenant).await?;
    let tenant = lookup::tenant(transaction.connection(), tenant).await?;
    if control::topics::find(transaction.connection(), &tenant, path).await?.is_some() {
        return Ok(());
    }
    let topic = NewTopic { path: path.clone(), format, attributes: Box::default(), max_age: None, value };
    topics::create(&mut transaction, &tenant, topic).await?;
    Ok(transaction.commit(&tenant.name, "topic add", &format!("{path}, preset")).await?)
}
