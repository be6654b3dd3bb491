//! One batch of records on its way. It has arrived when its last block is acknowledged.

use std::time::{Duration, Instant};

use super::{FeedSubscription, uri_of};
use crate::{
    api::{Resource, SessionContext, etag_of, records},
    broker::{BrokerError, Record, Tag},
    coap::{Code, Request, Response, SecureChannel, Token},
    model::path::TopicPath,
    util::time::Timestamp,
};

/// A batch of which no block is asked for in this time is announced again.
const FETCH_PATIENCE: Duration = Duration::from_secs(100);
/// Of a stream's notifications. A client that registers again when that runs out would read the stream anew.
const LASTING: u32 = 365 * 24 * 3600;

pub struct InFlightBatch {
    response: Response,
    /// Each record's topic and number.
    pub contents: Vec<(TopicPath, i64)>,
    pub progress: Progress,
    /// How many bytes of the body the observer has been given, or will be by the notification.
    served: usize,
    is_split: bool,
    /// Of the message that carries the last block.
    last: Option<Token>,
    pub deadline: Instant,
}

/// What a parcel's arrival means for its source.
#[derive(Clone)]
pub enum Progress {
    /// The partition is read up to this offset.
    Offset(i64),
    /// The pass goes on after this topic, or has ended.
    Page(Option<TopicPath>),
    /// If it is lost, the publishes from this time on are.
    Publishes(Option<Timestamp>),
}

impl FeedSubscription {
    pub(super) fn has_unfetched(&self, uri: u64) -> bool {
        self.uri == uri && self.parcel.as_ref().is_some_and(|parcel| parcel.is_split)
    }
}

impl<L: SecureChannel> SessionContext<'_, L> {
    pub(super) fn pack(
        &mut self,
        follow: &FeedSubscription,
        records: &[Record],
        progress: Progress,
    ) -> Result<InFlightBatch, BrokerError> {
        let in_stream = matches!(progress, Progress::Offset(_));
        let body = records::encode(records, follow.format, in_stream).into();
        let response = Response {
            format: Some(follow.format),
            etag: Some(etag_of(Tag(fastrand::i64(..)))),
            max_age: in_stream.then_some(LASTING),
            payload: self.outgoing()?.hold(&body).ok_or(BrokerError::MemoryExhausted)?,
            ..Response::new(Code::CONTENT)
        };
        let served = self.endpoint.first_block(follow.token, self.link);
        Ok(InFlightBatch {
            response,
            contents: records.iter().map(|record| (record.topic.clone(), record.number)).collect(),
            progress,
            served,
            is_split: served < body.len(),
            last: (served >= body.len()).then_some(follow.token),
            deadline: self.now.instant + FETCH_PATIENCE,
        })
    }

    /// Announces the follower's parcel if it has to be, and hands it over once it has arrived.
    pub(super) fn dispatch(&mut self, follow: &mut FeedSubscription) -> Option<InFlightBatch> {
        let (token, parcel) = (follow.token, follow.parcel.as_mut()?);
        let is_under_way =
            self.endpoint.is_sending(token) || parcel.last.is_some_and(|last| self.endpoint.is_sending(last));
        if parcel.deadline <= self.now.instant {
            parcel.deadline = self.now.instant + FETCH_PATIENCE;
            if parcel.last.is_none() && !is_under_way {
                self.endpoint.fall_behind(token);
            }
        }
        if self.endpoint.lacks(token, parcel.response.etag?) {
            let budget = self.outgoing().ok()?;
            self.endpoint.notify(token, parcel.response.clone(), true, &budget, self.now);
        } else if parcel.last.is_some() && !is_under_way {
            self.endpoint.unpin(&Resource::Feed(follow.id));
            return follow.parcel.take();
        }
        None
    }

    /// Makes sure that no more of the follower's parcel is sent.
    pub(super) fn recall(&mut self, follow: &mut FeedSubscription) {
        if let Some(parcel) = &follow.parcel {
            parcel.last.into_iter().chain([follow.token]).for_each(|token| self.endpoint.withdraw(token));
            self.endpoint.unpin(&Resource::Feed(follow.id));
        }
        follow.lose_parcel();
    }

    /// Answers the request if it is for a later block of a parcel.
    pub(in crate::api) fn continue_parcel(&mut self, request: &Request) -> bool {
        let (uri, block) = (uri_of(request), request.reply.block(self.link));
        let follow = self.feeds.0.iter_mut().find(|follow| follow.has_unfetched(uri));
        let is_next = |parcel: &&mut InFlightBatch| {
            block.offset() <= parcel.served.min(parcel.response.payload.len() - 1)
        };
        let Some(parcel) = follow.and_then(|follow| follow.parcel.as_mut()).filter(is_next) else {
            return false;
        };
        parcel.served = parcel.served.max(block.offset() + block.size());
        parcel.deadline = self.now.instant + FETCH_PATIENCE;
        let (reply, response) = (request.reply, parcel.response.clone());
        if reply.has_more(&response, self.link) {
            self.respond(reply, response);
        } else {
            // The next notification would make the observer give up this body, so it waits until this has arrived.
            parcel.last.replace(reply.token).into_iter().for_each(|earlier| self.endpoint.withdraw(earlier));
            self.endpoint.respond_confirmably(reply, response, self.now, self.link);
        }
        true
    }
}
