//! What the broker asks of the store, and what the store reports back.

use std::sync::Arc;

use super::{
    effect::Effect,
    error::BrokerError,
    position::Position,
    query::QueryResult,
    reconciliation::Reconciliation,
    topic::{TopicKey, TopicState},
    write::{Write, WriteResult},
};
use crate::{model::identity::TenantId, util::time::Timestamp};

/// Pairs a write or a query with its report.
pub type JobId = u64;

/// Work for the store's writer, which reports on each tenant's jobs in commit order.
pub enum StoreJob {
    /// Commits a write, and is answered by one [`StoreReport::Written`]. A device's writes to one topic keep their
    /// order.
    Write(JobId, Write),
    /// Reads a topic, and is answered by [`StoreReport::Loaded`] or [`StoreReport::LoadedVersioned`]. The answer comes
    /// after the reports of the writes that it reflects, and before those of later writes.
    Load(TopicKey),
    /// Tells the writer that another process has changed the tenant's topics. The answer is an [`Effect::TenantStale`].
    /// It comes after the reports of all loads that ran before that change, so none of them can leave old data in the
    /// cache.
    InvalidateTenant(TenantId),
    /// Asks the writer to pass on this report unchanged, after the reports of the tenant's writes that it has
    /// committed. This keeps the result of a query from overtaking the publishes that it contains.
    ReportAfterCommits(TenantId, StoreReport),
}

/// An input to the broker from the store or, in a cluster, from another node.
pub enum StoreReport {
    Written(JobId, WriteResult),
    /// The answer to a [`StoreJob::Load`]. In a cluster, only a load that has failed is answered this way.
    Loaded(TopicKey, Result<TopicState, BrokerError>),
    /// The answer to a query.
    QueryFinished(JobId, Result<QueryResult, BrokerError>),
    /// Effects that belong to no request, such as those of expiry.
    Effects(Vec<Effect>),
    /// A change that another node has committed and sent through NATS. These reports can be reordered or lost.
    RemoteChange {
        position: Position,
        effect: Box<Effect>,
    },
    /// In a cluster, the answer to a [`StoreJob::Load`] that has succeeded.
    LoadedVersioned(TopicKey, VersionedTopic),
    /// The recent commits of the other nodes, read from the `changes` table. Each tenant that has changed has an entry.
    Reconciled(Vec<Reconciliation>),
}

/// A topic as the store had it at one commit sequence number of its tenant.
pub struct VersionedTopic {
    pub commit_seq: i64,
    pub state: TopicState,
    /// The name of the device that published the topic's value.
    pub device: Option<Arc<str>>,
    /// When the value was published.
    pub time: Option<Timestamp>,
}
