//! The state machine of one feed subscription.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::{
    batch::InFlightBatch,
    filter::Scan,
    source::{Progress, Source},
    uri::uri_hash,
};
use crate::{
    api::common::{context::SessionContext, error::ApiError, resource::Resource, waiter::Task},
    broker::{BrokerError, Page, PageSize, Query, QueryResult, Record, Start},
    coap::{Reply, Request, SecureChannel, Token},
    policy::{Access, Scope},
};

/// A batch ends with the record that reaches this size. The next batch has the rest.
const BATCH_BYTES: usize = 256 << 10;
/// How long a subscription backs off when the store is down or the tenant's memory is exhausted.
const RETRY_DELAY: Duration = Duration::from_secs(1);

/// One observation of a feed. Saved sessions store the serde names of the fields.
///
/// `FeedSubscriptions` owns it, and calls [`Self::advance`] after everything that happens to the session. If a method
/// returns an error, the owner ends the subscription with [`Self::close`] and sends that error to the observer.
#[derive(Serialize, Deserialize)]
pub struct FeedSubscription {
    /// A random id. Unlike the token it is never reused, so a late answer from the store cannot reach a newer
    /// subscription.
    pub id: u64,
    pub token: Token,
    /// The hash of the observed URI, which identifies the requests for the later blocks of this subscription's batches.
    #[serde(rename = "uri")]
    pub uri_hash: u64,
    /// The content format of the batches.
    format: u16,
    #[serde(rename = "limit")]
    max_records: usize,
    pub source: Source,
    /// The first batch has arrived. That batch is the response to the GET, so it is sent even if it is empty, and
    /// until it has arrived any error can be the response instead.
    #[serde(rename = "greeted")]
    is_established: bool,
    /// A restored subscription is idle, and reads again whatever was under way.
    #[serde(skip)]
    state: State,
}

/// What a subscription is waiting for.
///
/// | From | When | To |
/// |---|---|---|
/// | `Idle` | The source has a page to read | `Querying` |
/// | `Idle` | Live publishes are queued | `Delivering` |
/// | `Querying` | The page has records, or is the first | `Delivering` |
/// | `Querying` | The page has nothing to send | `Idle`, past that page |
/// | `Delivering` | The last block is acknowledged | `Idle`, past that batch |
/// | `Delivering` | The peer stops answering, or may not read a record any more | `Idle`, before that batch |
/// | `Idle`, `Querying` | The store fails, or memory is exhausted | `BackingOff` |
/// | `BackingOff` | The delay has passed | `Idle` |
#[derive(Default)]
enum State {
    /// The subscription waits for its source to have something new, or for a sleeping peer to wake.
    #[default]
    Idle,
    /// The store has been asked for a page of the records that these rights cover.
    Querying(Access),
    Delivering(InFlightBatch),
    BackingOff {
        until: Instant,
    },
}

/// How a request wants its records.
#[derive(Clone, Copy)]
pub struct BatchOptions {
    /// The content format of each batch.
    pub format: u16,
    /// The most records in one batch.
    pub max_records: usize,
}

impl FeedSubscription {
    pub fn new(request: &Request, source: Source, options: BatchOptions) -> Self {
        Self {
            id: fastrand::u64(..),
            token: request.reply.token,
            uri_hash: uri_hash(request),
            format: options.format,
            max_records: options.max_records.max(1),
            source,
            is_established: false,
            state: State::Idle,
        }
    }

    /// Asks the broker to report what happens in the feed.
    pub fn subscribe(&self, context: &mut SessionContext<'_, impl SecureChannel>, scope: &Scope) {
        let subscriber = context.subscriber(self.token);
        context.broker.subscribe_feed(scope, self.source.partition_id(), subscriber);
    }

    /// When [`Self::advance`] is next needed, if nothing else happens.
    pub fn deadline(&self) -> Option<Instant> {
        match &self.state {
            State::Idle | State::Querying(_) => None,
            State::Delivering(batch) => Some(batch.deadline),
            State::BackingOff { until } => Some(*until),
        }
    }

    /// Makes every transition that is possible without waiting.
    pub fn advance(&mut self, context: &mut SessionContext<'_, impl SecureChannel>) -> Result<(), ApiError> {
        if matches!(self.state, State::BackingOff { until } if until <= context.now.instant) {
            self.state = State::Idle;
        }
        if context.endpoint.is_asleep() {
            self.withdraw_batch(context);
            self.drop_records();
            return Ok(());
        }
        if let Some(batch) = self.poll_batch(context) {
            if let Source::Filter(source) = &mut self.source {
                source.remember_delivered(batch.records.iter().map(|record| record.number));
            }
            self.source.advance(batch.progress);
            self.is_established = true;
        }
        if matches!(self.state, State::Idle) {
            self.read_source(context)?;
            // If that has made a batch, this queues its notification.
            self.poll_batch(context);
        }
        Ok(())
    }

    /// Takes the store's answer to the subscription's query.
    pub fn on_answered(
        &mut self,
        context: &mut SessionContext<'_, impl SecureChannel>,
        answer: Result<QueryResult, BrokerError>,
    ) -> Result<(), ApiError> {
        let has_same_rights =
            matches!(&self.state, State::Querying(access) if access.is_same(context.access));
        self.state = State::Idle;
        match answer {
            Ok(QueryResult::Page(page)) => self.on_page(context, page, has_same_rights),
            Ok(_) => Ok(()),
            Err(error) => self.back_off(context, error),
        }
    }

    /// Whether a batch is under way whose later blocks the observer has to fetch.
    pub fn has_block_wise_batch(&self) -> bool {
        matches!(&self.state, State::Delivering(batch) if batch.is_block_wise)
    }

    /// Responds to a request for a later block of the batch under way, and returns whether it did.
    pub fn serve_block(
        &mut self,
        context: &mut SessionContext<'_, impl SecureChannel>,
        reply: Reply,
    ) -> bool {
        match &mut self.state {
            State::Delivering(batch) => batch.serve_block(context, reply),
            _ => false,
        }
    }

    /// Drops the records that the device's new rights do not cover, and fails if they cover nothing of the feed.
    pub fn apply_rights(
        &mut self,
        context: &mut SessionContext<'_, impl SecureChannel>,
    ) -> Result<(), ApiError> {
        let scope = self.source.scope(context)?;
        if let Source::Filter(source) = &mut self.source {
            source.retain_queued(|topic| scope.covers(topic));
        }
        if let State::Delivering(batch) = &self.state
            && batch.records.iter().any(|record| !scope.covers(&record.topic))
        {
            self.withdraw_batch(context);
        }
        Ok(())
    }

    /// Resumes the subscription after a restart.
    pub fn restore(&mut self, context: &mut SessionContext<'_, impl SecureChannel>) -> Result<(), ApiError> {
        let scope = self.source.scope(context)?;
        self.subscribe(context, &scope);
        if let Source::Filter(source) = &mut self.source {
            source.rescan_after_restart(context.broker.is_clustered());
        }
        Ok(())
    }

    /// Drops every record that is held in memory, and keeps only the position from which to read them again.
    pub fn drop_records(&mut self) {
        if let Some(batch) = self.take_batch() {
            self.source.rewind(&batch.progress);
        }
        if let Source::Filter(source) = &mut self.source {
            source.drop_queue_and_rescan(None);
        }
    }

    /// Stops sending, and unsubscribes from the broker.
    pub fn close(&mut self, context: &mut SessionContext<'_, impl SecureChannel>) {
        self.withdraw_batch(context);
        let tenant = context.tenant();
        let subscriber = context.subscriber(self.token);
        context.broker.unsubscribe_feed(tenant, &self.source.feed(), subscriber);
    }

    /// Leaves `Idle` if the source has anything: it asks the store for a page, or makes a batch of queued publishes.
    fn read_source(&mut self, context: &mut SessionContext<'_, impl SecureChannel>) -> Result<(), ApiError> {
        let size =
            PageSize { records: self.max_records, bytes: BATCH_BYTES, budget: context.outgoing_budget()? };
        let query = match &mut self.source {
            Source::Partition { is_exhausted: true, .. } => return Ok(()),
            Source::Partition { id, start, is_exhausted } => {
                *is_exhausted = true;
                Query::Records { partition: *id, start: *start, scope: self.source.scope(context)?, size }
            }
            Source::Filter(source) => match source.next_scan_page() {
                Some(Scan { after, since }) => {
                    Query::Values { scope: self.source.scope(context)?, after, since, size }
                }
                None => {
                    let records = source.dequeue(size.records, size.bytes);
                    let oldest = records.iter().filter_map(|record| record.time).min();
                    return self.start_batch(context, &records, Progress::Publishes { oldest });
                }
            },
        };
        let waiter = context.waiter(Task::FeedPage { subscription_id: self.id });
        if let Err(error) = context.broker.query(query, waiter) {
            return self.back_off(context, error);
        }
        self.state = State::Querying(context.access.clone());
        Ok(())
    }

    fn on_page(
        &mut self,
        context: &mut SessionContext<'_, impl SecureChannel>,
        page: Page,
        has_same_rights: bool,
    ) -> Result<(), ApiError> {
        let mut records = page.records;
        let last_topic = records.last().map(|record| record.topic.clone());
        // The store has checked each record, so only rights that have changed since call for a second check.
        let scope = self.source.scope(context)?;
        if !has_same_rights {
            records.retain(|record| scope.covers(&record.topic));
        }
        let progress = match &mut self.source {
            Source::Filter(source) => {
                source.remove_redundant(&mut records);
                let subscriber = context.subscriber(self.token);
                if let Err(error) =
                    context.broker.record_page_watermarks(scope.tenant(), subscriber, &records)
                {
                    return self.back_off(context, error);
                }
                Progress::ScanPage { continue_after: if page.more { last_topic } else { None } }
            }
            Source::Partition { start, is_exhausted, .. } => {
                // A start such as "latest" becomes an offset here, so that a lost batch is read from the same place.
                *start = Start::Offset(page.span.start);
                if page.more {
                    *is_exhausted = false;
                }
                Progress::Partition { next_offset: page.span.end }
            }
        };
        self.start_batch(context, &records, progress)
    }

    /// Enters `Delivering` with `records`, unless there is nothing to send.
    fn start_batch(
        &mut self,
        context: &mut SessionContext<'_, impl SecureChannel>,
        records: &[Record],
        progress: Progress,
    ) -> Result<(), ApiError> {
        if records.is_empty() && self.is_established {
            self.source.advance(progress);
            return Ok(());
        }
        match InFlightBatch::new(context, self.token, self.format, records, progress.clone()) {
            Ok(batch) => {
                self.state = State::Delivering(batch);
                Ok(())
            }
            Err(error) => {
                self.source.rewind(&progress);
                self.back_off(context, error)
            }
        }
    }

    /// Queues the notification of the batch under way if that is needed. Once the batch has arrived, this returns it
    /// and enters `Idle`.
    fn poll_batch(&mut self, context: &mut SessionContext<'_, impl SecureChannel>) -> Option<InFlightBatch> {
        let State::Delivering(batch) = &mut self.state else { return None };
        if !batch.poll_arrived(context) {
            return None;
        }
        context.endpoint.unpin(&Resource::Feed(self.id));
        self.take_batch()
    }

    /// Gives up the batch under way, if there is one. No more of it is sent, and its records will be read again.
    fn withdraw_batch(&mut self, context: &mut SessionContext<'_, impl SecureChannel>) {
        if let Some(batch) = self.take_batch() {
            batch.withdraw(context);
            context.endpoint.unpin(&Resource::Feed(self.id));
            self.source.rewind(&batch.progress);
        }
    }

    /// Goes from `Delivering` to `Idle`, and leaves any other state as it is.
    fn take_batch(&mut self) -> Option<InFlightBatch> {
        match std::mem::take(&mut self.state) {
            State::Delivering(batch) => Some(batch),
            other => {
                self.state = other;
                None
            }
        }
    }

    /// Enters `BackingOff` after a transient error. Any other error ends the subscription, and so does a transient one
    /// that can still be the response to the GET.
    fn back_off(
        &mut self,
        context: &SessionContext<'_, impl SecureChannel>,
        error: BrokerError,
    ) -> Result<(), ApiError> {
        if !error.is_transient() || !self.is_established {
            return Err(error.into());
        }
        self.source.repeat_query();
        self.state = State::BackingOff { until: context.now.instant + RETRY_DELAY };
        Ok(())
    }
}
