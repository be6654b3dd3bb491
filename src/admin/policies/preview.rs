//! A dry run: how a policy's text would change, and which rights the enrolled devices would gain or lose.

use std::{sync::Arc, time::Duration};

use serde::{Serialize, Serializer};
use similar::TextDiff;

use super::check::CheckedPolicy;
use crate::{
    admin::{
        error::{AdminError, Result},
        operator::Operator,
    },
    policy::{DeviceSet, PolicyFile, compare},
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
    pub devices: DeviceNames,
    /// Whether only some of the topics that `topics` matches are affected.
    pub partly: bool,
    /// A topic pattern.
    pub topics: String,
}

/// The names of some of a tenant's devices, in order. They are serialized as a list.
pub struct DeviceNames {
    /// The names of all of the tenant's devices that are not revoked. Every [`RightsChange`] of a preview shares this
    /// list.
    names: Arc<[String]>,
    positions: DeviceSet,
}

impl DeviceNames {
    pub fn count(&self) -> usize {
        self.positions.count()
    }

    /// The first `limit` names.
    pub fn first(&self, limit: usize) -> Vec<&str> {
        let positions = self.positions.first(limit).into_iter();
        positions.filter_map(|position| self.names.get(position)).map(String::as_str).collect()
    }
}

impl Serialize for DeviceNames {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        self.first(usize::MAX).serialize(serializer)
    }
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
    let current = PolicyFile::parse(current).unwrap_or_default();
    let mut devices = control::devices::list(&mut *operator.connect().await?, tenant).await?;
    devices.retain(|device| !device.revoked);
    let subjects: Vec<_> = devices.iter().map(|device| device.subject()).collect();
    let affected = compare(&current, &proposed.file, &subjects)
        .map_err(|error| AdminError::refused(format!("{error}; preview it in smaller parts")))?;

    let names: Arc<[String]> = devices.into_iter().map(|device| device.name).collect();
    let changes = affected.into_iter().map(|(difference, positions)| RightsChange {
        actions: difference.actions.iter().map(|action| action.name()).collect(),
        change: if difference.gained { "gain" } else { "lose" },
        devices: DeviceNames { names: names.clone(), positions },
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
