//! Asks the current policy whether one device may do something, and which devices may.

use serde::Serialize;

use super::{check::compile_stored, view::RuleView};
use crate::{
    admin::{error::Result, lookup, operator::Operator, validate},
    model::path::TopicPath,
    policy::{self, Action, PolicyFile},
    store::control::{self, tenants::Tenant, transaction::Connection},
};

/// An action on a topic, to ask the policy about.
pub struct AccessQuery {
    pub action: Action,
    pub topic: TopicPath,
}

/// Whether a device may do something, and why.
#[derive(Serialize)]
pub struct Explanation {
    pub decision: Decision,
    /// The allow rule that comes closest to matching, if no rule matches.
    pub nearest_miss: Option<NearestMiss>,
    pub reason: String,
    /// The name of the rule that decides.
    pub rule: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Decision {
    Allow,
    Deny,
}

#[derive(Serialize)]
pub struct NearestMiss {
    /// One sentence for each part of the rule that does not match.
    pub reasons: Vec<String>,
    pub rule: RuleView,
}

/// Decides as a broker would. A denial is returned as an [`Explanation`], not as an error.
pub async fn explain(
    operator: &Operator<'_>,
    tenant: &str,
    device: &str,
    question: &AccessQuery,
) -> Result<Explanation> {
    let AccessQuery { action, topic } = question;
    validate::not_root(topic)?;
    let mut connection = operator.connect().await?;
    let tenant = lookup::tenant(&mut connection, tenant).await?;
    let policy = current_policy(&mut connection, &tenant).await?;
    let device = lookup::device(&mut connection, &tenant, device).await?;

    let denial = |reason: &str| Explanation {
        decision: Decision::Deny,
        nearest_miss: None,
        reason: reason.into(),
        rule: None,
    };
    if tenant.suspended {
        return Ok(denial("the tenant is suspended"));
    }
    if device.revoked {
        return Ok(denial("the device is revoked"));
    }
    Ok(match policy.decide(device.subject(), *action, topic) {
        policy::Decision::Allowed(rule) => Explanation {
            decision: Decision::Allow,
            nearest_miss: None,
            reason: format!("rule {:?} allows it ({rule})", rule.name),
            rule: Some(rule.name.clone()),
        },
        policy::Decision::Denied(rule) => Explanation {
            rule: Some(rule.name.clone()),
            ..denial(&format!("rule {:?} denies it ({rule})", rule.name))
        },
        policy::Decision::NoRule => {
            let miss = policy.nearest_miss(device.subject(), *action, topic);
            let nearest_miss = miss.map(|miss| NearestMiss { reasons: miss.reasons, rule: miss.rule.into() });
            Explanation { nearest_miss, ..denial("no rule allows it") }
        }
    })
}

/// The answer of [`who_can`].
pub struct AllowedDevices {
    /// In the order of their names.
    pub devices: Vec<AllowedDevice>,
    /// If the tenant is suspended, none of the devices can connect until it is resumed.
    pub is_tenant_suspended: bool,
}

#[derive(Serialize)]
pub struct AllowedDevice {
    pub device: String,
    pub roles: Vec<String>,
    /// The name of the rule that allows it.
    pub rule: String,
}

/// Lists the devices that the policy allows to do something, except those that are revoked.
pub async fn who_can(
    operator: &Operator<'_>,
    tenant: &str,
    question: &AccessQuery,
) -> Result<AllowedDevices> {
    validate::not_root(&question.topic)?;
    let mut connection = operator.connect().await?;
    let tenant = lookup::tenant(&mut connection, tenant).await?;
    let policy = current_policy(&mut connection, &tenant).await?;
    let mut devices = Vec::new();
    for device in control::devices::list(&mut connection, &tenant).await? {
        if !device.revoked
            && let policy::Decision::Allowed(rule) =
                policy.decide(device.subject(), question.action, &question.topic)
        {
            devices.push(AllowedDevice { rule: rule.name.clone(), device: device.name, roles: device.roles });
        }
    }
    Ok(AllowedDevices { devices, is_tenant_suspended: tenant.suspended })
}

async fn current_policy(connection: &mut Connection, tenant: &Tenant) -> Result<PolicyFile> {
    let source = lookup::policy_source(connection, tenant, tenant.policy_version).await?;
    compile_stored(&source)
}
