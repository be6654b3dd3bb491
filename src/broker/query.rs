//! Queries and their results: listings, last values by filter, a partition's records, and cursors.
//!
//! The store runs a query on a connection of its own, so a slow query does not delay the group commit. The result
//! is never cached.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{cursor::Cursor, directory::Registration, record::Record, stream::PartitionId, topic::Topic};
use crate::{
    model::{identity::TenantId, path::TopicPath},
    policy::{Access, Permit, Scope},
    util::{
        budget::{Budget, Lease},
        time::Timestamp,
    },
};

/// A request that the store serves outside the group commit.
pub enum Query {
    /// Lists topics or registrations. The result is a [`Listing`].
    Search(Search),
    /// Reads a [`Page`] of the last values in `scope`, in the order of their paths. The result reaches the broker
    /// after the reports of all publishes that the page contains.
    Values {
        scope: Scope,
        /// The page starts with the first path after this one.
        after: TopicPath,
        /// Leaves out the values that were published before this time.
        since: Option<Timestamp>,
        size: PageSize,
    },
    /// Reads a [`Page`] of the records of a partition that lie in `scope`.
    Records { scope: Scope, partition: PartitionId, start: Start, size: PageSize },
    /// Reads, moves or removes a cursor. The result is a [`QueryResult::Offset`].
    Cursor(Cursor, CursorOp),
}

impl Query {
    /// Returns the rights of the device that has made the query.
    pub fn access(&self) -> &Access {
        match self {
            Self::Search(search) => search.permit.access(),
            Self::Values { scope, .. } | Self::Records { scope, .. } => scope.access(),
            Self::Cursor(cursor, _) => cursor.permit().access(),
        }
    }

    pub fn tenant(&self) -> TenantId {
        self.access().principal().tenant
    }
}

/// The result of a [`Query`].
pub enum QueryResult {
    Listing(Listing),
    Page(Page),
    /// The offset that the cursor had before the operation, or `None` if there was no such cursor.
    Offset(Option<i64>),
}

/// Where the reading of a partition begins. Saved sessions contain it, so its serialized form may not change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Start {
    Offset(i64),
    /// At the oldest record that is still kept.
    Earliest,
    /// After the last record.
    Latest,
    /// At the first record of this time or a later one.
    Since(Timestamp),
}

/// What to do with a cursor.
#[derive(Clone, Copy)]
pub enum CursorOp {
    Read,
    /// Sets the offset that the group reads next, and creates the cursor if there is none.
    Move(i64),
    Remove,
}

/// The limits of a page. A page ends with the record that reaches either number.
#[derive(Clone)]
pub struct PageSize {
    pub records: usize,
    pub bytes: usize,
    /// The page is charged to this budget for as long as it is kept.
    pub budget: Budget,
}

/// Some consecutive records of a partition, or some consecutive last values.
pub struct Page {
    pub records: Vec<Record>,
    /// Whether more records may follow.
    pub more: bool,
    /// For a partition, the offsets that were examined. Those that are missing from `records` are records that the
    /// reader may not see.
    pub span: Range<i64>,
    /// The page's charge to [`PageSize::budget`].
    pub lease: Lease,
}

/// Asks for a listing of what the permit's device may discover below the permit's topic.
pub struct Search {
    pub permit: Permit,
    pub kind: SearchKind,
    /// The result is charged to this budget for as long as it is kept.
    pub budget: Budget,
}

/// What a search lists. The caller supplies a function that renders the entries, so the store knows no wire format.
pub enum SearchKind {
    Topics(Depth, RenderTopic),
    Registrations(RegistrationSearch),
}

/// Which of the topics below the permit's topic a search looks at.
#[derive(PartialEq, Eq)]
pub enum Depth {
    Children,
    Subtree,
    /// Only the topic with this path.
    Only(TopicPath),
}

/// Returns a topic's entry in a listing, or `None` to leave the topic out.
///
/// The function gets each topic without its value. A parent that is listed only because it leads to a topic that
/// the device may discover comes without its attributes too.
pub type RenderTopic = Box<dyn Fn(&TopicPath, &Topic) -> Option<String> + Send + Sync>;

/// A lookup in the resource directory.
pub struct RegistrationSearch {
    /// Restricts the search to the registration of the device with this name.
    pub name: Option<String>,
    /// How many entries to skip at the start. One registration may render as any number of entries.
    pub skip: usize,
    /// How many entries to return after those.
    pub take: usize,
    pub render: RenderRegistration,
}

type RenderRegistration = Box<dyn Fn(&Registration) -> Vec<String> + Send + Sync>;

/// The result of a [`Search`].
pub struct Listing {
    /// The rendered entries, in the order of their paths.
    pub entries: Vec<String>,
    /// Whether the device may discover anything below the permit's topic, even if none of it was rendered.
    pub has_discoverable_topics: bool,
}
