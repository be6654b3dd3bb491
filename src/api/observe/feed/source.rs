//! The feed that a subscription reads, and the subscription's position in that feed.

use serde::{Deserialize, Serialize};

use super::filter::FilterSource;
use crate::{
    api::common::{context::SessionContext, error::ApiError},
    broker::{BrokerError, Feed, PartitionId, Start},
    coap::SecureChannel,
    model::{filter::TopicFilter, path::TopicPath},
    policy::{Action, Scope},
    util::time::Timestamp,
};

/// A feed with a position in it. The position moves only when a batch has arrived, so it is all that a saved session
/// needs. Saved sessions store the names of the variants and fields.
#[derive(Serialize, Deserialize)]
pub enum Source {
    Filter(FilterSource),
    Partition {
        id: PartitionId,
        /// Where the next page begins.
        start: Start,
        /// The store has nothing beyond the latest query, so there is no need to ask again.
        ///
        /// This is set when a query is sent, and cleared if its page is not the last or if the partition is
        /// invalidated. An invalidation that comes while the query is under way is therefore not lost.
        #[serde(skip)]
        is_exhausted: bool,
    },
}

/// What a batch covers of its source. The source advances by it if the batch arrives, and rewinds if it is lost.
#[derive(Clone)]
pub enum Progress {
    /// The records of a partition, up to but not including `next_offset`.
    Partition { next_offset: i64 },
    /// One page of a filter's scan. The last page has no topic to continue after.
    ScanPage { continue_after: Option<TopicPath> },
    /// Live publishes, which have left the filter's queue. If the batch is lost, a scan from `oldest`, the time of the
    /// earliest one, reads their topics again.
    Publishes { oldest: Option<Timestamp> },
}

impl Source {
    /// The feed of all topics that match `filter`. It begins with the last values of those whose paths sort after
    /// `after`.
    pub fn filter(filter: TopicFilter, after: TopicPath, now: Timestamp) -> Self {
        Self::Filter(FilterSource::new(filter, after, now))
    }

    pub fn partition(id: PartitionId, start: Start) -> Self {
        Self::Partition { id, start, is_exhausted: false }
    }

    pub(super) fn partition_id(&self) -> Option<PartitionId> {
        match self {
            Self::Filter(_) => None,
            Self::Partition { id, .. } => Some(*id),
        }
    }

    /// The feed as the broker names it.
    pub(super) fn feed(&self) -> Feed {
        match self {
            Self::Filter(source) => Feed::Filter(source.filter.clone()),
            Self::Partition { id, .. } => Feed::Partition(*id),
        }
    }

    /// The part of the feed that the device may read under its current rights. This fails if it may read nothing, or
    /// if the stream has been removed.
    pub(super) fn scope(&self, context: &SessionContext<'_, impl SecureChannel>) -> Result<Scope, ApiError> {
        match self {
            Self::Filter(source) => Ok(context.access.renew_subscription(&source.filter)?),
            Self::Partition { id, .. } => {
                let streams = context.broker.streams(context.tenant())?;
                let stream = streams.with_partition(*id).ok_or(BrokerError::NoStream)?;
                Ok(context.access.scope(Action::Replay, &stream.filter)?)
            }
        }
    }

    /// Notes that the store may hold records that the subscription was not told of, perhaps from as early as `since`.
    pub(super) fn invalidate(&mut self, since: Option<Timestamp>, now: Timestamp) {
        match self {
            Self::Filter(source) => source.invalidate(since, now),
            Self::Partition { is_exhausted, .. } => *is_exhausted = false,
        }
    }

    /// Moves past a batch that has arrived, or that was empty.
    pub(super) fn advance(&mut self, progress: Progress) {
        match (self, progress) {
            (Self::Filter(source), Progress::ScanPage { continue_after }) => {
                source.finish_page(continue_after)
            }
            (Self::Partition { start, .. }, Progress::Partition { next_offset }) => {
                *start = Start::Offset(next_offset);
            }
            // Live publishes left the queue when their batch was made.
            _ => {}
        }
    }

    /// Makes sure that the records of a lost batch are read again.
    pub(super) fn rewind(&mut self, progress: &Progress) {
        match (&mut *self, progress) {
            (Self::Filter(source), Progress::Publishes { oldest }) => source.drop_queue_and_rescan(*oldest),
            _ => self.repeat_query(),
        }
    }

    /// Makes sure that the latest query is sent again. A scan needs nothing for that, because it has not moved.
    pub(super) fn repeat_query(&mut self) {
        if let Self::Partition { is_exhausted, .. } = self {
            *is_exhausted = false;
        }
    }
}
