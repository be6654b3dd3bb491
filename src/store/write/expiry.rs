//! Removes expired topics, registrations and commands. A topic that can be half created loses only its value when its
//! lifetime runs out.
//!
//! Readers ignore expired rows themselves. Removing them frees their space and ends their subscriptions. The monitor
//! calls [`find_due`], and each tenant's rows then wait for a step like its writes.

use std::collections::BTreeMap;

use sqlx::{FromRow, PgConnection};

use super::{
    rows::keys::{DeviceNeeds, RowKeys},
    slow_path::{self, CommitOptions},
    tally::Tally,
};
use crate::{
    broker::StoreReport,
    model::{
        identity::{DeviceId, TenantId},
        path::TopicPath,
    },
    store::postgres::{
        columns::PathColumn,
        failure::{Failure, describe},
        statement::{Rows, statements},
    },
    util::time::Timestamp,
};

/// One search finds up to this many of the rows that expired first, and as many of those that expired last. The limit
/// applies separately to topics' lifetimes, to their expiration dates and to commands. Searching from both ends keeps
/// one tenant's backlog from hiding the rows of other tenants that expire meanwhile.
const ROWS_PER_DIRECTION: i64 = 500;
/// Like [`ROWS_PER_DIRECTION`], for registrations. The limit is lower because each registration may have many bindings.
const REGISTRATIONS_PER_DIRECTION: i64 = 100;

statements! {
    /// Finds rows that are due at the time `$1`. From each end of each index on an expiry time, it takes up to `$2`
    /// topics or commands, or up to `$3` registrations.
    const SELECT_DUE: Rows<FoundRow> = "
        (SELECT tenant_id, path, NULL::int8 AS number FROM topics WHERE expires <= $1 ORDER BY expires LIMIT $2) UNION
        (SELECT tenant_id, path, NULL FROM topics WHERE expires <= $1 ORDER BY expires DESC LIMIT $2) UNION
        (SELECT tenant_id, path, NULL FROM topics WHERE (settings ->> 'ends')::int8 <= $1
         ORDER BY (settings ->> 'ends')::int8 LIMIT $2) UNION
        (SELECT tenant_id, path, NULL FROM topics WHERE (settings ->> 'ends')::int8 <= $1
         ORDER BY (settings ->> 'ends')::int8 DESC LIMIT $2) UNION
        (SELECT tenant_id, NULL, device_id FROM registrations WHERE expires <= $1 ORDER BY expires LIMIT $3) UNION
        (SELECT tenant_id, NULL, device_id FROM registrations WHERE expires <= $1 ORDER BY expires DESC LIMIT $3) UNION
        (SELECT tenant_id, topic, number FROM commands WHERE expires <= $1 ORDER BY expires LIMIT $2) UNION
        (SELECT tenant_id, topic, number FROM commands WHERE expires <= $1 ORDER BY expires DESC LIMIT $2)";
}

/// A row of [`SELECT_DUE`]. A topic has only `path`, a registration has only its device's id in `number`, and a command
/// has its topic in `path` and its own `number`.
#[derive(FromRow)]
struct FoundRow {
    tenant_id: i64,
    path: Option<PathColumn>,
    number: Option<i64>,
}

/// A row that was due when it was found. Its step checks that again.
pub enum DueRow {
    Topic(TopicPath),
    Registration(DeviceId),
    Command { topic: TopicPath, number: i64 },
}

pub type DueRows = BTreeMap<TenantId, Vec<DueRow>>;

/// Returns a bounded number of the rows that are due. It leaves out a row whose path is damaged.
pub async fn find_due(connection: &mut PgConnection, now: Timestamp) -> sqlx::Result<DueRows> {
    let query = SELECT_DUE.query().bind(now.0).bind(ROWS_PER_DIRECTION).bind(REGISTRATIONS_PER_DIRECTION);
    let mut due = DueRows::new();
    for row in query.fetch_all(connection).await? {
        let due_row = match (row.path.map(PathColumn::get), row.number) {
            (Some(Ok(path)), None) => DueRow::Topic(path),
            (Some(Ok(topic)), Some(number)) => DueRow::Command { topic, number },
            (None, Some(device)) => DueRow::Registration(DeviceId(device)),
            _ => continue,
        };
        due.entry(TenantId(row.tenant_id)).or_default().push(due_row);
    }
    Ok(due)
}

/// Returns what the slow path has to read for a tenant's due rows.
pub fn keys_of(tenant: TenantId, rows: Vec<DueRow>) -> RowKeys {
    let mut keys = RowKeys::new(tenant);
    for row in rows {
        match row {
            DueRow::Topic(path) => {
                keys.due_topics.insert(path);
            }
            DueRow::Registration(device) => {
                keys.devices.insert(device, DeviceNeeds::AllQueues);
            }
            DueRow::Command { topic, number } => {
                keys.due_commands.insert((topic, number));
            }
        }
    }
    keys
}

/// Removes the rows in one commit. If that fails, the tenants are halved until the one with the bad row is alone. What
/// is not removed is found again by the next search. The only error is a lost connection.
pub async fn expire(
    connection: &mut PgConnection,
    due: &[RowKeys],
    options: CommitOptions,
    tally: &mut Tally,
) -> sqlx::Result<()> {
    let mut parts = vec![due];
    while let Some(part) = parts.pop() {
        match slow_path::expire(connection, part, options).await {
            Ok(results) => {
                for (tenant, result) in results {
                    tally.add_result(tenant, &result);
                    tally.of_tenant(tenant).has_expired_rows = result.is_written;
                    if !result.effects.is_empty() {
                        tally.reports.push(StoreReport::Effects(result.effects));
                    }
                }
            }
            Err(error) => match Failure::of(&error) {
                Failure::ConnectionLost => return Err(error),
                Failure::Locked | Failure::BadRow if part.len() > 1 => {
                    let (first, second) = part.split_at(part.len() / 2);
                    parts.extend([first, second]);
                }
                // Another node or an operator holds the tenant's usage row, which is normal.
                Failure::Locked => {}
                Failure::BadRow | Failure::Unwritable => {
                    tally.rejection = Some(format!("the removal of expired topics: {}", describe(&error)));
                }
            },
        }
    }
    Ok(())
}
