//! Lists the audit trail: the operators' changes, and the requests and handshakes of devices that brokers have denied.

use std::time::Duration;

use serde::Serialize;

use super::{error::Result, lookup, operator::Operator, validate, wording::rfc3339};
use crate::{
    model::limits::effective_limit,
    store::control::{
        self,
        audit::{AuditQuery, AuditRow},
    },
    util::time::Timestamp,
};

/// Which entries [`list`] returns.
pub struct AuditRequest {
    /// Only those of this tenant, which may have been removed.
    pub tenant: Option<String>,
    /// Only those of this kind.
    pub kind: Option<EntryKind>,
    /// Only those that are at most this old.
    pub since: Option<Duration>,
    /// How many of the newest entries to return. 0 means all.
    pub limit: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum EntryKind {
    Change,
    Denial,
}

pub struct AuditPage {
    /// Oldest first.
    pub entries: Vec<AuditEntry>,
    /// Whether the limit was reached, in which case there may be older entries.
    pub is_full: bool,
}

/// A change, or a denial with all its repeats.
#[derive(Serialize)]
pub struct AuditEntry {
    pub action: String,
    /// The operator who made the change, or the device that was denied.
    pub actor: String,
    /// How often it has happened from `first` to `time`.
    pub count: i64,
    pub detail: String,
    pub first: String,
    pub kind: EntryKind,
    pub tenant: String,
    pub time: String,
}

impl From<AuditRow> for AuditEntry {
    fn from(row: AuditRow) -> Self {
        Self {
            action: row.action,
            actor: row.actor,
            count: row.count,
            detail: row.detail,
            first: rfc3339(row.first),
            kind: if row.is_denial { EntryKind::Denial } else { EntryKind::Change },
            tenant: row.tenant,
            time: rfc3339(row.time),
        }
    }
}

pub async fn list(operator: &Operator<'_>, request: AuditRequest) -> Result<AuditPage> {
    validate::duration("since", request.since.unwrap_or_default())?;
    let query = AuditQuery {
        tenant: request.tenant.as_deref(),
        since: Timestamp(request.since.map_or(0, |since| Timestamp::now().0 - since.as_millis() as i64)),
        include_changes: request.kind != Some(EntryKind::Denial),
        include_denials: request.kind != Some(EntryKind::Change),
        limit: effective_limit(request.limit),
    };
    let mut connection = operator.connect().await?;
    let rows = control::audit::list(&mut connection, &query).await?;
    // A removed tenant still has entries, so an unknown tenant is an error only if no entry matches.
    if rows.is_empty()
        && let Some(name) = query.tenant
    {
        lookup::tenant(&mut connection, name).await?;
    }
    let is_full = rows.len() as u64 == query.limit;
    Ok(AuditPage { entries: rows.into_iter().map(AuditEntry::from).collect(), is_full })
}
