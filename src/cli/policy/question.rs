//! `policy explain` and `policy who-can`.

use serde_json::json;

use super::{compile, rule_json};
use crate::{
    cli::{Context, exit::NegativeAnswer, terminal::cells},
    model::path::TopicPath,
    policy::{Action, Decision, Policy},
    store::{control::tenants::Tenant, postgres::database::Store},
};

async fn current(store: &Store, tenant: &str, topic: &TopicPath) -> anyhow::Result<(Tenant, Policy)> {
    anyhow::ensure!(!topic.is_root(), "name a topic below /ps");
    let tenant = store.tenant(tenant).await?;
    let policy = compile(&store.policy(&tenant, tenant.policy_version).await?)?.policy;
    Ok((tenant, policy))
}

pub async fn explain(
    context: &Context,
    tenant: &str,
    name: &str,
    action: Action,
    topic: &TopicPath,
) -> anyhow::Result<()> {
    let store = context.store().await?;
    let (tenant, policy) = current(store, tenant, topic).await?;
    let device = store.device(&tenant, name).await?;
    let (allowed, rule, miss, reason) = match policy.decide(device.subject(), action, topic) {
        _ if tenant.suspended => (false, None, None, "the tenant is suspended".into()),
        _ if device.revoked => (false, None, None, "the device is revoked".into()),
        Decision::Allowed(rule) => {
            (true, Some(rule), None, format!("rule {:?} allows it ({rule})", rule.name))
        }
        Decision::Denied(rule) => {
            (false, Some(rule), None, format!("rule {:?} denies it ({rule})", rule.name))
        }
        Decision::NoRule => {
            (false, None, policy.nearest_miss(device.subject(), action, topic), "no rule allows it".into())
        }
    };
    let decision = if allowed { "allow" } else { "deny" };
    let mut text = format!("{decision}: {action} on {topic} by {name}: {reason}");
    text.extend(miss.iter().map(|miss| {
        format!("\nthe nearest is rule {:?}, but {}", miss.rule.name, miss.reasons.join("; and "))
    }));
    let nearest = miss.map(|miss| json!({ "rule": rule_json(miss.rule), "reasons": miss.reasons }));
    let value = json!({ "decision": decision, "reason": reason, "rule": rule.map(|rule| &rule.name), "nearest_miss": nearest });
    context.terminal.show(&value, &text)?;
    if allowed { Ok(()) } else { Err(NegativeAnswer::AlreadyPrinted.into()) }
}

pub async fn who_can(
    context: &Context,
    tenant: &str,
    action: Action,
    topic: &TopicPath,
) -> anyhow::Result<()> {
    let store = context.store().await?;
    let (tenant, policy) = current(store, tenant, topic).await?;
    let devices = store.devices(&tenant).await?;
    let allowed = devices.iter().filter(|device| !device.revoked).filter_map(|device| {
        match policy.decide(device.subject(), action, topic) {
            Decision::Allowed(rule) => {
                Some(json!({ "device": device.name, "roles": device.roles, "rule": rule.name }))
            }
            _ => None,
        }
    });
    if tenant.suspended {
        crate::cli::terminal::remark("the tenant is suspended, so this holds only once it is resumed");
    }
    context.terminal.table(&allowed.collect::<Vec<_>>(), ["DEVICE", "ROLES", "RULE"], |row| {
        cells(row, ["device", "roles", "rule"])
    })
}
