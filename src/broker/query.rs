//! What is read beside the group commit: last values by filter, a partition's records, and cursors.

use serde::{Deserialize, Serialize};

use super::{Cursor, PartitionId, Record};
use crate::{
    model::{identity::TenantId, path::TopicPath},
    policy::Scope,
    util::{
        budget::{Budget, Lease},
        time::Timestamp,
    },
};

pub enum Query {
    /// In the order of their paths. The answer comes after the reports of all publishes that it holds.
    Values {
        scope: Scope,
        after: TopicPath,
        since: Option<Timestamp>,
        size: PageSize,
    },
    Records {
        scope: Scope,
        partition: PartitionId,
        start: Start,
        size: PageSize,
    },
    Cursor(Cursor, CursorStep),
}

impl Query {
    pub fn tenant(&self) -> TenantId {
        match self {
            Self::Values { scope, .. } | Self::Records { scope, .. } => scope.tenant(),
            Self::Cursor(cursor, _) => cursor.permit().tenant(),
        }
    }
}

/// Where reading begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Start {
    Offset(i64),
    Earliest,
    /// After the last record.
    Latest,
    /// At the first record of this time or a later one.
    Since(Timestamp),
}

#[derive(Clone, Copy)]
pub enum CursorStep {
    Read,
    Move(i64),
    Remove,
}

/// A page ends with the record that reaches either number.
#[derive(Clone)]
pub struct PageSize {
    pub records: usize,
    pub bytes: usize,
    /// Pays for the page for as long as it is kept.
    pub budget: Budget,
}

pub struct Page {
    pub records: Vec<Record>,
    /// There may be more after it.
    pub more: bool,
    /// The offsets that it has looked at. Those that it does not hold, the reader may not see.
    pub span: std::ops::Range<i64>,
    pub lease: Lease,
}

pub enum Finding {
    Page(Page),
    /// The offset of a cursor before the step.
    Place(Option<i64>),
}
