//! Adding, showing, configuring, suspending and removing tenants.

use anyhow::Context;
use serde::Serialize;

use super::{
    error::{AdminError, Result},
    lookup,
    operator::Operator,
    outcome::{Committed, Plan},
    trust,
    upload::Upload,
    validate,
    wording::rfc3339,
};
use crate::{
    model::limits::{Limits, PAYLOAD_CEILING},
    store::{
        control::{
            self,
            tenants::{Tenant, TenantUsage, TenantWithUsage},
            transaction::ControlTransaction,
        },
        write::purge_removed_tenant,
    },
    util::text::counted,
};

/// A tenant with its settings and how much it has stored.
#[derive(Serialize)]
pub struct TenantView {
    pub name: String,
    /// `active` or `suspended`.
    pub state: &'static str,
    pub created: String,
    pub policy_version: i64,
    /// The role of a device that enrols itself, or `None` if no device may.
    pub auto_enroll: Option<String>,
    #[serde(flatten)]
    pub limits: Limits,
    #[serde(flatten)]
    pub usage: TenantUsage,
}

impl From<TenantWithUsage> for TenantView {
    fn from(TenantWithUsage { tenant, usage }: TenantWithUsage) -> Self {
        Self {
            state: state_of(&tenant),
            limits: tenant.limits(),
            created: rfc3339(tenant.created),
            policy_version: tenant.policy_version,
            auto_enroll: tenant.auto_enroll,
            name: tenant.name,
            usage,
        }
    }
}

pub(super) fn state_of(tenant: &Tenant) -> &'static str {
    if tenant.suspended { "suspended" } else { "active" }
}

/// Lists all tenants in the order of their names.
pub async fn list(operator: &Operator<'_>) -> Result<Vec<TenantView>> {
    let mut connection = operator.connect().await?;
    Ok(control::tenants::list(&mut connection, None).await?.into_iter().map(TenantView::from).collect())
}

pub async fn show(operator: &Operator<'_>, name: &str) -> Result<TenantView> {
    let mut connection = operator.connect().await?;
    lookup::tenant(&mut connection, name).await?;
    let found = control::tenants::list(&mut connection, Some(name)).await?.pop();
    found
        .map(TenantView::from)
        .ok_or_else(|| AdminError::not_found(format!("tenant {name:?} was just removed")))
}

/// Adds a tenant that trusts the CAs in `ca_file` or, without that, a CA that is made for it. The tenant has the
/// default limits and no policy, so everything is denied.
pub async fn add(
    operator: &Operator<'_>,
    name: &str,
    ca_file: Option<Upload>,
) -> Result<Committed<TenantView>> {
    validate::new_name(name)?;
    let mut transaction = operator.begin(name).await?;
    let tenant = insert(&mut transaction, name).await?;
    let detail = trust::add_cas(&mut transaction, &tenant, ca_file).await?;
    transaction.commit(name, "tenant add", &detail).await?;
    Ok(Committed { result: show(operator, name).await?, detail })
}

pub(super) async fn insert(transaction: &mut ControlTransaction<'_>, name: &str) -> Result<Tenant> {
    let inserted = control::tenants::insert(transaction, name, Limits::default()).await?;
    inserted.ok_or_else(|| AdminError::conflict(format!("tenant {name:?} already exists")))
}

/// Ends a tenant's sessions and refuses new ones. Its data stays.
pub async fn suspend(operator: &Operator<'_>, name: &str) -> Result<TenantView> {
    let mut transaction = operator.begin(name).await?;
    set_suspended(&mut transaction, name, true).await?;
    transaction.commit(name, "tenant suspend", "").await?;
    show(operator, name).await
}

/// Admits a suspended tenant's devices again.
pub async fn resume(operator: &Operator<'_>, name: &str) -> Result<TenantView> {
    let mut transaction = operator.begin(name).await?;
    set_suspended(&mut transaction, name, false).await?;
    transaction.commit(name, "tenant resume", "").await?;
    show(operator, name).await
}

async fn set_suspended(transaction: &mut ControlTransaction<'_>, name: &str, suspended: bool) -> Result<()> {
    let mut tenant = lookup::tenant(transaction.connection(), name).await?;
    tenant.suspended = suspended;
    Ok(control::tenants::update(transaction, &tenant, tenant.limits()).await?)
}

pub async fn plan_removal(operator: &Operator<'_>, name: &str) -> Result<Plan<TenantView>> {
    let view = show(operator, name).await?;
    Ok(Plan { description: format!("remove {} for good", describe_contents(&view)), target: view })
}

/// Removes a tenant with all that it has, and returns the tenant as it was.
///
/// The removal takes effect with one small change. The tenant's rows are deleted afterwards, in steps that hold up no
/// other tenant.
pub async fn remove(operator: &Operator<'_>, plan: Plan<TenantView>) -> Result<Committed<TenantView>> {
    let view = plan.target;
    let detail = describe_contents(&view);
    let tenant = lookup::tenant(&mut *operator.connect().await?, &view.name).await?;
    let mut transaction = operator.begin_removal(&tenant).await?;
    // Somebody else may have removed the tenant during the wait.
    let tenant = lookup::tenant(transaction.connection(), &view.name).await?;
    control::tenants::set_removed(&mut transaction, &tenant).await?;
    control::streams::set_removed(&mut transaction, &tenant, None).await?;
    transaction.commit(&view.name, "tenant remove", &detail).await?;

    let advice = "the tenant is removed, and a running broker deletes the rest of its rows";
    purge_removed_tenant(operator.store, tenant.id()).await.context(advice)?;
    Ok(Committed { result: view, detail })
}

fn describe_contents(view: &TenantView) -> String {
    let devices = counted(view.usage.devices as usize, "device");
    let topics = counted(view.usage.topics as usize, "topic");
    format!("tenant {} with {devices} and {topics}", view.name)
}

/// New values for a tenant's settings. `None` leaves a setting as it is. [`Limits`] explains the limits.
#[derive(Serialize)]
pub struct Settings {
    pub publish_rate: Option<u64>,
    pub tenant_publish_rate: Option<u64>,
    pub max_topics: Option<u64>,
    pub max_sessions: Option<u64>,
    pub max_bytes: Option<u64>,
    pub max_payload: Option<u64>,
    pub max_device_sessions: Option<u64>,
    /// The role for devices that enrol themselves, or a word such as `off` to end that.
    pub auto_enroll: Option<String>,
}

/// [`Settings`] that have passed [`Settings::check`]: at least one is given, and the sizes are within their bounds.
pub struct CheckedSettings {
    settings: Settings,
    /// The given settings under the names of their flags, for the audit trail.
    detail: String,
}

impl Settings {
    pub fn check(self) -> Result<CheckedSettings> {
        let fields = serde_json::to_value(&self).map_err(AdminError::internal)?;
        let given = fields.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
        let changes: Vec<String> =
            given.map(|(key, value)| format!("{} {value}", key.replace('_', "-"))).collect();
        if changes.is_empty() {
            return Err(AdminError::invalid(
                "name at least one setting; `coapost tenant set --help` lists them",
            ));
        }
        if self.max_payload.is_some_and(|size| size > PAYLOAD_CEILING) {
            return Err(AdminError::invalid("--max-payload can be at most 16MiB"));
        }
        if let Some(bytes) = self.max_bytes {
            validate::size("max_bytes", bytes)?;
        }
        Ok(CheckedSettings { settings: self, detail: changes.join(", ") })
    }

    fn applied_to(&self, old: Limits) -> Limits {
        Limits {
            publish_rate: self.publish_rate.unwrap_or(old.publish_rate),
            tenant_publish_rate: self.tenant_publish_rate.unwrap_or(old.tenant_publish_rate),
            max_topics: self.max_topics.unwrap_or(old.max_topics),
            max_sessions: self.max_sessions.unwrap_or(old.max_sessions),
            max_bytes: self.max_bytes.unwrap_or(old.max_bytes),
            max_payload: self.max_payload.unwrap_or(old.max_payload),
            max_device_sessions: self.max_device_sessions.unwrap_or(old.max_device_sessions),
        }
    }
}

/// Changes a tenant's limits and its auto-enrolment.
pub async fn set(
    operator: &Operator<'_>,
    name: &str,
    checked: CheckedSettings,
) -> Result<Committed<TenantView>> {
    let CheckedSettings { settings, detail } = checked;
    let mut transaction = operator.begin(name).await?;
    let mut tenant = lookup::tenant(transaction.connection(), name).await?;
    if let Some(text) = &settings.auto_enroll {
        tenant.auto_enroll = parse_auto_enroll(text)?;
    }
    control::tenants::update(&mut transaction, &tenant, settings.applied_to(tenant.limits())).await?;
    transaction.commit(name, "tenant set", &detail).await?;
    Ok(Committed { result: show(operator, name).await?, detail })
}

/// Returns the role, or `None` for any word that means "off". Taking such a word for a role would open the tenant
/// to devices when the operator meant to close it.
fn parse_auto_enroll(text: &str) -> Result<Option<String>> {
    if matches!(&*text.to_lowercase(), "" | "off" | "none" | "0" | "false" | "no") {
        return Ok(None);
    }
    validate::check_new_name(text)
        .map_err(|reason| AdminError::invalid(format!("--auto-enroll: {reason}")))?;
    Ok(Some(text.into()))
}
