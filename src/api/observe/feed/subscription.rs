//! What a session follows, and how far each has come.

use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::{
    matches::Matches,
    parcel::{InFlightBatch, Progress},
};
use crate::{
    api::{Broker, Subscriber},
    broker::{Feed, PartitionId, Start},
    coap::Token,
    model::{
        filter::TopicFilter,
        identity::{SessionId, TenantId},
        path::TopicPath,
    },
    util::time::Timestamp,
};

/// Those of one session.
#[derive(Default, Serialize, Deserialize)]
pub struct FeedSubscriptions(pub(super) Vec<FeedSubscription>);

/// Its field names are part of the format of saved sessions.
#[derive(Serialize, Deserialize)]
pub(super) struct FeedSubscription {
    pub id: u64,
    pub token: Token,
    /// Tells which requests are for its later blocks.
    pub uri: u64,
    pub format: u16,
    pub limit: usize,
    pub source: Source,
    /// Its first batch, which may be empty, has arrived.
    pub greeted: bool,
    #[serde(skip)]
    pub parcel: Option<InFlightBatch>,
    /// It waits for the store.
    #[serde(skip)]
    pub asking: bool,
    #[serde(skip)]
    pub rests_until: Option<Instant>,
}

#[derive(Serialize, Deserialize)]
pub enum Source {
    Filter(Matches),
    Partition {
        id: PartitionId,
        start: Start,
        /// There was nothing more when it last asked, and nothing has stirred since.
        #[serde(skip)]
        exhausted: bool,
    },
}

impl Source {
    pub fn filter(filter: TopicFilter, after: TopicPath, now: Timestamp) -> Self {
        Self::Filter(Matches::new(filter, after, now))
    }

    pub fn partition(id: PartitionId, start: Start) -> Self {
        Self::Partition { id, start, exhausted: false }
    }

    pub(super) fn partition_id(&self) -> Option<PartitionId> {
        if let Self::Partition { id, .. } = self { Some(*id) } else { None }
    }
}

impl FeedSubscriptions {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.0
            .iter()
            .filter_map(|follow| follow.parcel.as_ref().map(|parcel| parcel.deadline).or(follow.rests_until))
            .min()
    }

    /// Leaves only what can be saved. The rest is read again afterwards.
    pub fn for_saving(mut self) -> Self {
        self.0.iter_mut().for_each(FeedSubscription::shed);
        self
    }

    /// Ends those of a session that has ended.
    pub fn release(self, broker: &mut Broker, tenant: TenantId, session: SessionId) {
        self.0.iter().for_each(|follow| follow.release(broker, tenant, session));
    }

    pub(super) fn of(&mut self, token: Token) -> Option<&mut FeedSubscription> {
        self.0.iter_mut().find(|follow| follow.token == token)
    }
}

impl FeedSubscription {
    pub(super) fn release(&self, broker: &mut Broker, tenant: TenantId, session: SessionId) {
        let interest = match &self.source {
            Source::Filter(matches) => Feed::Filter(matches.filter.clone()),
            Source::Partition { id, .. } => Feed::Partition(*id),
        };
        broker.unsubscribe_feed(tenant, &interest, Subscriber { session, token: self.token });
    }

    pub(super) fn lose_parcel(&mut self) {
        if let Some(parcel) = self.parcel.take() {
            self.fall_back(&parcel.progress);
        }
    }

    /// Sees to it that what a lost batch held is read again.
    pub(super) fn fall_back(&mut self, progress: &Progress) {
        match (&mut self.source, progress) {
            (Source::Filter(matches), Progress::Publishes(since)) => matches.owe(*since),
            (Source::Filter(_), _) => {}
            (Source::Partition { exhausted, .. }, _) => *exhausted = false,
        }
    }

    /// Keeps only its place.
    pub(super) fn shed(&mut self) {
        self.lose_parcel();
        if let Source::Filter(matches) = &mut self.source {
            matches.owe(None);
        }
    }

    pub(super) fn advance(&mut self, progress: Progress) {
        match (&mut self.source, progress) {
            (Source::Filter(matches), Progress::Page(after)) => matches.turn_page(after),
            (Source::Partition { start, .. }, Progress::Offset(next)) => *start = Start::Offset(next),
            _ => {}
        }
    }
}
