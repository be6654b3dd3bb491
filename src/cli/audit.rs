//! `coapost audit`: the front end of `admin::audit`.

use std::time::Duration;

use clap::Args;

use super::{arguments::parse_duration, context::Context, terminal};
use crate::admin::audit::{self, AuditEntry, AuditRequest, EntryKind};

#[derive(Args)]
pub struct Audit {
    /// Only this tenant, which may have been removed
    tenant: Option<String>,
    /// The same as TENANT
    #[arg(long = "tenant", value_name = "TENANT", conflicts_with = "tenant")]
    tenant_flag: Option<String>,
    /// Only administrative changes
    #[arg(long, conflicts_with = "denials")]
    changes: bool,
    /// Only refusals
    #[arg(long)]
    denials: bool,
    /// Only what happened within this time
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    since: Option<Duration>,
    /// How many of the newest entries to list; 0 means all
    #[arg(long, value_name = "N", default_value_t = 1000)]
    limit: u64,
}

impl Audit {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let kind =
            if self.changes { Some(EntryKind::Change) } else { self.denials.then_some(EntryKind::Denial) };
        let request = AuditRequest {
            tenant: self.tenant.or(self.tenant_flag),
            kind,
            since: self.since,
            limit: self.limit,
        };
        let page = audit::list(&context.operator().await?, request).await?;
        if page.is_full {
            terminal::remark(&format!("these are the newest {}; --limit 0 lists all", self.limit));
        }
        context.terminal.table(&page.entries, ["TIME", "TENANT", "WHO", "WHAT", "DETAIL"], cells)
    }
}

fn cells(entry: &AuditEntry) -> [String; 5] {
    let action = match entry.kind {
        EntryKind::Change => entry.action.clone(),
        EntryKind::Denial => format!("denied {}", entry.action),
    };
    let detail = match entry.count {
        1 => entry.detail.clone(),
        count => format!("{} ({count} times since {})", entry.detail, entry.first),
    };
    [entry.time.clone(), entry.tenant.clone(), entry.actor.clone(), action, detail]
}
