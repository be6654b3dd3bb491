//! A call is a request that the broker makes to a device, such as a command or the fetch of a resource. This file
//! splits its payload into blocks, and joins the blocks of its response (RFC 7959).

use bytes::Bytes;

use super::{
    block::Block,
    message::{Code, Kind, Message, Options, Token},
};
use crate::util::budget::Lease;

/// The block-wise state of one GET or PUT. It is given to `Endpoint::call`, which then alternates between
/// [`Self::message`] and [`Self::on_response`], and takes care of message ids and retransmission.
pub struct Call {
    method: Code,
    token: Token,
    options: Options,
    payload: Bytes,
    /// The current block of the payload, if the payload needs several.
    sending: Option<Block>,
    fetching: Option<Fetching>,
    /// The limit on the response's body. Only a GET has one.
    body_limit: Option<BodyLimit>,
}

/// The largest response body that a GET accepts, and the lease that grows with that body.
struct BodyLimit {
    max_bytes: usize,
    lease: Lease,
}

/// A response of which some blocks have arrived.
struct Fetching {
    /// The message with the first block, whose code and options count for the whole response.
    first: Message,
    body: Vec<u8>,
    next: Block,
}

/// Why a call ended without a response. In the messages, "it" is the device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CallError {
    #[error("it did not answer")]
    Timeout,
    #[error("it rejected the request")]
    Reset,
    #[error("its blocks did not fit together")]
    InconsistentBlocks,
    #[error("its answer was too large")]
    TooLarge,
}

impl Call {
    pub fn put(options: Options, payload: Bytes) -> Self {
        Self {
            method: Code::PUT,
            token: Token::fresh(),
            options,
            payload,
            sending: None,
            fetching: None,
            body_limit: None,
        }
    }

    /// A GET whose response body may have at most `limit` bytes. `lease` grows by the size of each block.
    pub fn get(options: Options, token: Token, limit: usize, lease: Lease) -> Self {
        let body_limit = Some(BodyLimit { max_bytes: limit, lease });
        Self { method: Code::GET, token, body_limit, ..Self::put(options, Bytes::new()) }
    }

    /// Builds the next message to send. The caller gives it its id.
    pub(super) fn message(&mut self, max_message: usize) -> Message {
        let mut options = self.options.clone();
        let mut token = self.token;
        let mut payload = self.payload.clone();
        let head: usize = options.path.iter().chain(&options.query).map(|part| part.len() + 2).sum();
        let largest = Block::first(max_message.saturating_sub(head));
        if let Some(Fetching { next, .. }) = &self.fetching {
            // The requests for later blocks have no Observe option, and use new tokens. If they reused the first token,
            // the peer would take them as a cancellation of the observation.
            options.observe = None;
            options.block2 = Some(*next);
            token = Token::fresh();
        } else if let Some(block) = self.sending.or((payload.len() > largest.size()).then_some(largest)) {
            let end = payload.len().min(block.offset() + block.size());
            self.sending = Some(Block { more: end < payload.len(), ..block });
            options.block1 = self.sending;
            options.size1 = (block.number == 0).then_some(payload.len() as u32);
            payload = payload.slice(block.offset()..end);
            token = Token::fresh();
        }
        Message { kind: Kind::Confirmable, code: self.method, id: 0, token, options, payload }
    }

    /// Takes the response to the last message. Returns the whole response, or `None` if another message has to be
    /// sent.
    pub(super) fn on_response(&mut self, response: Message) -> Result<Option<Message>, CallError> {
        if self.method == Code::GET { self.on_get_response(response) } else { self.on_put_response(response) }
    }

    fn on_put_response(&mut self, response: Message) -> Result<Option<Message>, CallError> {
        let preferred = response.options.block1.filter(|block| block.is_valid());
        let size = self.sending.map_or(self.payload.len(), Block::size);
        self.sending = Some(match (response.code, self.sending, preferred) {
            (Code::TOO_LARGE, _, Some(preferred)) if preferred.size() < size => {
                Block { number: 0, ..preferred }
            }
            (code, Some(sent), _) if code.is_success() && sent.more => {
                Block { number: sent.number + 1, ..sent }.at_most(preferred.unwrap_or(sent))
            }
            // Neither 2.31 after the last block nor 4.08 tells whether the peer accepted the payload.
            (Code::CONTINUE, ..) | (Code::INCOMPLETE, Some(_), _) => {
                return Err(CallError::InconsistentBlocks);
            }
            _ => return Ok(Some(response)),
        });
        Ok(None)
    }

    fn on_get_response(&mut self, response: Message) -> Result<Option<Message>, CallError> {
        let Some(limit) = self.body_limit.as_mut().filter(|_| response.code == Code::CONTENT) else {
            return Ok(Some(response));
        };
        let (first, mut body) = match self.fetching.take() {
            Some(Fetching { first, body, .. }) => (first, body),
            None => (response.clone(), vec![]),
        };
        let block = response.options.block2.unwrap_or(Block::from_value(0));
        let size = response.payload.len();
        let fits = block.is_valid() && block.offset() == body.len() && (!block.more || size == block.size());
        if !fits || response.options.etags != first.options.etags {
            return Err(CallError::InconsistentBlocks);
        }
        if body.len() + size > limit.max_bytes || !limit.lease.grow(size) {
            return Err(CallError::TooLarge);
        }
        body.extend_from_slice(&response.payload);
        if !block.more {
            body.shrink_to_fit();
            return Ok(Some(Message { payload: body.into(), ..first }));
        }
        self.fetching =
            Some(Fetching { first, body, next: Block { number: block.number + 1, more: false, ..block } });
        Ok(None)
    }
}
