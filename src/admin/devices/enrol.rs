//! Adds a device, and rotates its credential.
//!
//! Both may issue a key that exists nowhere else. So they return with their transaction open, and the caller stores
//! the identity files before it calls `commit`. The tenant's other changes wait meanwhile.

use std::time::Duration;

use serde::Serialize;

use super::roles::sorted_set;
use crate::{
    admin::{
        credentials::{self, CredentialRequest, CredentialSummary, Grant, Identity},
        error::{AdminError, Result},
        lookup,
        operator::Operator,
        outcome::Committed,
        validate,
    },
    model::identity::DeviceId,
    policy::Subject,
    store::control::{self, tenants::Tenant, transaction::ControlTransaction},
};

/// A device to add.
pub struct NewDevice {
    pub name: String,
    pub roles: Vec<String>,
    pub credential: CredentialRequest,
}

/// A device whose enrolment waits for its identity files to be stored. Dropping it undoes the enrolment.
pub struct PreparedDevice<'a> {
    transaction: ControlTransaction<'a>,
    identity: Identity,
    device: AddedDevice,
}

#[derive(Serialize)]
pub struct AddedDevice {
    pub credential: CredentialSummary,
    pub name: String,
    pub roles: Vec<String>,
    pub tenant: String,
}

/// Enrols a device and gives it a credential, in a transaction that stays open until [`PreparedDevice::commit`].
pub async fn prepare_add<'a>(
    operator: &'a Operator<'_>,
    tenant: &str,
    new: NewDevice,
) -> Result<PreparedDevice<'a>> {
    let NewDevice { name, roles, credential } = new;
    validate::new_name(&name)?;
    validate::new_names(&roles)?;
    let roles = sorted_set(roles);

    let mut transaction = operator.begin(tenant).await?;
    let tenant = lookup::tenant(transaction.connection(), tenant).await?;
    let id = insert_one(&mut transaction, &tenant, Subject { name: &name, roles: &roles }).await?;
    let Grant { identity, summary } =
        credentials::grant(&mut transaction, &tenant, id, &name, credential).await?;
    let device = AddedDevice { credential: summary, name, roles, tenant: tenant.name };
    Ok(PreparedDevice { transaction, identity, device })
}

impl PreparedDevice<'_> {
    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// `directory` says where the caller has stored the identity files, for the result and the audit trail.
    pub async fn commit(self, directory: Option<String>) -> Result<Committed<AddedDevice>> {
        let mut device = self.device;
        device.credential.directory = directory;
        let detail = format!(
            "{} with roles [{}]: {}",
            device.name,
            device.roles.join(", "),
            device.credential.describe()
        );
        self.transaction.commit(&device.tenant, "device add", &detail).await?;
        Ok(Committed { result: device, detail })
    }
}

/// A request to replace a device's credentials with a new one.
pub struct Rotation {
    /// How long the old credentials go on working, so that there is time to install the new one.
    pub overlap: Duration,
    pub credential: CredentialRequest,
}

/// A rotation that waits for its identity files to be stored. Dropping it undoes the rotation.
pub struct PreparedRotation<'a> {
    transaction: ControlTransaction<'a>,
    identity: Identity,
    device: RotatedDevice,
    /// Whether coapost has signed the certificate although the tenant's newest CA is external. The front end should
    /// warn of that, since the operator may be moving the tenant to the external CA.
    pub bypasses_external_ca: bool,
}

#[derive(Serialize)]
pub struct RotatedDevice {
    pub credential: CredentialSummary,
    pub name: String,
    /// When the older credentials stop working, at the latest.
    pub overlap_ends: String,
    pub tenant: String,
}

/// Gives a device a new credential and makes its old ones end after the overlap, in a transaction that stays open until
/// [`PreparedRotation::commit`].
pub async fn prepare_rotation<'a>(
    operator: &'a Operator<'_>,
    tenant: &str,
    name: &str,
    rotation: Rotation,
) -> Result<PreparedRotation<'a>> {
    validate::duration("overlap", rotation.overlap)?;
    let mut transaction = operator.begin(tenant).await?;
    let tenant = lookup::tenant(transaction.connection(), tenant).await?;
    let device = lookup::device(transaction.connection(), &tenant, name).await?;
    if device.revoked {
        return Err(AdminError::refused(format!("device {name} is revoked; remove it and add it again")));
    }
    let request = match rotation.credential {
        CredentialRequest::Default if device.has_psk => CredentialRequest::Psk,
        request => request,
    };

    // `end_all` ends every credential on record, so it has to run before the new one is stored.
    let overlap_ends = transaction.now.after(rotation.overlap);
    control::credentials::end_all(&mut transaction, &device, overlap_ends).await?;
    let Grant { identity, summary } =
        credentials::grant(&mut transaction, &tenant, device.id(), name, request).await?;

    let bypasses_external_ca = summary.issuer.is_some()
        && control::trust::list(transaction.connection(), &tenant)
            .await?
            .last()
            .is_some_and(|newest| newest.is_external);
    let device = RotatedDevice {
        credential: summary,
        name: device.name,
        overlap_ends: overlap_ends.to_string(),
        tenant: tenant.name,
    };
    Ok(PreparedRotation { transaction, identity, device, bypasses_external_ca })
}

impl PreparedRotation<'_> {
    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// `directory` says where the caller has stored the identity files, for the result and the audit trail.
    /// The commit is refused if no credential could be issued, since the device would be left without any.
    pub async fn commit(self, directory: Option<String>) -> Result<Committed<RotatedDevice>> {
        let mut device = self.device;
        if device.credential.kind.is_none() {
            return Err(AdminError::refused(
                "this tenant brought its own CA; give the new certificate with --cert",
            ));
        }
        device.credential.directory = directory;
        let detail = format!(
            "{}: {}; its older credentials end by {}",
            device.name,
            device.credential.describe(),
            device.overlap_ends
        );
        self.transaction.commit(&device.tenant, "device rotate", &detail).await?;
        Ok(Committed { result: device, detail })
    }
}

/// Inserts one device, and fails if its name is taken.
pub async fn insert_one(
    transaction: &mut ControlTransaction<'_>,
    tenant: &Tenant,
    device: Subject<'_>,
) -> Result<DeviceId> {
    let inserted = control::devices::insert(transaction, tenant, &[device]).await?;
    inserted.get(device.name).copied().ok_or_else(|| name_taken(tenant, device.name))
}

pub fn name_taken(tenant: &Tenant, name: &str) -> AdminError {
    AdminError::conflict(format!("device {name:?} already exists in tenant {:?}", tenant.name))
}
