//! `--dry-run`: how a policy's text would change, and what that would do to the enrolled devices.

use std::{collections::BTreeMap, time::Duration};

use serde_json::json;
use similar::TextDiff;

use crate::{
    cli::{Context, terminal::counted},
    policy::{Comparison, Difference, PolicyFile},
    store::control::tenants::Tenant,
};

/// How many devices are named for each difference. JSON has all.
const NAMES_SHOWN: usize = 10;
/// After this long the diff settles for one that is not the shortest.
const DIFF_TIMEOUT: Duration = Duration::from_secs(2);

pub async fn print(
    context: &Context,
    tenant: &Tenant,
    old: &str,
    new: &str,
    parsed: &PolicyFile,
) -> anyhow::Result<()> {
    let before = format!("version {}", tenant.policy_version);
    let diff = TextDiff::configure()
        .timeout(DIFF_TIMEOUT)
        .diff_lines(old, new)
        .unified_diff()
        .header(&before, "proposed")
        .to_string();
    // A stored policy that does not compile denies everything.
    let old_policy = PolicyFile::parse(old).map(|file| file.policy).unwrap_or_default();
    let devices = context.store().await?.devices(tenant).await?;
    let (mut comparison, mut changes) =
        (Comparison::new(&old_policy, &parsed.policy), BTreeMap::<Difference, Vec<&str>>::new());
    for device in devices.iter().filter(|device| !device.revoked) {
        for difference in comparison.of(device.subject()) {
            changes.entry(difference.clone()).or_default().push(&device.name);
        }
    }
    let (mut lines, mut entries) = (vec![diff.clone()], Vec::new());
    for (Difference { gained, topics, partly, actions }, names) in changes {
        let (change, actions) = (
            if gained { "gain" } else { "lose" },
            Vec::from_iter(actions.iter().map(|action| action.name())),
        );
        let more = names
            .len()
            .checked_sub(NAMES_SHOWN + 1)
            .map(|more| format!(" and {} more", more + 1))
            .unwrap_or_default();
        let (shown, extent) = (
            names.chunks(NAMES_SHOWN).next().unwrap_or_default().join(", "),
            if partly { "part of " } else { "" },
        );
        lines.push(format!("{change} {} on {extent}{topics}: {shown}{more}", actions.join(", ")));
        entries.push(json!({ "change": change, "actions": actions, "topics": topics, "partly": partly, "devices": names }));
    }
    lines.extend(entries.is_empty().then(|| "no enrolled device gains or loses anything".into()));
    lines.push(format!("{} passed; nothing was changed", counted(parsed.test_count(), "test")));
    let value = json!({ "tenant": tenant.name, "dry_run": true, "diff": diff, "changes": entries });
    context.terminal.show(&value, lines.join("\n").trim_start())
}
