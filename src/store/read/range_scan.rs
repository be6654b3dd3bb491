//! The position of a scan through ranges of topics' paths or of registrations' names, which takes several statements.
//!
//! All statements of such scans have one form. The parameters `$1` to `$5` are the tenant, the ranges' starts and
//! ends, the most rows to examine and the most rows to return. A statement goes through the ranges in order, and
//! returns the rows that match its condition. It also returns the last row that it has examined, so that the next
//! statement knows where to go on. Each row has the columns of a [`ScanPosition`].

use std::{collections::VecDeque, ops::Range};

use sqlx::FromRow;

use super::pool::BoundQuery;
use crate::model::{identity::TenantId, path::TopicPath};

/// The most rows that one statement examines, which takes PostgreSQL some milliseconds.
pub const MAX_EXAMINED: usize = 10_000;
/// The most rows that one statement returns.
pub const MAX_RETURNED: usize = 2000;
/// The most ranges that one statement is given.
const MAX_RANGES: usize = 1000;

/// Where a row stands in its statement's scan.
#[derive(FromRow)]
pub struct ScanPosition {
    /// The topic's path, or the registration's name.
    pub key: String,
    /// How many rows the statement has examined, up to and including this one.
    examined: i64,
}

/// How many rows one statement examines and returns at most. Both numbers are at least 1.
#[derive(Clone, Copy)]
pub struct ScanLimits {
    pub examined: usize,
    pub returned: usize,
}

/// What is left of a scan. Until it [is done](Self::is_done), the caller runs a statement with the parameters of
/// [`Self::bind`], and passes the result to [`Self::advance`].
pub struct RangeScan {
    tenant: TenantId,
    /// The ranges are in order, and neither overlap nor are empty.
    ranges: VecDeque<Range<String>>,
    /// The limits of the next statement. They double with each statement, so that a short scan reads little in vain,
    /// and a long one takes few round trips.
    limits: ScanLimits,
}

impl RangeScan {
    /// Starts a scan of `ranges`, which must not overlap. `limits` are those of the first statement.
    pub fn new(tenant: TenantId, mut ranges: Vec<Range<String>>, limits: ScanLimits) -> Self {
        ranges.sort_by(|one, other| one.start.cmp(&other.start));
        Self { tenant, ranges: ranges.into(), limits }
    }

    pub fn is_done(&self) -> bool {
        self.ranges.is_empty()
    }

    /// Binds the parameters `$1` to `$5`.
    pub fn bind<'q, R>(&'q self, query: BoundQuery<'q, R>) -> BoundQuery<'q, R> {
        let ranges = self.ranges.iter().take(MAX_RANGES);
        query
            .bind(self.tenant.0)
            .bind(ranges.clone().map(|range| range.start.as_str()).collect::<Vec<_>>())
            .bind(ranges.map(|range| range.end.as_str()).collect::<Vec<_>>())
            .bind(self.limits.examined as i64)
            .bind(self.limits.returned as i64)
    }

    /// Moves past a statement that has returned `returned` rows, the last of them at `last`. Returns the statement's
    /// cost in rows, in which each range counts as one.
    pub fn advance(&mut self, returned: usize, last: Option<&ScanPosition>) -> usize {
        let ranges_before = self.ranges.len();
        let examined = last.map_or(0, |last| last.examined as usize);
        match last {
            Some(last) if returned >= self.limits.returned || examined >= self.limits.examined => {
                self.skip_to(&just_after(&last.key));
            }
            _ => drop(self.ranges.drain(..MAX_RANGES.min(ranges_before))),
        }
        self.limits.examined = MAX_EXAMINED.min(2 * self.limits.examined);
        self.limits.returned = MAX_RETURNED.min(2 * self.limits.returned);
        examined + ranges_before - self.ranges.len()
    }

    /// Keeps the next statement from examining more than `rows` rows, because the rows are large.
    pub fn limit_next_statement(&mut self, rows: usize) {
        self.limits.examined = self.limits.examined.min(rows);
    }

    /// Leaves out all that sorts before `key`.
    pub fn skip_to(&mut self, key: &str) {
        while self.ranges.pop_front_if(|range| range.end.as_str() <= key).is_some() {}
        if let Some(range) = self.ranges.front_mut()
            && range.start.as_str() < key
        {
            range.start = key.into();
        }
    }
}

/// Returns the range that holds only this path or name.
pub fn only(key: &str) -> Range<String> {
    key.into()..just_after(key)
}

/// Returns the range that holds the paths below `parent`.
pub fn below(parent: &TopicPath) -> Range<String> {
    let (start, end) = parent.bounds_below();
    start..end
}

/// Returns a string that sorts just after `key`. No path or name holds a control character, so none sorts between the
/// two.
pub fn just_after(key: &str) -> String {
    format!("{key}\u{1}")
}
