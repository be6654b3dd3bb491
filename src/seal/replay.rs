//! Detects replays on one topic, by remembering the newest payload that a reader has accepted from each sender.

use serde::{Deserialize, Serialize};

use super::error::SealError;

/// The most sender ids of one publisher on one topic. A payload under a further id is refused, because forgetting
/// an id would let its values be replayed.
const MAX_SENDERS: usize = 1024;

/// Which sealed payloads a reader accepts a second time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Repeat {
    /// Accept no payload twice, and none that is older than its sender's newest. Use this for a subscription.
    Never,
    /// Like `Never`, but accept the topic's last accepted payload again. Use this for reading the current value.
    Last,
    /// Accept any payload, and remember nothing. Use this for going through recorded values.
    Any,
}

/// A payload's place in the order of its sender's payloads, which is by epoch and then by sequence number. A topic
/// holds only its last value, so a payload with an earlier position is refused even if it is merely late.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SenderPosition {
    #[serde(with = "serde_bytes")]
    pub sender: Vec<u8>,
    pub epoch: u64,
    pub sequence: u64,
}

/// The position of each sender's newest payload, with the one that was accepted last at the end. This is the
/// content of a topic's `seen-` file.
#[derive(Default, Serialize, Deserialize)]
pub struct ReplayHistory(Vec<SenderPosition>);

impl ReplayHistory {
    /// Refuses a replay, and otherwise records `position`. Returns whether the history has changed and has to be
    /// saved.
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
