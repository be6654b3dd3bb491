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
    util::time::earliest,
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
    reading: Reading,
    /// The batch that the observer has not yet acknowledged. It holds a page or live publishes. If it is lost, as when
    /// the peer stops answering or may not read a record any more, the source goes back to before it.
    #[serde(skip)]
    batch: Option<InFlightBatch>,
}

/// How far a subscription has come with reading its next page from the store.
///
/// Live publishes are delivered in any of these states, so they wait at most for the batch of one page. If a batch of
/// them fails to start, only an `Idle` subscription backs off, and any other keeps its state.
///
/// | From | When | To |
/// |---|---|---|
/// | `Idle` | The source has a page to read, and no batch is under way | `Querying` |
/// | `Querying` | The page arrives | `Ready` |
/// | `Ready` | No batch is under way | `Idle`, with the page as the batch |
/// | Any | The store fails, memory is exhausted, or the device is past its share | `BackingOff` |
/// | `BackingOff` | The delay has passed | `Idle` |
#[derive(Default)]
enum Reading {
    #[default]
    Idle,
    /// The store has been asked for a page of the records that these rights cover.
    Querying(Access),
    /// The page was read under these rights. It waits until the observer has received the batch of live publishes that
    /// is under way.
    Ready(Page, Access),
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
            reading: Reading::Idle,
            batch: None,
        }
    }

    /// Asks the broker to report what happens in the feed.
    pub fn subscribe(&self, context: &mut SessionContext<'_, impl SecureChannel>, scope: &Scope) {
        let subscriber = context.subscriber(self.token);
        context.broker.subscribe_feed(scope, self.source.partition_id(), subscriber);
    }

    /// When [`Self::advance`] is next needed, if nothing else happens.
    pub fn deadline(&self) -> Option<Instant> {
        let retry_at = match self.reading {
            Reading::BackingOff { until } => Some(until),
            _ => None,
        };
        earliest(retry_at, self.batch.as_ref().map(|batch| batch.deadline))
    }

    /// Makes every transition that is possible without waiting.
    pub fn advance(&mut self, context: &mut SessionContext<'_, impl SecureChannel>) -> Result<(), ApiError> {
        if matches!(self.reading, Reading::BackingOff { until } if until <= context.now.instant) {
            self.reading = Reading::Idle;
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
        if self.batch.is_none() {
            self.deliver_page(context)?;
            self.request_page(context)?;
            self.deliver_publishes(context)?;
            // If one of the calls above has started a batch, this queues the batch's notification.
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
        let Reading::Querying(access) = std::mem::take(&mut self.reading) else { return Ok(()) };
        match answer {
            Ok(QueryResult::Page(page)) => {
                self.reading = Reading::Ready(page, access);
                self.deliver_page(context)
            }
            Ok(_) => Ok(()),
            Err(error) => self.back_off(context, error),
        }
    }

    /// Whether a batch is under way whose later blocks the observer has to fetch.
    pub fn has_block_wise_batch(&self) -> bool {
        self.batch.as_ref().is_some_and(|batch| batch.is_block_wise)
    }

    /// Responds to a request for a later block of the batch under way, and returns whether it did.
    pub fn serve_block(
        &mut self,
        context: &mut SessionContext<'_, impl SecureChannel>,
        reply: Reply,
    ) -> bool {
        self.batch.as_mut().is_some_and(|batch| batch.serve_block(context, reply))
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
        if let Some(batch) = &self.batch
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
        if let Some(batch) = self.batch.take() {
            self.source.rewind(&batch.progress);
        }
        if self.take_page().is_some() {
            self.source.repeat_query();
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

    /// Asks the store for the source's next page, if there is one and nothing else is under way.
    fn request_page(&mut self, context: &mut SessionContext<'_, impl SecureChannel>) -> Result<(), ApiError> {
        if self.batch.is_some() || !matches!(self.reading, Reading::Idle) {
            return Ok(());
        }
        let size =
            PageSize { records: self.max_records, bytes: BATCH_BYTES, budget: context.outgoing_budget()? };
        let query = match &mut self.source {
            Source::Partition { is_exhausted: true, .. } => return Ok(()),
            Source::Partition { id, start, is_exhausted } => {
                *is_exhausted = true;
                Query::Records { partition: *id, start: *start, scope: self.source.scope(context)?, size }
            }
            Source::Filter(source) => {
                let Some(Scan { after, since }) = source.next_scan_page() else { return Ok(()) };
                Query::Values { scope: self.source.scope(context)?, after, since, size }
            }
        };
        let waiter = context.waiter(Task::FeedPage { subscription_id: self.id });
        if let Err(error) = context.broker.query(query, waiter) {
            return self.back_off(context, error);
        }
        self.reading = Reading::Querying(context.access.clone());
        Ok(())
    }

    /// Makes a batch of the queued publishes, unless another batch is under way. The first batch is always a page.
    fn deliver_publishes(
        &mut self,
        context: &mut SessionContext<'_, impl SecureChannel>,
    ) -> Result<(), ApiError> {
        if self.batch.is_none()
            && self.is_established
            && let Source::Filter(source) = &mut self.source
        {
            let records = source.dequeue(self.max_records, BATCH_BYTES);
            let oldest = records.iter().filter_map(|record| record.time).min();
            self.start_batch(context, &records, Progress::Publishes { oldest })?;
        }
        Ok(())
    }

    /// Makes a batch of the page that is ready, if there is one and no other batch is under way.
    fn deliver_page(&mut self, context: &mut SessionContext<'_, impl SecureChannel>) -> Result<(), ApiError> {
        if self.batch.is_some() {
            return Ok(());
        }
        let Some((page, access)) = self.take_page() else { return Ok(()) };
        let mut records = page.records;
        let last_topic = records.last().map(|record| record.topic.clone());
        // The store has checked each record against the rights that the query had. A second check is needed only if the
        // device's rights have changed since then.
        let scope = self.source.scope(context)?;
        if !access.is_same(context.access) {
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

    /// Makes `records` the batch under way, unless there is nothing to send.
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
                self.batch = Some(batch);
                Ok(())
            }
            Err(error) => {
                self.source.rewind(&progress);
                self.back_off(context, error)
            }
        }
    }

    /// Queues the notification of the batch under way if that is needed. Once the batch has arrived, this returns it.
    fn poll_batch(&mut self, context: &mut SessionContext<'_, impl SecureChannel>) -> Option<InFlightBatch> {
        if !self.batch.as_mut()?.poll_arrived(context) {
            return None;
        }
        context.endpoint.unpin(&Resource::Feed(self.id));
        self.batch.take()
    }

    /// Gives up the batch under way, if there is one. No more of it is sent, and its records will be read again.
    fn withdraw_batch(&mut self, context: &mut SessionContext<'_, impl SecureChannel>) {
        if let Some(batch) = self.batch.take() {
            batch.withdraw(context);
            context.endpoint.unpin(&Resource::Feed(self.id));
            self.source.rewind(&batch.progress);
        }
    }

    /// Takes the page if one is `Ready`, which makes the state `Idle`. Any other state stays as it is.
    fn take_page(&mut self) -> Option<(Page, Access)> {
        match std::mem::take(&mut self.reading) {
            Reading::Ready(page, access) => Some((page, access)),
            other => {
                self.reading = other;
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
        let delay = match error {
            BrokerError::TooCostly { wait } => Duration::from_secs(wait.into()),
            _ => RETRY_DELAY,
        };
        // A batch of live publishes can fail to start while a query is under way. The state then has to stay
        // `Querying`, or the query's answer would be ignored.
        if matches!(self.reading, Reading::Idle) {
            self.reading = Reading::BackingOff { until: context.now.instant + delay };
        }
        Ok(())
    }
}
