//! A whole response, before it is cut into blocks and put into a message.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    block::Block,
    message::{Code, Kind, Message, Options, Token},
};

/// A diagnostic payload is cut to this many bytes, so that an error never needs a second block.
const MAX_DIAGNOSTIC: usize = 200;

/// What a resource answers, with its whole body. The endpoint adds the token, the message id and the block options.
/// Responses are saved with a session, so the field names are part of the stored format.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Response {
    pub code: Code,
    pub format: Option<u16>,
    pub etag: Option<Token>,
    pub max_age: Option<u32>,
    pub size1: Option<u32>,
    pub location: Vec<Vec<u8>>,
    pub payload: Bytes,
}

impl Response {
    pub fn new(code: Code) -> Self {
        Self {
            code,
            format: None,
            etag: None,
            max_age: None,
            size1: None,
            location: vec![],
            payload: Bytes::new(),
        }
    }

    /// An error response whose payload is a diagnostic for people to read (RFC 7252 5.5.2).
    pub fn error(code: Code, diagnostic: impl Into<String>) -> Self {
        let mut diagnostic = diagnostic.into();
        diagnostic.truncate(diagnostic.floor_char_boundary(MAX_DIAGNOSTIC));
        Self { payload: diagnostic.into(), ..Self::new(code) }
    }

    /// Builds the message that carries the `requested` block within `max_message` bytes. The caller sets its type
    /// and id.
    pub(super) fn message(&self, token: Token, requested: Option<Block>, max_message: usize) -> Message {
        let mut options = Options {
            format: self.format,
            etags: self.etag.into_iter().collect(),
            max_age: self.max_age,
            size1: self.size1,
            ..Options::default()
        };
        // The Location-Path options, and the payload of a success other than 2.05 Content, are left out if they would
        // make the message too large for the peer. Otherwise the peer would never learn the outcome.
        let head = self.location.iter().map(|segment| segment.len() + 2).sum::<usize>() + 24;
        if head <= max_message {
            options.location.clone_from(&self.location);
        }
        let mut payload = self.payload.clone();
        if self.code != Code::CONTENT && self.code.is_success() && head + payload.len() + 8 > max_message {
            payload = Bytes::new();
            options.format = None;
        }
        let largest = Block::first(max_message);
        if self.code == Code::CONTENT && (requested.is_some() || payload.len() > largest.size()) {
            let block = requested.map_or(largest, |requested| requested.at_most(largest));
            if block.number > 0 && block.offset() >= payload.len() {
                let error = Self::error(Code::BAD_OPTION, "Block2 lies past the end of the body");
                return error.message(token, None, max_message);
            }
            let end = payload.len().min(block.offset() + block.size());
            options.block2 = Some(Block { more: end < payload.len(), ..block });
            options.size2 = (block.number == 0).then_some(payload.len() as u32);
            payload = payload.slice(block.offset()..end);
        }
        Message { kind: Kind::NonConfirmable, code: self.code, id: 0, token, options, payload }
    }
}
