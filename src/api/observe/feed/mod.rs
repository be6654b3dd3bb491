//! Observations of feeds. A feed is a topic filter or one partition of a stream.
//!
//! A feed subscription sends one batch of records at a time, and moves on only when the peer has acknowledged that
//! batch. A batch that is lost is read again from the store, so a slow or sleeping observer costs little memory.
//!
//! - `subscriptions` holds the feed subscriptions of one session, and is what the rest of the API calls.
//! - `subscription` is the state machine of one subscription.
//! - `source` is a subscription's position in its feed, and `filter` is that position for a filter.
//! - `batch` delivers one batch, block by block.
//! - `uri` recognises the requests that belong to a subscription.

mod batch;
mod filter;
mod source;
mod subscription;
mod subscriptions;
mod uri;

pub use self::{source::Source, subscription::BatchOptions, subscriptions::FeedSubscriptions};
