//! Shows a stored policy and its history.

use serde::Serialize;

use super::{check::compile_stored, origin};
use crate::{
    admin::{error::Result, lookup, operator::Operator, wording::rfc3339},
    policy::{Rule, Sealed},
    store::control::{self, policies::PolicyVersion},
};

/// One version of a tenant's policy, as text.
pub struct StoredPolicy {
    tenant: String,
    version: i64,
    source: String,
}

/// Returns the given version of a tenant's policy, or the current one.
pub async fn show(operator: &Operator<'_>, tenant: &str, version: Option<i64>) -> Result<StoredPolicy> {
    let mut connection = operator.connect().await?;
    let tenant = lookup::tenant(&mut connection, tenant).await?;
    let version = version.unwrap_or(tenant.policy_version);
    let source = lookup::policy_source(&mut connection, &tenant, version).await?;
    Ok(StoredPolicy { tenant: tenant.name, version, source })
}

impl StoredPolicy {
    /// The policy as a file to edit and apply. This works even if the stored text does not compile.
    pub fn to_file(&self) -> String {
        origin::append_line(&self.source)
    }

    /// Parses the policy into its rules and its `[[sealed]]` tables, for `--json`.
    pub fn to_view(&self) -> Result<PolicyView> {
        let policy = compile_stored(&self.source)?;
        Ok(PolicyView {
            rules: policy.rules().iter().map(RuleView::from).collect(),
            sealed: policy.sealed().iter().map(SealedView::from).collect(),
            source: self.to_file(),
            tenant: self.tenant.clone(),
            version: self.version,
        })
    }
}

#[derive(Serialize)]
pub struct PolicyView {
    pub rules: Vec<RuleView>,
    pub sealed: Vec<SealedView>,
    pub source: String,
    pub tenant: String,
    pub version: i64,
}

/// A `[[rule]]` table, with its values spelt as in a policy file.
#[derive(Serialize)]
pub struct RuleView {
    pub actions: Vec<String>,
    pub effect: &'static str,
    pub name: String,
    pub topics: Vec<String>,
    pub who: Vec<String>,
}

impl From<&Rule> for RuleView {
    fn from(rule: &Rule) -> Self {
        Self {
            actions: to_strings(&rule.actions),
            effect: rule.effect.name(),
            name: rule.name.clone(),
            topics: to_strings(&rule.topics),
            who: to_strings(&rule.who),
        }
    }
}

/// A `[[sealed]]` table.
#[derive(Serialize)]
pub struct SealedView {
    pub oscore: bool,
    pub topics: Vec<String>,
    pub verify: bool,
}

impl From<&Sealed> for SealedView {
    fn from(Sealed { topics, sealing }: &Sealed) -> Self {
        Self { oscore: sealing.oscore, topics: to_strings(topics), verify: sealing.verify }
    }
}

fn to_strings(items: &[impl ToString]) -> Vec<String> {
    items.iter().map(ToString::to_string).collect()
}

/// One version in a policy's history.
#[derive(Serialize)]
pub struct HistoryEntry {
    pub actor: String,
    /// What made this version, such as `apply FILE`.
    pub change: String,
    pub current: bool,
    pub time: String,
    pub version: i64,
}

/// Lists the versions of a tenant's policy, oldest first.
pub async fn history(operator: &Operator<'_>, tenant: &str) -> Result<Vec<HistoryEntry>> {
    let mut connection = operator.connect().await?;
    let tenant = lookup::tenant(&mut connection, tenant).await?;
    let entry = |row: PolicyVersion| HistoryEntry {
        actor: row.actor,
        change: row.note,
        current: row.version == tenant.policy_version,
        time: rfc3339(row.applied),
        version: row.version,
    };
    Ok(control::policies::history(&mut connection, &tenant).await?.into_iter().map(entry).collect())
}
