//! The monotonic clock and the wall clock, as plain values.
//!
//! The layers without I/O never read a clock. Their callers read both clocks with [`Now::read`] and pass the result
//! in, so that a test can simulate time.

use std::{
    fmt,
    sync::LazyLock,
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

use serde::{Deserialize, Serialize};

/// One reading of both clocks.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// The monotonic clock, for retransmissions, rates and idle times, which must not jump.
    pub instant: Instant,
    /// The wall clock, for lifetimes and certificates, which run on across restarts.
    pub wall: Timestamp,
}

impl Now {
    pub fn read() -> Self {
        Self { instant: Instant::now(), wall: Timestamp::now() }
    }

    /// The instant at which the wall clock is due to show `wall`. A time in the past gives the present instant.
    pub fn instant_of(self, wall: Timestamp) -> Instant {
        self.instant + wall.since(self.wall)
    }
}

/// An [`Instant`] in 8 bytes instead of 16, for the times that every session holds. The value counts nanoseconds
/// from [`ORIGIN`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CompactInstant(i64);

/// The instant of the first conversion in this process. Earlier instants become negative numbers.
static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);

impl From<Instant> for CompactInstant {
    fn from(instant: Instant) -> Self {
        let nanoseconds = |duration: Duration| i64::try_from(duration.as_nanos()).unwrap_or(i64::MAX);
        match instant.checked_duration_since(*ORIGIN) {
            Some(after_origin) => Self(nanoseconds(after_origin)),
            None => Self(-nanoseconds(*ORIGIN - instant)),
        }
    }
}

impl From<CompactInstant> for Instant {
    fn from(CompactInstant(nanoseconds): CompactInstant) -> Self {
        let distance = Duration::from_nanos(nanoseconds.unsigned_abs());
        if nanoseconds < 0 { *ORIGIN - distance } else { *ORIGIN + distance }
    }
}

/// A time on the wall clock, in milliseconds since the Unix epoch. It is displayed in RFC 3339, to the second.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Timestamp(pub i64);

impl Timestamp {
    /// Stands for "does not expire". It is the last second that X.509 and RFC 3339 can express.
    pub const NEVER: Self = Self(253_402_300_799_000);

    pub fn now() -> Self {
        Self(0).after(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default())
    }

    /// Adds `duration`. The result is never later than [`Self::NEVER`].
    pub fn after(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(i64::try_from(duration.as_millis()).unwrap_or(i64::MAX))).min(Self::NEVER)
    }

    pub fn after_seconds(self, seconds: u32) -> Self {
        self.after(Duration::from_secs(seconds.into()))
    }

    /// The time that has passed since `earlier`, or zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(u64::try_from(self.0.saturating_sub(earlier.0)).unwrap_or(0))
    }

    /// Parses an RFC 3339 time in any zone. A fraction of a millisecond is rounded up.
    pub fn parse(text: &str) -> Option<Self> {
        let text = text.to_ascii_uppercase().replacen(' ', "T", 1);
        let (local, zone) = text.split_at_checked(text.rfind(['Z', '+', '-'])?)?;
        let minutes = zone_offset_minutes(zone)?;
        let since = humantime::parse_rfc3339(&format!("{local}Z")).ok()?.duration_since(UNIX_EPOCH).ok()?;
        Some(Self(i64::try_from(since.as_nanos().div_ceil(1_000_000)).ok()? - minutes * 60_000))
    }

    /// Formats the time in RFC 3339, with milliseconds.
    pub fn to_rfc3339_millis(self) -> String {
        humantime::format_rfc3339_millis(UNIX_EPOCH + self.min(Self::NEVER).since(Self(0))).to_string()
    }

    /// The whole seconds since the Unix epoch.
    pub fn seconds(self) -> i64 {
        self.0.div_euclid(1000)
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_rfc3339_seconds(UNIX_EPOCH + (*self).min(Self::NEVER).since(Self(0))).fmt(f)
    }
}

/// Reads the zone of an RFC 3339 time (`Z`, `+hh:mm` or `-hh:mm`) as minutes ahead of UTC.
fn zone_offset_minutes(zone: &str) -> Option<i64> {
    let two_digits = |tens: u8, ones: u8, limit: u32| {
        let number = 10 * char::from(tens).to_digit(10)? + char::from(ones).to_digit(10)?;
        (number < limit).then_some(i64::from(number))
    };
    match *zone.as_bytes() {
        [b'Z'] => Some(0),
        [sign @ (b'+' | b'-'), h1, h2, b':', m1, m2] => {
            let minutes = two_digits(h1, h2, 24)? * 60 + two_digits(m1, m2, 60)?;
            Some(if sign == b'+' { minutes } else { -minutes })
        }
        _ => None,
    }
}

/// The earlier of two optional deadlines.
pub fn earliest(a: Option<Instant>, b: Option<Instant>) -> Option<Instant> {
    match (a, b) {
        (Some(a), Some(b)) => Some(a.min(b)),
        _ => a.or(b),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_read_in_any_zone_and_prints_as_it_is_read() {
        let time = Timestamp(1_700_000_000_250);
        assert_eq!(time.to_rfc3339_millis(), "2023-11-14T22:13:20.250Z");
        for text in
            [&*time.to_rfc3339_millis(), "2023-11-15t00:43:20.25+02:30", "2023-11-14 21:13:20.2491-01:00"]
        {
            assert_eq!(Timestamp::parse(text), Some(time), "{text}");
        }
        for text in
            ["", "2023-11-14", "2023-11-14T22:13:20", "2023-11-14T22:13:20+24:00", "2023-11-14T22:13:2éZ"]
        {
            assert_eq!(Timestamp::parse(text), None, "{text}");
        }
    }
}
