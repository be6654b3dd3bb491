//! What is read beside the group commit: listings, last values by filter, a partition's records, and cursors.

use serde::{Deserialize, Serialize};

use super::{Cursor, PartitionId, Record, Registration, Topic};
use crate::{
    model::{identity::TenantId, path::TopicPath},
    policy::{Permit, Scope},
    util::{
        budget::{Budget, Lease},
        time::Timestamp,
    },
};

pub enum Query {
    /// A listing of topics or registrations.
    Search(Search),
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
    Cursor(Cursor, CursorOp),
}

impl Query {
    pub fn tenant(&self) -> TenantId {
        match self {
            Self::Search(search) => search.permit.tenant(),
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
pub enum CursorOp {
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

pub enum QueryResult {
    Listing(Listing),
    Page(Page),
    /// The offset of a cursor before the step.
    Offset(Option<i64>),
}

/// A listing of what the permit's device may discover below the permit's topic.
pub struct Search {
    pub permit: Permit,
    pub kind: SearchKind,
    /// Pays for the result for as long as it is kept.
    pub budget: Budget,
}

pub enum SearchKind {
    Topics(Depth, RenderTopic),
    Registrations(RegistrationSearch),
}

/// Each gives any number of entries, of which `skip` are passed over and `take` are kept.
pub struct RegistrationSearch {
    /// Only that of this device.
    pub name: Option<String>,
    pub skip: usize,
    pub take: usize,
    pub render: RenderRegistration,
}

#[derive(PartialEq, Eq)]
pub enum Depth {
    Children,
    Subtree,
    Only(TopicPath),
}

/// Gives an entry's text, or `None` to leave it out. A parent that is shown only because it leads somewhere has no
/// attributes, and no topic has its value.
pub type RenderTopic = Box<dyn Fn(&TopicPath, &Topic) -> Option<String> + Send + Sync>;

type RenderRegistration = Box<dyn Fn(&Registration) -> Vec<String> + Send + Sync>;

pub struct Listing {
    /// In the order of their paths.
    pub entries: Vec<String>,
    /// Whether the device may discover anything there, matching or not.
    pub sees_any: bool,
}
