//! One batch of records on its way to an observer.
//!
//! A confirmable notification carries the batch's first block, and the observer fetches any others (RFC 7959 2.6).
//! The last block is sent in a confirmable message too. The batch has arrived when that message is acknowledged.

use std::time::{Duration, Instant};

use super::source::Progress;
use crate::{
    api::common::{
        context::SessionContext,
        options::etag_of,
        records::{self, RecordKind},
    },
    broker::{BrokerError, Record, Tag},
    coap::{Code, Reply, Response, SecureChannel, Token},
    model::path::TopicPath,
};

/// If the observer asks for no block of a batch in this time, the notification is sent again.
const BLOCK_REQUEST_TIMEOUT: Duration = Duration::from_secs(100);
/// The Max-Age of a stream's notifications, which is a year. A client may register again when Max-Age runs out, and
/// would then read the stream from its start again.
const STREAM_MAX_AGE_SECONDS: u32 = 365 * 24 * 3600;

/// An encoded batch that the observer has not yet acknowledged. Its body is charged to the tenant's budget.
pub struct InFlightBatch {
    /// The token of the observation.
    token: Token,
    /// A random ETag, by which the endpoint knows whether it has sent this batch's notification.
    etag: Token,
    response: Response,
    pub records: Vec<BatchedRecord>,
    pub progress: Progress,
    /// How many bytes of the body the observer has been given, or will be given by the notification.
    served_bytes: usize,
    /// The body does not fit in the notification, so the observer has to fetch further blocks.
    pub is_block_wise: bool,
    /// The token of the message that carries the last block, once there is one.
    last_block_token: Option<Token>,
    /// When [`BLOCK_REQUEST_TIMEOUT`] runs out.
    pub deadline: Instant,
}

/// What is remembered of a record after it has been encoded.
pub struct BatchedRecord {
    pub topic: TopicPath,
    /// The tag of a value, or the offset of a stream's record.
    pub number: i64,
}

impl InFlightBatch {
    /// Encodes `records` in `format` for the observation with `token`. The first [`Self::poll_arrived`] sends them.
    pub fn new(
        context: &mut SessionContext<'_, impl SecureChannel>,
        token: Token,
        format: u16,
        records: &[Record],
        progress: Progress,
    ) -> Result<Self, BrokerError> {
        let kind = match progress {
            Progress::Partition { .. } => RecordKind::Stream,
            Progress::ScanPage { .. } | Progress::Publishes { .. } => RecordKind::Value,
        };
        let body = records::encode(records, format, kind).into();
        let etag = etag_of(Tag(fastrand::i64(..)));
        let response = Response {
            format: Some(format),
            etag: Some(etag),
            max_age: (kind == RecordKind::Stream).then_some(STREAM_MAX_AGE_SECONDS),
            payload: context.outgoing_budget()?.hold(&body).ok_or(BrokerError::MemoryExhausted)?,
            ..Response::new(Code::CONTENT)
        };
        let first_block_bytes = context.endpoint.notification_block_size(token, context.channel);
        let is_block_wise = first_block_bytes < body.len();
        let batched = |record: &Record| BatchedRecord { topic: record.topic.clone(), number: record.number };
        Ok(Self {
            token,
            etag,
            response,
            records: records.iter().map(batched).collect(),
            progress,
            served_bytes: first_block_bytes,
            is_block_wise,
            last_block_token: if is_block_wise { None } else { Some(token) },
            deadline: context.now.instant + BLOCK_REQUEST_TIMEOUT,
        })
    }

    /// Queues the notification if the observer still needs it, and returns whether the whole batch has arrived.
    pub fn poll_arrived(&mut self, context: &mut SessionContext<'_, impl SecureChannel>) -> bool {
        let is_sending = context.endpoint.is_sending(self.token)
            || self.last_block_token.is_some_and(|token| context.endpoint.is_sending(token));
        if self.deadline <= context.now.instant {
            self.deadline = context.now.instant + BLOCK_REQUEST_TIMEOUT;
            if self.last_block_token.is_none() && !is_sending {
                // The endpoint forgets that it has sent this ETag, so the notification is queued again below.
                context.endpoint.mark_behind(self.token);
            }
        }
        if context.endpoint.needs_value(self.token, self.etag) {
            if let Ok(budget) = context.outgoing_budget() {
                let confirmable = true;
                context.endpoint.notify(self.token, self.response.clone(), confirmable, &budget, context.now);
            }
            return false;
        }
        self.last_block_token.is_some() && !is_sending
    }

    /// Responds to a request for a later block, and returns whether it did. A block is served only if all earlier
    /// blocks have been, because the acknowledgement of the last block has to prove that the whole batch has arrived.
    pub fn serve_block(
        &mut self,
        context: &mut SessionContext<'_, impl SecureChannel>,
        reply: Reply,
    ) -> bool {
        let block = reply.block(context.channel);
        if block.offset() > self.served_bytes || block.offset() >= self.response.payload.len() {
            return false;
        }
        self.served_bytes = self.served_bytes.max(block.offset() + block.size());
        self.deadline = context.now.instant + BLOCK_REQUEST_TIMEOUT;
        let response = self.response.clone();
        if reply.has_more(&response, context.channel) {
            context.respond(reply, response);
            return true;
        }
        // The next notification would make the observer give up this body, so it has to wait until the last block
        // has arrived. Only a confirmable message tells when that is.
        if let Some(earlier) = self.last_block_token.replace(reply.token) {
            context.endpoint.withdraw(earlier);
        }
        context.endpoint.respond_confirmably(reply, response, context.now, context.channel);
        true
    }

    /// Takes the batch's messages out of the endpoint, so that none is sent or retransmitted.
    pub fn withdraw(&self, context: &mut SessionContext<'_, impl SecureChannel>) {
        if let Some(token) = self.last_block_token {
            context.endpoint.withdraw(token);
        }
        context.endpoint.withdraw(self.token);
    }
}
