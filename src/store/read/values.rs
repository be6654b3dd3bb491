//! The last values that match a filter. Only subtrees where the policy could allow something are visited.

use sqlx::{PgPool, Row};

use super::{
    listing::PAGE_ROWS,
    logs::{STEP_BYTES, briefly, record_of},
};
use crate::{
    broker::{BrokerError, Page, PageSize, Record},
    model::path::TopicPath,
    policy::Scope,
    store::write::topics::path_of,
    util::time::Timestamp,
};

/// The first page of those that sort after `after` and, with `since`, were published then or later.
pub async fn read(
    pool: &PgPool,
    scope: &Scope,
    (after, since): (&TopicPath, Option<Timestamp>),
    size: &PageSize,
) -> Result<Page, BrokerError> {
    let lease = size.budget.lease(0).ok_or(BrokerError::MemoryExhausted)?;
    let (mut page, mut bytes) = (Page { records: vec![], more: false, span: 0..0, lease }, 0);
    for (low, high) in ranges(scope) {
        let mut from = low.max(after.just_after());
        while from < high {
            let query = "
                SELECT path, CASE WHEN tag IS NOT NULL AND coalesce(published >= $5, $5 IS NULL) THEN length(payload) END
                FROM topics WHERE tenant_id = $1 AND path >= $2 AND path < $3 ORDER BY path LIMIT $4";
            let query =
                sqlx::query_as(query).bind(scope.tenant().0).bind(&from).bind(&high).bind(PAGE_ROWS as i64);
            let rows: Vec<(String, Option<i32>)> =
                briefly(query.bind(since.map(|time| time.0)).fetch_all(pool)).await?;
            let (mut chosen, mut chosen_bytes, mut has_ended) = (vec![], 0, rows.len() < PAGE_ROWS);
            for (path, length) in rows {
                let topic = path_of(&path).map_err(|_| BrokerError::Rejected)?;
                from = topic.just_after();
                if let Some(length) = length.filter(|_| scope.covers(&topic)) {
                    chosen.push(path);
                    chosen_bytes += length as usize;
                }
                if chosen_bytes >= STEP_BYTES {
                    has_ended = false;
                    break;
                }
            }
            for row in if chosen.is_empty() { vec![] } else { briefly(values(pool, scope, chosen)).await? } {
                if page.records.len() >= size.records || bytes >= size.bytes {
                    return Ok(Page { more: true, ..page });
                }
                let record =
                    record_of(&row).and_then(|record| Ok(Record { commit_seq: row.try_get(6)?, ..record }));
                let record = record.map_err(|_| BrokerError::Rejected)?;
                bytes += record.size();
                page.lease.grow(2 * record.size()).then_some(()).ok_or(BrokerError::MemoryExhausted)?;
                page.records.push(record);
            }
            if has_ended {
                break;
            }
        }
    }
    Ok(page)
}

async fn values(
    pool: &PgPool,
    scope: &Scope,
    paths: Vec<String>,
) -> sqlx::Result<Vec<sqlx::postgres::PgRow>> {
    let query = "
        SELECT tag, published, format, path, publisher, payload, (SELECT stamp FROM usage WHERE tenant_id = $1) FROM topics
        WHERE tenant_id = $1 AND path = ANY ($2) AND tag IS NOT NULL
            AND coalesce(least(value_expires, greatest(expires, extended), (settings ->> 'ends')::int8) > $3, true)
        ORDER BY path";
    sqlx::query(query).bind(scope.tenant().0).bind(paths).bind(Timestamp::now().0).fetch_all(pool).await
}

/// Half-open ranges of paths, in order, that hold all that the scope covers.
fn ranges(scope: &Scope) -> Vec<(String, String)> {
    let prefix = scope.filter().prefix();
    let subtrees = scope.access().subtrees(scope.action(), &prefix);
    let tops = subtrees.iter().filter(|top| **top != prefix).chain([&prefix]);
    let mut ranges: Vec<_> = tops.map(|top| (top.to_string(), top.just_after())).collect();
    ranges.extend(subtrees.iter().map(TopicPath::bounds_below));
    ranges.sort();
    ranges
}
