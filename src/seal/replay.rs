//! What a reader has accepted on one topic.

use serde::{Deserialize, Serialize};

use super::error::SealError;

/// The most sender ids of one publisher on one topic. Forgetting one would let its values be replayed.
const MAX_SENDERS: usize = 1024;

/// Which objects a reader accepts a second time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Repeat {
    /// None, and none older than its sender's newest: for a subscription.
    Never,
    /// Also the last one that was accepted for the topic: for reading the current value.
    Last,
    /// Any, and nothing is remembered: for going through values that were recorded.
    Any,
}

/// One sender's place. A topic holds only its last value, so an older object is never a late one worth having.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SenderPosition {
    #[serde(with = "serde_bytes")]
    pub sender: Vec<u8>,
    pub epoch: u64,
    pub sequence: u64,
}

/// Each sender's newest object. The one accepted last is at the end.
#[derive(Default, Serialize, Deserialize)]
pub struct ReplayHistory(Vec<SenderPosition>);

impl ReplayHistory {
    /// Tells whether the window has changed.
    pub fn accept(&mut self, position: SenderPosition, repeat: Repeat) -> Result<bool, SealError> {
        if repeat == Repeat::Any || (repeat == Repeat::Last && self.0.last() == Some(&position)) {
            return Ok(false);
        }
        let is_replay = self.0.iter().any(|seen| {
            seen.sender == position.sender
                && (seen.epoch, seen.sequence) >= (position.epoch, position.sequence)
        });
        if is_replay {
            return Err(SealError::Replay);
        }
        self.0.retain(|seen| seen.sender != position.sender);
        // The first two bytes of a sender id name the publisher.
        let of_same_publisher = self.0.iter().filter(|seen| seen.sender.get(..2) == position.sender.get(..2));
        if of_same_publisher.count() >= MAX_SENDERS {
            return Err(SealError::Refused(format!(
                "its publisher has used over {MAX_SENDERS} sender ids here; the owner can remove it and add it again"
            )));
        }
        self.0.push(position);
        Ok(true)
    }
}
