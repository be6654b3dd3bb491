//! Observations of filters and of partitions. Each sends one batch of records at a time, and moves on only when
//! that has arrived.

#[path = "filter.rs"]
mod matches;
#[path = "batch.rs"]
mod parcel;
#[path = "subscription.rs"]
mod state;

use std::time::Duration;

pub use self::state::{FeedSubscriptions, Source};
use self::{
    matches::Scan,
    parcel::{InFlightBatch, Progress},
    state::FeedSubscription,
};
use super::{ApiError, Resource, SessionContext, Subscriber, Task, Waiter, listing::digest_of, segments_of};
use crate::{
    broker::{BrokerError, Page, PageSize, Query, QueryResult, Record, Start},
    coap::{Code, Request, SecureChannel, Token},
    policy::{Action, Scope},
    util::time::Timestamp,
};

/// The most that one session has.
const MAX_FOLLOWS: usize = 128;
/// A batch ends with the record that reaches this size.
const BATCH_BYTES: usize = 256 << 10;
/// How long one rests when the store is away or the tenant's memory is used up.
const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// A publish that nobody was told of may bear a time this much before that of the last one that they were.
const DOUBT_MILLISECONDS: i64 = 5000;

impl<L: SecureChannel> SessionContext<'_, L> {
    pub(super) fn can_follow(&mut self, token: Token) -> bool {
        self.feeds.of(token).is_some()
            || (self.feeds.0.len() < MAX_FOLLOWS && self.endpoint.can_observe(token))
    }

    /// Whether the request repeats one that is being followed.
    pub(super) fn is_renewal(&mut self, request: &Request) -> bool {
        self.feeds.of(request.reply.token).is_some_and(|follow| follow.uri == uri_of(request))
    }

    /// The request is only acknowledged. Its answer is the first batch, as confirmable as all later ones.
    pub(super) fn follow(
        &mut self,
        request: &Request,
        scope: &Scope,
        mut source: Source,
        (format, limit): (u16, usize),
    ) {
        let (reply, token, id) = (request.reply, request.reply.token, fastrand::u64(..));
        // A renewal must not jump over what has come since the first request.
        if let (Source::Partition { start: new @ Start::Latest, .. }, Some(Source::Partition { start, .. })) =
            (&mut source, self.feeds.of(token).map(|earlier| &earlier.source))
        {
            *new = *start;
        }
        self.cancel(token);
        let uri = uri_of(request);
        // Requests for later blocks could not tell the two apart.
        self.for_each_follow(|_, other| match other.uri == uri {
            true => Err(ApiError::new(
                Code::CONFLICT,
                "the session has observed this URI again, under another token",
            )),
            false => Ok(()),
        });
        self.broker.follow(scope, source.partition_id(), Subscriber { session: self.session, token });
        self.endpoint.observe(reply, Resource::Feed(id), None, self.now, self.link);
        self.endpoint.absorb_copies(reply, self.now);
        let limit = limit.max(1);
        let (greeted, parcel, asking, rests_until) = Default::default();
        self.feeds.0.push(FeedSubscription {
            id,
            token,
            uri,
            format,
            limit,
            source,
            greeted,
            parcel,
            asking,
            rests_until,
        });
    }

    /// Follows the end of an observation.
    pub(super) fn unsubscribe_feed(&mut self, id: u64) {
        if let Some(mut follow) = self.take_follow(id) {
            self.close(&mut follow, None);
        }
    }

    fn take_follow(&mut self, id: u64) -> Option<FeedSubscription> {
        self.feeds.0.iter().position(|follow| follow.id == id).map(|place| self.feeds.0.remove(place))
    }

    fn close(&mut self, follow: &mut FeedSubscription, why: Option<ApiError>) {
        self.recall(follow);
        follow.release(self.broker, self.access.principal().tenant, self.session);
        why.into_iter().for_each(|why| self.endpoint.revoke(follow.token, why.into_response(self.denials)));
    }

    pub(super) fn matched(&mut self, token: Token, record: Record) {
        let budget =
            self.broker.outgoing(self.access.principal().tenant).ok().filter(|_| !self.endpoint.is_asleep());
        // The token may have gone on to another filter since the event was queued.
        if let Some(FeedSubscription { source: Source::Filter(matches), .. }) = self.feeds.of(token)
            && matches.filter.matches(&record.topic)
            && self.access.allows(Action::Subscribe, &record.topic)
        {
            matches.push(record, budget);
        }
    }

    pub(super) fn stirred(&mut self, token: Token, since: Option<Timestamp>) {
        match self.feeds.of(token).map(|follow| &mut follow.source) {
            Some(Source::Filter(matches)) => {
                let seen = std::mem::replace(&mut matches.seen, self.now.wall);
                matches.owe(Some(Timestamp(seen.min(since.unwrap_or(seen)).0 - DOUBT_MILLISECONDS)));
            }
            Some(Source::Partition { exhausted, .. }) => *exhausted = false,
            None => {}
        }
    }

    /// Takes each as far as it can go now.
    pub(super) fn tend_follows(&mut self) {
        self.for_each_follow(|door, follow| {
            follow.rests_until.take_if(|until| *until <= door.now.instant);
            if door.endpoint.is_asleep() {
                door.recall(follow);
                follow.shed();
                return Ok(());
            }
            if let Some(InFlightBatch { contents, progress, .. }) = door.dispatch(follow) {
                if let Source::Filter(matches) = &mut follow.source {
                    matches.note_delivered(contents.into_iter().map(|(_, tag)| tag));
                }
                follow.advance(progress);
                follow.greeted = true;
            }
            if follow.parcel.is_some() || follow.asking || follow.rests_until.is_some() {
                return Ok(());
            }
            door.fetch(follow)?;
            door.dispatch(follow);
            Ok(())
        });
    }

    /// Those for which `act` fails are ended.
    fn for_each_follow(
        &mut self,
        mut act: impl FnMut(&mut Self, &mut FeedSubscription) -> Result<(), ApiError>,
    ) {
        let mut feeds = std::mem::take(&mut self.feeds.0);
        feeds.retain_mut(|follow| act(self, follow).map_err(|why| self.close(follow, Some(why))).is_ok());
        self.feeds.0 = feeds;
    }

    /// Packs the publishes that wait, or asks the store for the next page.
    fn fetch(&mut self, follow: &mut FeedSubscription) -> Result<(), ApiError> {
        let size = PageSize { records: follow.limit, bytes: BATCH_BYTES, budget: self.outgoing()? };
        let query = match &mut follow.source {
            Source::Partition { exhausted: true, .. } => return Ok(()),
            Source::Partition { id, start, exhausted } => {
                *exhausted = true;
                Query::Records { partition: *id, start: *start, scope: self.scope_of(&follow.source)?, size }
            }
            Source::Filter(matches) => match matches.next_pass() {
                Some(Scan { after, since }) => {
                    Query::Values { scope: self.scope_of(&follow.source)?, after, since, size }
                }
                None => {
                    let records = matches.take(size.records, size.bytes);
                    let since = records.iter().filter_map(|record| record.time).min();
                    return self.deliver(follow, &records, Progress::Publishes(since));
                }
            },
        };
        let asked =
            self.broker.ask(query, Waiter { session: self.session, task: Task::FeedSubscription(follow.id) });
        asked.map(|()| follow.asking = true).or_else(|fault| self.stumble(follow, fault))
    }

    pub(super) fn found_for(&mut self, id: u64, finding: Result<QueryResult, BrokerError>) {
        let mut finding = Some(finding);
        self.for_each_follow(|door, follow| {
            if follow.id != id {
                return Ok(());
            }
            follow.asking = false;
            match finding.take() {
                Some(Ok(QueryResult::Page(page))) => door.take_page(follow, page),
                Some(Err(fault)) => door.stumble(follow, fault),
                _ => Ok(()),
            }
        });
    }

    fn take_page(
        &mut self,
        follow: &mut FeedSubscription,
        Page { mut records, more, span, .. }: Page,
    ) -> Result<(), ApiError> {
        let (scope, last) =
            (self.scope_of(&follow.source)?, records.last().map(|record| record.topic.clone()));
        // The rights may have changed while it was read.
        records.retain(|record| scope.covers(&record.topic));
        let progress = match &mut follow.source {
            Source::Filter(matches) => {
                matches.sift(&mut records);
                let follower = Subscriber { session: self.session, token: follow.token };
                if let Err(fault) = self.broker.record_page_watermarks(scope.tenant(), follower, &records) {
                    return self.stumble(follow, fault);
                }
                Progress::Page(last.filter(|_| more))
            }
            Source::Partition { start, exhausted, .. } => {
                (*start, *exhausted) = (Start::Offset(span.start), *exhausted && !more);
                Progress::Offset(span.end)
            }
        };
        self.deliver(follow, &records, progress)
    }

    fn deliver(
        &mut self,
        follow: &mut FeedSubscription,
        records: &[Record],
        progress: Progress,
    ) -> Result<(), ApiError> {
        if records.is_empty() && follow.greeted {
            follow.advance(progress);
            return Ok(());
        }
        match self.pack(follow, records, progress.clone()) {
            Ok(parcel) => follow.parcel = Some(parcel),
            Err(fault) => {
                follow.fall_back(&progress);
                self.stumble(follow, fault)?;
            }
        }
        Ok(())
    }

    /// After a passing fault it tries again, unless that fault can still be the answer to its request.
    fn stumble(&mut self, follow: &mut FeedSubscription, fault: BrokerError) -> Result<(), ApiError> {
        follow.fall_back(&Progress::Page(None));
        follow.rests_until = Some(self.now.instant + RETRY_PAUSE);
        if fault.is_transient() && follow.greeted { Ok(()) } else { Err(fault.into()) }
    }

    fn scope_of(&self, source: &Source) -> Result<Scope, ApiError> {
        Ok(match source {
            Source::Filter(matches) => self.access.scope(Action::Subscribe, &matches.filter)?,
            Source::Partition { id, .. } => {
                let streams = self.broker.streams(self.access.principal().tenant)?;
                self.access
                    .scope(Action::Replay, &streams.holding(*id).ok_or(BrokerError::NoStream)?.filter)?
            }
        })
    }

    /// Takes away what the device's new rights no longer cover.
    pub(super) fn restrain_follows(&mut self) {
        self.for_each_follow(|door, follow| {
            let scope = door.scope_of(&follow.source)?;
            if let Source::Filter(matches) = &mut follow.source {
                matches.retain(|topic| scope.covers(topic));
            }
            if follow.parcel.iter().flat_map(|parcel| &parcel.contents).any(|(topic, _)| !scope.covers(topic))
            {
                door.recall(follow);
            }
            Ok(())
        });
    }

    /// Takes up those of a restored session.
    pub(super) fn restore_follows(&mut self) {
        self.for_each_follow(|door, follow| {
            let (scope, subscriber) =
                (door.scope_of(&follow.source)?, Subscriber { session: door.session, token: follow.token });
            door.broker.follow(&scope, follow.source.partition_id(), subscriber);
            if let Source::Filter(matches) = &mut follow.source {
                // In a cluster, earlier publishes may still have been on their way.
                let margin = if door.broker.is_clustered() { DOUBT_MILLISECONDS } else { 0 };
                matches.owe(Some(Timestamp(matches.seen.0 - margin)));
            }
            Ok(())
        });
    }
}

/// It has to mean the same after an upgrade.
fn uri_of(Request { options, .. }: &Request) -> u64 {
    let text = [segments_of(options).join(&b'/'), options.query.join(&b'&')].join(&b'?');
    digest_of(&text).and_then(|digest| digest.as_bytes().try_into().ok()).map_or(0, u64::from_be_bytes)
}

#[cfg(test)]
#[path = "uri/released_format.rs"]
mod released_format;
