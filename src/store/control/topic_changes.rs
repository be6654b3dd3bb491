//! Tells brokers which topics an operator has changed, so that they read only those again.
//!
//! The commit of such a change sets the tenant's `topics_changed` to its version, and adds a row to the table
//! `changes`. The row's `stamp` is the negated version, which keeps it apart from the rows with commit sequence
//! numbers, and its `author` is the value that `topics_changed` had before. So a tenant's rows form a chain, and a
//! broker can tell whether one is missing. That happens once a row is pruned, and after a change by an older release of
//! coapost, which writes no such row. All of the tenant's topics then count as changed.

use std::collections::HashMap;

use sqlx::FromRow;

use super::transaction::{Changed, Connection, ControlTransaction};
use crate::{
    broker::{ChangeEntry, Effect},
    model::identity::TenantId,
    store::{
        cluster::changes::parse_entry,
        postgres::statement::{Rows, statements},
    },
};

/// The most bytes of entries that a broker reads for one tenant at once. With more, all of the tenant's topics count as
/// changed.
const MAX_ENTRY_BYTES: usize = 64 << 10;
/// An entry that stands for all of the tenant's topics. [`parse_entry`] does not know it.
const ALL_TOPICS: &str = "*\n";

statements! {
    /// Reads, for each of the tenants `$1`, the changes with a version above `$2`, oldest first, for as long as their
    /// entries fit in `$3` bytes.
    const SELECT_ENTRIES: Rows<EntriesRow> = "
        SELECT k.tenant_id, -c.stamp AS version, c.author AS previous, c.entries
        FROM unnest($1::int8[], $2::int8[]) k(tenant_id, known), LATERAL (
            SELECT stamp, author, entries, sum(octet_length(entries)) OVER (ORDER BY stamp DESC) AS total
            FROM changes WHERE tenant_id = k.tenant_id AND stamp < -k.known) c
        WHERE total <= $3 ORDER BY version";
}

#[derive(FromRow)]
struct EntriesRow {
    tenant_id: i64,
    version: i64,
    previous: i64,
    entries: String,
}

/// A tenant whose `topics_changed` has moved from the version that a broker knows to the current one.
pub struct VersionGap {
    pub tenant: TenantId,
    pub known: i64,
    pub current: i64,
}

/// Lists the topics that `effects` have changed, as part of the caller's change.
pub fn record(transaction: &mut ControlTransaction<'_>, tenant: TenantId, effects: &[Effect]) {
    transaction.mark(Changed::Topics(tenant, &entries_of(effects)));
}

/// Returns what has changed in each gap. A tenant whose changes are not all listed is left out.
pub async fn read(
    connection: &mut Connection,
    gaps: Vec<VersionGap>,
) -> sqlx::Result<HashMap<TenantId, Vec<ChangeEntry>>> {
    let mut lists = HashMap::new();
    if gaps.is_empty() {
        return Ok(lists);
    }
    let query = SELECT_ENTRIES
        .query()
        .bind(gaps.iter().map(|gap| gap.tenant.0).collect::<Vec<_>>())
        .bind(gaps.iter().map(|gap| gap.known).collect::<Vec<_>>())
        .bind(MAX_ENTRY_BYTES as i64);
    let mut rows_by_tenant = HashMap::<TenantId, Vec<EntriesRow>>::new();
    for row in query.fetch_all(connection).await? {
        rows_by_tenant.entry(TenantId(row.tenant_id)).or_default().push(row);
    }
    for gap in gaps {
        if let Some(entries) = rows_by_tenant.get(&gap.tenant).and_then(|rows| follow_chain(&gap, rows)) {
            lists.insert(gap.tenant, entries);
        }
    }
    Ok(lists)
}

fn entries_of(effects: &[Effect]) -> String {
    let mut entries = String::new();
    for effect in effects {
        let effect = if let Effect::Ordered { effect, .. } = effect { effect } else { effect };
        match (effect, effect.key()) {
            (Effect::TenantStale(_), _) => return ALL_TOPICS.into(),
            (Effect::Published(_), Some(key)) => entries += &format!("P{}\n", key.path),
            (_, Some(key)) => entries += &format!("C{}\n", key.path),
            (_, None) => {}
        }
        if entries.len() > MAX_ENTRY_BYTES {
            return ALL_TOPICS.into();
        }
    }
    entries
}

/// Returns the entries of `rows`, if those lead through the whole gap and each entry names a topic.
fn follow_chain(gap: &VersionGap, rows: &[EntriesRow]) -> Option<Vec<ChangeEntry>> {
    let mut entries = vec![];
    let mut reached = gap.known;
    for row in rows {
        if row.previous != reached {
            return None;
        }
        for line in row.entries.lines() {
            entries.push(parse_entry(line)?);
        }
        reached = row.version;
    }
    (reached == gap.current).then_some(entries)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_counts_only_if_its_rows_lead_through_the_whole_gap() {
        let row = |previous, version, entries: &str| EntriesRow {
            tenant_id: 1,
            version,
            previous,
            entries: entries.into(),
        };
        let count = |rows: &[EntriesRow]| {
            let gap = VersionGap { tenant: TenantId(1), known: 3, current: 9 };
            follow_chain(&gap, rows).map(|entries| entries.len())
        };
        assert_eq!(count(&[row(3, 5, "Ca\nPa\n"), row(5, 9, "Cb\n")]), Some(3));
        assert_eq!(count(&[row(5, 9, "Cb\n")]), None);
        assert_eq!(count(&[row(3, 5, "Ca\n")]), None);
        assert_eq!(count(&[row(3, 5, "Ca\n"), row(7, 9, "Cb\n")]), None);
        assert_eq!(count(&[row(3, 9, ALL_TOPICS)]), None);
    }
}
