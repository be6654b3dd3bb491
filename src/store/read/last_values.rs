//! Reads the last values of the topics that match a filter, in pages and in the order of the paths.
//!
//! The scan visits only the subtrees in which the policy could allow something. It first reads paths and sizes, and
//! then the payloads of only those topics that the filter and the policy let through.

use sqlx::{FromRow, PgPool};

use super::{
    errors::{damaged_row, run_statement},
    listing_size::ROWS_PER_STATEMENT,
    records::{BYTES_PER_STATEMENT, RecordRow},
};
use crate::{
    broker::{BrokerError, Page, PageSize, Record},
    model::path::TopicPath,
    policy::Scope,
    store::postgres::statement::{Rows, statements},
    util::time::Timestamp,
};

statements! {
    /// Reads the first `$4` paths of tenant `$1` from `$2` (inclusive) to `$3` (exclusive). The size is NULL for a
    /// topic without a value and, if `$5` is not NULL, for one whose value is not known to be from the time `$5` or
    /// later.
    const SELECT_SIZES: Rows<SizeRow> = "
        SELECT path, CASE WHEN tag IS NOT NULL AND coalesce(published >= $5, $5 IS NULL) THEN length(payload) END AS size
        FROM topics WHERE tenant_id = $1 AND path >= $2 AND path < $3 ORDER BY path LIMIT $4";

    /// Reads the values of tenant `$1` at the paths `$2`, unless they or their topics have expired at the time `$3`.
    /// The commit sequence number comes from the same snapshot, so it tells which commits the values show.
    const SELECT_VALUES: Rows<ValueRow> = "
        SELECT tag AS number, published AS time, format, path AS topic, publisher AS device, payload,
               (SELECT stamp FROM usage WHERE tenant_id = $1) AS commit_seq FROM topics
        WHERE tenant_id = $1 AND path = ANY ($2) AND tag IS NOT NULL
            AND coalesce(least(value_expires, greatest(expires, extended), (settings ->> 'ends')::int8) > $3, true)
        ORDER BY path";
}

#[derive(FromRow)]
struct SizeRow {
    path: String,
    size: Option<i32>,
}

#[derive(FromRow)]
struct ValueRow {
    #[sqlx(flatten)]
    record: RecordRow,
    commit_seq: i64,
}

/// Reads the first page of the values whose paths sort after `after`. With `since`, it reads only values that were
/// published at that time or later.
pub async fn read_page(
    pool: &PgPool,
    scope: &Scope,
    after: &TopicPath,
    since: Option<Timestamp>,
    size: &PageSize,
) -> Result<Page, BrokerError> {
    let lease = size.budget.lease(0).ok_or(BrokerError::MemoryExhausted)?;
    let mut page = Page { records: vec![], more: false, span: 0..0, lease };
    let mut bytes = 0;
    for (start, end) in path_ranges(scope) {
        let mut from = start.max(after.just_after());
        while from < end {
            let Selection { paths, resume_at } = select_paths(pool, scope, &from, &end, since).await?;
            for row in read_values(pool, scope, paths).await? {
                if page.records.len() >= size.records || bytes >= size.bytes {
                    return Ok(Page { more: true, ..page });
                }
                let record =
                    row.record.into_record().map_err(|error| damaged_row(&error, BrokerError::Rejected))?;
                bytes += record.size();
                // The budget is charged for the record and for its copy in the response.
                if !page.lease.grow(2 * record.size()) {
                    return Err(BrokerError::MemoryExhausted);
                }
                page.records.push(Record { commit_seq: Some(row.commit_seq), ..record });
            }
            let Some(resume_at) = resume_at else { break };
            from = resume_at;
        }
    }
    Ok(page)
}

/// The topics whose values one statement is to read.
struct Selection {
    paths: Vec<String>,
    /// The path at which the next statement starts, or `None` at the end of the range.
    resume_at: Option<String>,
}

/// Selects the next topics from `from` up to `end` that have a value and that the scope covers.
async fn select_paths(
    pool: &PgPool,
    scope: &Scope,
    from: &str,
    end: &str,
    since: Option<Timestamp>,
) -> Result<Selection, BrokerError> {
    let query = SELECT_SIZES
        .query()
        .bind(scope.tenant().0)
        .bind(from)
        .bind(end)
        .bind(ROWS_PER_STATEMENT as i64)
        .bind(since.map(|time| time.0));
    let rows = run_statement(query.fetch_all(pool)).await?;
    let mut may_have_more = rows.len() == ROWS_PER_STATEMENT;
    let mut paths = vec![];
    let mut bytes = 0;
    let mut last = None;
    for row in rows {
        let topic = TopicPath::parse(&row.path)
            .map_err(|error| damaged_row(&sqlx::Error::Decode(error.into()), BrokerError::Rejected))?;
        if let Some(size) = row.size
            && scope.covers(&topic)
        {
            paths.push(row.path);
            bytes += size as usize;
        }
        last = Some(topic);
        if bytes >= BYTES_PER_STATEMENT {
            may_have_more = true;
            break;
        }
    }
    let resume_at = last.filter(|_| may_have_more).map(|last| last.just_after());
    Ok(Selection { paths, resume_at })
}

async fn read_values(pool: &PgPool, scope: &Scope, paths: Vec<String>) -> Result<Vec<ValueRow>, BrokerError> {
    if paths.is_empty() {
        return Ok(vec![]);
    }
    let query = SELECT_VALUES.query().bind(scope.tenant().0).bind(paths).bind(Timestamp::now().0);
    run_statement(query.fetch_all(pool)).await
}

/// Returns half-open ranges of paths, in order, that hold all that the scope covers. A subtree takes two ranges, one
/// for its root and one for the paths below it, because other paths can sort between them: `a-b` lies between `a` and
/// `a/b`.
fn path_ranges(scope: &Scope) -> Vec<(String, String)> {
    let prefix = scope.filter().prefix();
    let subtrees = scope.access().subtrees(scope.action(), &prefix);
    let roots = subtrees.iter().filter(|root| **root != prefix).chain([&prefix]);
    let mut ranges: Vec<_> = roots.map(|root| (root.to_string(), root.just_after())).collect();
    ranges.extend(subtrees.iter().map(TopicPath::bounds_below));
    ranges.sort();
    ranges
}
