//! `coapost policy explain` and `coapost policy who-can`.

use crate::{
    admin::policies::{self, AccessQuery, Decision},
    cli::{context::Context, exit::NegativeAnswer, terminal},
};

/// Prints the decision, and makes the command exit with 1 if it is a denial.
pub async fn explain(
    context: &Context,
    tenant: &str,
    device: &str,
    question: &AccessQuery,
) -> anyhow::Result<()> {
    let explanation = policies::explain(&context.operator().await?, tenant, device, question).await?;
    let is_allowed = explanation.decision == Decision::Allow;
    let decision = if is_allowed { "allow" } else { "deny" };
    let mut text =
        format!("{decision}: {} on {} by {device}: {}", question.action, question.topic, explanation.reason);
    if let Some(miss) = &explanation.nearest_miss {
        text += &format!("\nthe nearest is rule {:?}, but {}", miss.rule.name, miss.reasons.join("; and "));
    }
    context.terminal.show(&explanation, &text)?;
    if is_allowed { Ok(()) } else { Err(NegativeAnswer::AlreadyPrinted.into()) }
}

pub async fn who_can(context: &Context, tenant: &str, question: &AccessQuery) -> anyhow::Result<()> {
    let allowed = policies::who_can(&context.operator().await?, tenant, question).await?;
    if allowed.is_tenant_suspended {
        terminal::remark("the tenant is suspended, so this holds only once it is resumed");
    }
    context.terminal.table(&allowed.devices, ["DEVICE", "ROLES", "RULE"], |row| {
        [row.device.clone(), row.roles.join(","), row.rule.clone()]
    })
}
