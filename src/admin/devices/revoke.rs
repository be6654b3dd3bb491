//! Ends a device's access: by removing it, by revoking it, or by revoking one of its certificates.

use std::{fmt, str::FromStr};

use data_encoding::{HEXUPPER, HEXUPPER_PERMISSIVE};
use serde::Serialize;

use crate::{
    admin::{
        error::{AdminError, Result},
        lookup,
        operator::Operator,
        outcome::{Committed, Plan},
    },
    store::control::{self, devices::Device, tenants::Tenant, transaction::ControlTransaction},
    util::time::Timestamp,
};

/// Names a device of a tenant.
#[derive(Serialize)]
pub struct DeviceName {
    pub name: String,
    pub tenant: String,
}

pub async fn plan_removal(operator: &Operator<'_>, tenant: &str, name: &str) -> Result<Plan<DeviceName>> {
    let target = existing(operator, tenant, name).await?;
    Ok(Plan { description: format!("remove device {name} and revoke its credentials for good"), target })
}

/// Removes a device. Its name can be enrolled again, but its credentials on record stay revoked.
pub async fn remove(operator: &Operator<'_>, plan: Plan<DeviceName>) -> Result<DeviceName> {
    let mut transaction = operator.begin(&plan.target.tenant).await?;
    let tenant = lookup::tenant(transaction.connection(), &plan.target.tenant).await?;
    let device = lookup::device(transaction.connection(), &tenant, &plan.target.name).await?;
    control::devices::set_removed(&mut transaction, &device).await?;
    end_access(&mut transaction, &device).await?;
    transaction.commit(&tenant.name, "device remove", &device.name).await?;
    Ok(plan.target)
}

/// What [`revoke`] revokes: a device, or only its certificate with the serial number `serial`.
pub struct Revocation {
    device: DeviceName,
    serial: Option<SerialNumber>,
}

impl fmt::Display for Revocation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.serial {
            Some(serial) => write!(f, "certificate {serial} of device {}", self.device.name),
            None => write!(f, "device {}", self.device.name),
        }
    }
}

#[derive(Serialize)]
pub struct Revoked {
    /// This is false if the revoked certificate is not on record. Brokers still refuse it if the device presents it.
    pub known: bool,
    pub name: String,
    pub serial: Option<String>,
    pub tenant: String,
}

pub async fn plan_revocation(
    operator: &Operator<'_>,
    tenant: &str,
    name: &str,
    serial: Option<SerialNumber>,
) -> Result<Plan<Revocation>> {
    let target = Revocation { device: existing(operator, tenant, name).await?, serial };
    Ok(Plan { description: format!("revoke {target} for good"), target })
}

/// Revokes a device or one of its certificates. The live sessions that depend on it end at once.
pub async fn revoke(operator: &Operator<'_>, plan: Plan<Revocation>) -> Result<Committed<Revoked>> {
    let detail = plan.target.to_string();
    let Revocation { device, serial } = plan.target;
    let mut transaction = operator.begin(&device.tenant).await?;
    let tenant = lookup::tenant(transaction.connection(), &device.tenant).await?;
    let device = lookup::device(transaction.connection(), &tenant, &device.name).await?;

    let mut known = true;
    if let Some(serial) = &serial {
        known =
            control::revocations::revoke_for_device(&mut transaction, &tenant, &device, &serial.0).await?;
        if !known {
            check_unknown_serial(&mut transaction, &tenant, serial, &detail).await?;
        }
    } else {
        control::devices::set_revoked(&mut transaction, &device).await?;
        end_access(&mut transaction, &device).await?;
    }

    transaction.commit(&tenant.name, "device revoke", &detail).await?;
    let serial = serial.map(|serial| serial.to_string());
    Ok(Committed { result: Revoked { known, name: device.name, serial, tenant: tenant.name }, detail })
}

/// Checks a serial number that is not on record for the device, and fails if it can only be a mistake: it is another
/// device's, or the tenant has no external CA. Otherwise the operator would believe that a certificate is revoked while
/// it still works.
async fn check_unknown_serial(
    transaction: &mut ControlTransaction<'_>,
    tenant: &Tenant,
    serial: &SerialNumber,
    certificate: &str,
) -> Result<()> {
    if let Some(holder) = control::credentials::holder_of(transaction.connection(), tenant, &serial.0).await?
    {
        return Err(AdminError::not_found(format!(
            "there is no {certificate}; that one is device {holder}'s"
        )));
    }
    // Only an external CA can have issued a certificate that is not on record.
    let trusted = control::trust::list(transaction.connection(), tenant).await?;
    if !trusted.iter().any(|ca| ca.is_external) {
        return Err(AdminError::not_found(format!(
            "there is no {certificate}; `coapost device show` lists its certificates"
        )));
    }
    Ok(())
}

/// Ends the device's registration and all its credentials at once.
async fn end_access(transaction: &mut ControlTransaction<'_>, device: &Device) -> Result<()> {
    control::devices::expire_registration(transaction, device).await?;
    Ok(control::credentials::end_all(transaction, device, Timestamp(0)).await?)
}

async fn existing(operator: &Operator<'_>, tenant: &str, name: &str) -> Result<DeviceName> {
    let mut connection = operator.connect().await?;
    let tenant = lookup::tenant(&mut connection, tenant).await?;
    let device = lookup::device(&mut connection, &tenant, name).await?;
    Ok(DeviceName { name: device.name, tenant: tenant.name })
}

/// A certificate's serial number as it is stored: big-endian, without leading zeros.
#[derive(Clone)]
pub struct SerialNumber(Vec<u8>);

/// Parses a serial number as OpenSSL and browsers show it: hexadecimal in either case, with or without `0x`, colons
/// and leading zeros.
impl FromStr for SerialNumber {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let text = text.trim().to_lowercase();
        let digits = text.trim_start_matches("serial=").trim_start_matches("0x").replace([':', ' '], "");
        let significant = digits.trim_start_matches('0');
        let whole_bytes = format!("{}{significant}", "0".repeat(significant.len() % 2));
        match HEXUPPER_PERMISSIVE.decode(whole_bytes.as_bytes()) {
            Ok(bytes) if !digits.is_empty() => Ok(Self(bytes)),
            _ => Err("write the serial number in hexadecimal".into()),
        }
    }
}

impl fmt::Display for SerialNumber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&HEXUPPER.encode(&self.0))
    }
}
