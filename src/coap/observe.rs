//! The state of one observation (RFC 7641), and the rules for its Observe numbers and confirmable notifications.

use std::num::NonZeroU32;

use serde::{Deserialize, Serialize};

use super::{block::Block, message::Token};

/// The most observations of one peer. With this many, `Endpoint::can_observe` refuses a new token.
pub const MAX_OBSERVATIONS: usize = 1024;
/// At least one in this many notifications is confirmable, so that an observer that has gone is noticed.
const CONFIRM_EVERY: u8 = 16;
/// A notification is confirmable if the last confirmable one was sent this many seconds ago (RFC 7641 4.5).
pub const CONFIRM_AFTER_SECONDS: u32 = 24 * 3600;
/// Observe numbers have 24 bits, and wrap around.
pub const SEQUENCE_MASK: u32 = (1 << 24) - 1;

/// Whether Observe number `new` is fresher than `old` (RFC 7641 3.4).
pub fn is_newer(new: u32, old: u32) -> bool {
    (1..1 << 23).contains(&(new.wrapping_sub(old) & SEQUENCE_MASK))
}

/// Finds the observation with `token` in `observations`, which have to be sorted by token. If there is none, the error
/// is the index at which to insert it.
pub fn index_of<R>(observations: &[Observation<R>], token: Token) -> Result<usize, usize> {
    observations.binary_search_by_key(&token, |observation| observation.token)
}

/// One peer's observation of one resource. It is saved with its session, so the field names are part of the stored
/// format.
#[derive(Serialize, Deserialize)]
pub struct Observation<R> {
    pub token: Token,
    pub resource: R,
    /// The block size that the peer asked for.
    pub block: Option<Block>,
    /// The ETag of the newest value that was sent or is waiting.
    pub latest: Option<Token>,
    /// The content format of the values sent so far. No later value may have another (RFC 7641 4.2).
    #[serde(default)]
    pub format: Option<u16>,
    /// How many non-confirmable notifications may still be sent before the next one has to be confirmable.
    pub credit: u8,
    /// When `credit` was last renewed, by the registration or by a confirmable notification, in seconds since the Unix
    /// epoch.
    pub credited: i64,
    /// The topic's `observer-check` interval in seconds, which replaces [`CONFIRM_AFTER_SECONDS`]. An observation that
    /// has one ends when its peer stops answering.
    #[serde(skip)]
    pub observer_check: Option<NonZeroU32>,
    /// The final response is queued, so the observation takes no more values.
    #[serde(skip)]
    pub ending: bool,
    /// A value was dropped on its way, so the observer is sent the current one as soon as it can take it.
    #[serde(skip)]
    pub behind: bool,
}

impl<R> Observation<R> {
    pub fn renew_credit(&mut self, seconds: i64) {
        self.credit = CONFIRM_EVERY - 1;
        self.credited = seconds;
    }

    /// Decides whether the next notification is confirmable, and counts it. If `is_requested` is true, it always is.
    /// `seconds` is the current time since the Unix epoch.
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
