//! Detects duplicates of one peer's messages (RFC 7252 4.5), so that a retransmitted request takes effect only
//! once.

use std::time::{Duration, Instant};

use hashlink::LinkedHashMap;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::message::Token;

/// How long after its first transmission a duplicate of a message can still arrive (RFC 7252 4.8.2).
const EXCHANGE_LIFETIME: Duration = Duration::from_secs(247);
/// How long a confirmable request waits for its response before it gets an empty acknowledgement.
const PIGGYBACK_WINDOW: Duration = Duration::from_secs(1);
/// The most responses that are cached, at about 100 bytes each. One more evicts the oldest.
const MAX_CACHED_RESPONSES: usize = 512;

/// Identifies a request by its message id and a hash of its bytes. The hash tells a duplicate from a new request of
/// a peer that has restarted its ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct RequestKey {
    pub id: u16,
    fingerprint: u64,
}

impl RequestKey {
    pub fn new(id: u16, bytes: &[u8]) -> Self {
        // The hash is FNV-1a. It need not be strong, since a peer can only collide with itself, but it is stored,
        // and so has to stay the same across releases.
        let mix = |hash: u64, byte: &u8| (hash ^ u64::from(*byte)).wrapping_mul(0x0100_0000_01b3);
        Self { id, fingerprint: bytes.iter().fold(0xcbf2_9ce4_8422_2325, mix) }
    }
}

/// The requests that wait for their response, and the responses that were sent lately. The endpoint asks
/// [`Self::duplicate`] about each request before it passes the request to the layer above.
#[derive(Default)]
pub struct Exchanges {
    pending: Vec<DeferredRequest>,
    /// The cached responses by message id, oldest first.
    answered: LinkedHashMap<u16, CachedResponse>,
}

struct DeferredRequest {
    key: RequestKey,
    /// The request's token, or `None` once a later request with Observe has reused it.
    token: Option<Token>,
    /// When to send an empty acknowledgement. It is `None` once that is sent, or if the request needs none.
    acknowledge_at: Option<Instant>,
}

struct CachedResponse {
    key: RequestKey,
    expires: Instant,
    bytes: Box<[u8]>,
}

/// What became of the original of a duplicate request.
pub enum Duplicate<'a> {
    /// The original still waits for its response.
    Deferred { acknowledged: bool },
    /// The original was answered with these bytes, which are to be sent again unless they are empty.
    Answered(&'a [u8]),
}

impl Exchanges {
    /// What became of the earlier request with this key, or `None` if the request is new.
    pub fn duplicate(&self, key: RequestKey) -> Option<Duplicate<'_>> {
        match self.pending.iter().find(|pending| pending.key == key) {
            Some(pending) => Some(Duplicate::Deferred { acknowledged: pending.acknowledge_at.is_none() }),
            None => self
                .answered
                .get(&key.id)
                .filter(|response| response.key == key)
                .map(|a| Duplicate::Answered(&a.bytes)),
        }
    }

    pub fn pending(&self) -> usize {
        self.pending.len()
    }

    pub fn defer(&mut self, key: RequestKey, token: Token, confirmable: bool, now: Instant) {
        if self.pending.iter().all(|pending| pending.key != key) {
            self.pending.push(DeferredRequest {
                key,
                token: Some(token),
                acknowledge_at: confirmable.then(|| now + PIGGYBACK_WINDOW),
            });
        }
    }

    /// Notes that a new request with Observe has taken `token` over from the deferred requests that had it.
    pub fn supersede(&mut self, token: Token) {
        for pending in &mut self.pending {
            if pending.token == Some(token) {
                pending.token = None;
            }
        }
    }

    pub fn is_superseded(&self, key: RequestKey) -> bool {
        self.pending.iter().any(|pending| pending.key == key && pending.token.is_none())
    }

    /// Ends a request's deferral, and tells whether it was acknowledged in the meantime.
    pub fn end_deferral(&mut self, key: RequestKey) -> bool {
        let index = self.pending.iter().position(|pending| pending.key == key);
        index.is_some_and(|index| self.pending.remove(index).acknowledge_at.is_none())
    }

    pub fn remember(&mut self, key: RequestKey, bytes: &[u8], now: Instant) {
        self.answered
            .insert(key.id, CachedResponse { key, expires: now + EXCHANGE_LIFETIME, bytes: bytes.into() });
        if self.answered.len() > MAX_CACHED_RESPONSES {
            self.answered.pop_front();
        }
    }

    /// Drops expired responses, and calls `acknowledge` with the id of each request that has waited too long.
    pub fn on_timeout(&mut self, now: Instant, mut acknowledge: impl FnMut(u16)) {
        while self.answered.front().is_some_and(|(_, response)| response.expires <= now) {
            self.answered.pop_front();
        }
        for pending in &mut self.pending {
            if pending.acknowledge_at.take_if(|at| *at <= now).is_some() {
                acknowledge(pending.key.id);
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let acknowledge = self.pending.iter().find_map(|pending| pending.acknowledge_at);
        crate::util::time::earliest(acknowledge, self.answered.front().map(|(_, response)| response.expires))
    }

    pub fn is_empty(&self) -> bool {
        self.pending.is_empty() && self.answered.is_empty()
    }

    pub fn save(self) -> Vec<(RequestKey, ByteBuf)> {
        self.answered
            .into_iter()
            .map(|(_, response)| (response.key, response.bytes.into_vec().into()))
            .collect()
    }
}

#[cfg(test)]
mod released_format;
