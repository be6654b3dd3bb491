//! The two clocks, as values that the I/O-free layers take as arguments.

use std::{
    fmt,
    sync::LazyLock,
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

use serde::{Deserialize, Serialize};

/// One reading of both clocks.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// For retransmissions, rates and idle times, which must not jump.
    pub instant: Instant,
    /// For lifetimes and certificates, which run on across restarts.
    pub wall: Timestamp,
}

impl Now {
    pub fn read() -> Self {
        Self { instant: Instant::now(), wall: Timestamp::now() }
    }

    /// The point on the monotonic clock at which the wall clock is due to show `wall`.
    pub fn instant_of(self, wall: Timestamp) -> Instant {
        self.instant + wall.since(self.wall)
    }
}

/// An [`Instant`] in half the room, for what each session holds: nanoseconds from [`ORIGIN`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(i64);

static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);

impl From<Instant> for Moment {
    fn from(instant: Instant) -> Self {
        let nanoseconds = |duration: Duration| i64::try_from(duration.as_nanos()).unwrap_or(i64::MAX);
        Self(
            instant
                .checked_duration_since(*ORIGIN)
                .map_or_else(|| -nanoseconds(*ORIGIN - instant), nanoseconds),
        )
    }
}

impl From<Moment> for Instant {
    fn from(Moment(nanoseconds): Moment) -> Self {
        let distance = Duration::from_nanos(nanoseconds.unsigned_abs());
        if nanoseconds < 0 { *ORIGIN - distance } else { *ORIGIN + distance }
    }
}

/// Milliseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Timestamp(pub i64);

impl Timestamp {
    /// The last second that X.509 and RFC 3339 can express.
    pub const NEVER: Self = Self(253_402_300_799_000);

    pub fn now() -> Self {
        Self(0).after(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default())
    }

    pub fn after(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(i64::try_from(duration.as_millis()).unwrap_or(i64::MAX))).min(Self::NEVER)
    }

    pub fn after_seconds(self, seconds: u32) -> Self {
        self.after(Duration::from_secs(seconds.into()))
    }

    /// Zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(u64::try_from(self.0.saturating_sub(earlier.0)).unwrap_or(0))
    }

    pub fn seconds(self) -> i64 {
        self.0.div_euclid(1000)
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_rfc3339_seconds(UNIX_EPOCH + (*self).min(Self::NEVER).since(Self(0))).fmt(f)
    }
}

/// The earlier of two optional deadlines.
pub fn earliest(a: Option<Instant>, b: Option<Instant>) -> Option<Instant> {
    a.into_iter().chain(b).min()
}
