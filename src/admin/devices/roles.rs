//! Changes a device's roles, by which the policy's rules select it.

use serde::Serialize;

use crate::{
    admin::{
        error::{AdminError, Result},
        lookup,
        operator::Operator,
        outcome::Committed,
        validate,
    },
    store::control,
};

/// How to change a device's roles. The fields are applied in their order.
pub struct RoleChange {
    /// The roles to start from, in place of those that the device has.
    pub replace: Option<Vec<String>>,
    pub add: Vec<String>,
    /// The device must have each of these.
    pub remove: Vec<String>,
}

/// A device with the roles that it has after a change.
#[derive(Serialize)]
pub struct DeviceRoles {
    pub name: String,
    pub roles: Vec<String>,
    pub tenant: String,
}

/// Changes a device's roles. Running brokers apply the new ones to its live sessions.
pub async fn set_roles(
    operator: &Operator<'_>,
    tenant: &str,
    name: &str,
    change: RoleChange,
) -> Result<Committed<DeviceRoles>> {
    validate::new_names(change.replace.as_deref().unwrap_or_default())?;
    validate::new_names(&change.add)?;

    let mut transaction = operator.begin(tenant).await?;
    let tenant = lookup::tenant(transaction.connection(), tenant).await?;
    let device = lookup::device(transaction.connection(), &tenant, name).await?;
    let old_roles = device.roles.join(", ");
    // If a misspelt role were ignored, the device would keep a right that was meant to go.
    if let Some(role) = change.remove.iter().find(|role| !device.roles.contains(role)) {
        return Err(AdminError::not_found(format!(
            "device {name} has no role {role:?}; it has [{old_roles}]"
        )));
    }

    let mut roles = change.replace.unwrap_or_else(|| device.roles.clone());
    roles.extend(change.add);
    roles.retain(|role| !change.remove.contains(role));
    let roles = sorted_set(roles);
    control::devices::set_roles(&mut transaction, &device, &roles).await?;

    let detail = format!("{name} now has the roles [{}], in place of [{old_roles}]", roles.join(", "));
    transaction.commit(&tenant.name, "device set", &detail).await?;
    Ok(Committed { result: DeviceRoles { name: device.name, roles, tenant: tenant.name }, detail })
}

/// Puts roles into the form in which they are stored: sorted, and without duplicates.
pub fn sorted_set(mut roles: Vec<String>) -> Vec<String> {
    roles.sort();
    roles.dedup();
    roles
}
