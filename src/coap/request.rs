//! A request as the endpoint hands it to the layer above, and the handle with which that layer responds.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    block::Block,
    channel::SecureChannel,
    exchange::RequestKey,
    message::{Code, Options, Token},
    response::Response,
};

/// A request that is neither a duplicate nor malformed. Its handler ends it by passing `reply` to exactly one
/// method of the endpoint that responds, such as `respond` or `observe`. It may call `defer` first.
pub struct Request {
    pub reply: Reply,
    pub method: Code,
    pub options: Options,
    pub payload: Bytes,
}

/// All that the endpoint needs in order to respond to a request. It can be kept while the request waits for the
/// store.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Reply {
    pub(super) key: RequestKey,
    pub token: Token,
    pub confirmable: bool,
    /// Whether the response is cached for duplicates. This is false for a GET or a FETCH, whose duplicate is simply
    /// served again.
    pub(super) remember: bool,
    pub(super) block1: Option<Block>,
    pub block2: Option<Block>,
}

impl Reply {
    /// Whether `response` has further blocks after the one that this request gets.
    pub fn has_more(&self, response: &Response, channel: &impl SecureChannel) -> bool {
        let block = self.block(channel);
        block.offset() + block.size() < response.payload.len()
    }

    /// The block that this request gets: the one that it asks for or else the first, no larger than the channel
    /// allows.
    pub fn block(&self, channel: &impl SecureChannel) -> Block {
        let largest = Block::first(channel.max_message());
        self.block2.map_or(largest, |block| block.at_most(largest))
    }
}
