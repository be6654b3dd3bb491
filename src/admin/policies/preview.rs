//! A dry run: how a policy's text would change, and which rights the enrolled devices would gain or lose.

use std::{collections::BTreeMap, time::Duration};

use serde::Serialize;
use similar::TextDiff;

use super::check::CheckedPolicy;
use crate::{
    admin::{error::Result, operator::Operator},
    policy::{Comparison, Difference, PolicyFile},
    store::control::{self, tenants::Tenant},
};

/// How long the search for the shortest diff may take. After that, a longer diff is used.
const DIFF_TIMEOUT: Duration = Duration::from_secs(2);

/// What a change of policy would do.
#[derive(Serialize)]
pub struct Preview {
    pub changes: Vec<RightsChange>,
    /// A unified diff from the current text to the proposed one.
    pub diff: String,
    /// This is always true, so that a reader of the JSON can tell a preview from the result of a real change.
    pub dry_run: bool,
    pub tenant: String,
    /// How many tests the proposed policy has. All of them pass.
    #[serde(skip)]
    pub tests: usize,
}

/// Rights that some devices would gain or lose.
#[derive(Serialize)]
pub struct RightsChange {
    pub actions: Vec<&'static str>,
    /// `gain` or `lose`.
    pub change: &'static str,
    pub devices: Vec<String>,
    /// Whether only some of the topics that `topics` matches are affected.
    pub partly: bool,
    /// A topic pattern.
    pub topics: String,
}

/// Compares the tenant's current policy, whose text is `current`, with the `proposed` one.
pub async fn preview(
    operator: &Operator<'_>,
    tenant: &Tenant,
    current: &str,
    proposed: &CheckedPolicy,
) -> Result<Preview> {
    let diff = TextDiff::configure()
        .timeout(DIFF_TIMEOUT)
        .diff_lines(current, proposed.source.as_str())
        .unified_diff()
        .header(&format!("version {}", tenant.policy_version), "proposed")
        .to_string();

    // A broker treats a stored policy that does not compile as one that denies everything.
    let current_policy = PolicyFile::parse(current).map(|file| file.policy).unwrap_or_default();
    let devices = control::devices::list(&mut *operator.connect().await?, tenant).await?;
    let mut comparison = Comparison::new(&current_policy, &proposed.file.policy);
    let mut affected = BTreeMap::<Difference, Vec<String>>::new();
    for device in devices.iter().filter(|device| !device.revoked) {
        for difference in comparison.of(device.subject()) {
            affected.entry(difference.clone()).or_default().push(device.name.clone());
        }
    }

    let changes = affected.into_iter().map(|(difference, devices)| RightsChange {
        actions: difference.actions.iter().map(|action| action.name()).collect(),
        change: if difference.gained { "gain" } else { "lose" },
        devices,
        partly: difference.partly,
        topics: difference.topics,
    });
    Ok(Preview {
        changes: changes.collect(),
        diff,
        dry_run: true,
        tenant: tenant.name.clone(),
        tests: proposed.size().tests,
    })
}
