//! The tenants' rows in `usage`, which count their topics and bytes and serve as their write locks.
//!
//! A transaction calls [`lock`] first, keeps count in memory, and calls [`save`] last.

use std::collections::{BTreeSet, HashMap};

use sqlx::{FromRow, PgConnection};

use crate::{
    broker::Usage,
    model::identity::TenantId,
    store::postgres::statement::{Rows, Scalar, Statement, statements},
};

statements! {
    /// Locks and reads the rows of the tenants `$1`, in the order of their ids so that two writers cannot deadlock.
    const LOCK_USAGE: Rows<UsageRow> =
        "SELECT tenant_id, topics, bytes FROM usage WHERE tenant_id = ANY ($1) ORDER BY 1 FOR NO KEY UPDATE";

    /// Returns those of the tenants `$1` whose rows are locked, which are the ones that `SKIP LOCKED` leaves out.
    const SELECT_LOCKED: Scalar<i64> = "
        SELECT tenant_id FROM usage WHERE tenant_id = ANY ($1) AND tenant_id <> ALL (ARRAY(
            SELECT tenant_id FROM usage WHERE tenant_id = ANY ($1) FOR NO KEY UPDATE SKIP LOCKED))";

    /// Gives the tenants `$1` the numbers of topics `$2` and of bytes `$3`.
    const UPDATE_USAGE: Statement = "
        UPDATE usage u SET topics = n.topics, bytes = n.bytes
        FROM unnest($1::int8[], $2::int8[], $3::int8[]) n(tenant_id, topics, bytes) WHERE u.tenant_id = n.tenant_id";
}

#[derive(FromRow)]
struct UsageRow {
    tenant_id: i64,
    topics: i64,
    bytes: i64,
}

/// Locks the tenants' rows until the transaction ends, and returns them. A tenant that was removed is left out.
pub async fn lock(
    connection: &mut PgConnection,
    tenants: BTreeSet<TenantId>,
) -> sqlx::Result<HashMap<TenantId, Usage>> {
    let ids: Vec<i64> = tenants.into_iter().map(|tenant| tenant.0).collect();
    let rows = LOCK_USAGE.query().bind(ids).fetch_all(connection).await?;
    let usage =
        rows.into_iter().map(|row| (TenantId(row.tenant_id), Usage { topics: row.topics, bytes: row.bytes }));
    Ok(usage.collect())
}

/// Returns those of the tenants whose rows another transaction holds. It does not wait.
pub async fn locked_by_others(
    connection: &mut PgConnection,
    tenants: Vec<i64>,
) -> sqlx::Result<Vec<TenantId>> {
    let ids = SELECT_LOCKED.query().bind(tenants).fetch_all(connection).await?;
    Ok(ids.into_iter().map(TenantId).collect())
}

/// Stores the usage of the tenants for which `after` differs from `before`.
pub async fn save(
    connection: &mut PgConnection,
    before: &HashMap<TenantId, Usage>,
    after: &HashMap<TenantId, Usage>,
) -> sqlx::Result<()> {
    let mut tenants = vec![];
    let mut topics = vec![];
    let mut bytes = vec![];
    for (tenant, usage) in after {
        if before.get(tenant) != Some(usage) {
            tenants.push(tenant.0);
            topics.push(usage.topics);
            bytes.push(usage.bytes);
        }
    }
    if !tenants.is_empty() {
        UPDATE_USAGE.query().bind(tenants).bind(topics).bind(bytes).execute(connection).await?;
    }
    Ok(())
}
