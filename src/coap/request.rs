use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    block::Block,
    channel::SecureChannel,
    exchange::RequestKey,
    message::{Code, Options, Token},
    response::Response,
};

/// A new request, to be ended by one call that takes its [`Reply`].
pub struct Request {
    pub reply: Reply,
    pub method: Code,
    pub options: Options,
    pub payload: Bytes,
}

/// What it takes to answer a request.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Reply {
    pub(super) key: RequestKey,
    pub token: Token,
    pub confirmable: bool,
    /// A copy of a GET or a FETCH is simply served again, so its answer is not kept.
    pub(super) remember: bool,
    pub(super) block1: Option<Block>,
    pub block2: Option<Block>,
}

impl Reply {
    /// Whether blocks of `response` follow the one that this request gets.
    pub fn has_more(&self, response: &Response, channel: &impl SecureChannel) -> bool {
        let block = self.block(channel);
        block.offset() + block.size() < response.payload.len()
    }

    /// The block of a body that this request gets.
    pub fn block(&self, channel: &impl SecureChannel) -> Block {
        let largest = Block::first(channel.max_message());
        self.block2.map_or(largest, |block| block.at_most(largest))
    }
}
