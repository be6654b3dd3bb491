//! One peer's observations (RFC 7641).

use std::num::NonZeroU32;

use serde::{Deserialize, Serialize};

use super::{block::Block, message::Token};

/// The most observations of one peer.
pub const MAX_OBSERVATIONS: usize = 1024;
/// Every so many notifications, one is confirmable.
const CONFIRM_EVERY: u8 = 16;
/// A notification is confirmable if the last confirmed one is this many seconds old (RFC 7641 4.5).
pub const CONFIRM_AFTER_SECONDS: u32 = 24 * 3600;
pub const SEQUENCE_MASK: u32 = (1 << 24) - 1;

/// Whether Observe number `new` is fresher than `old` (RFC 7641 3.4).
pub fn is_newer(new: u32, old: u32) -> bool {
    (1..1 << 23).contains(&(new.wrapping_sub(old) & SEQUENCE_MASK))
}

#[derive(Serialize, Deserialize)]
pub struct Observation<R> {
    pub token: Token,
    pub resource: R,
    /// The block size that the peer asked for.
    pub block: Option<Block>,
    /// The ETag of the newest value that was sent or is waiting.
    pub latest: Option<Token>,
    /// That of its first value. No later one may have another (RFC 7641 4.2).
    #[serde(default)]
    pub format: Option<u16>,
    /// How many non-confirmable notifications may still follow.
    pub credit: u8,
    /// When the credit was given, in seconds of the wall clock.
    pub credited: i64,
    /// In place of [`CONFIRM_AFTER_SECONDS`]. With one, the observation does not outlast its peer's silence.
    #[serde(skip)]
    pub observer_check: Option<NonZeroU32>,
    /// Its final response is waiting, so it takes no more values.
    #[serde(skip)]
    pub ending: bool,
    /// A value was dropped on its way, so it is owed whichever is current when it can take one again.
    #[serde(skip)]
    pub behind: bool,
}

impl<R> Observation<R> {
    pub fn renew_credit(&mut self, seconds: i64) {
        self.credit = CONFIRM_EVERY - 1;
        self.credited = seconds;
    }

    /// Whether the next notification is confirmable, given whether its publisher asked for that.
    pub fn next_is_confirmable(&mut self, is_requested: bool, seconds: i64) -> bool {
        let observer_check = self.observer_check.map_or(CONFIRM_AFTER_SECONDS, NonZeroU32::get);
        let confirmable =
            is_requested || self.credit == 0 || seconds - self.credited >= observer_check.into();
        if confirmable {
            self.renew_credit(seconds);
        } else {
            self.credit -= 1;
        }
        confirmable
    }
}
