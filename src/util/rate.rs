//! A rate limit whose whole state is one instant (the generic cell rate algorithm).
//!
//! At a rate of N events a second, each event moves the instant 1/N of a second ahead. An event is refused if it
//! would move the instant more than [`BURST`] past the present.

use std::time::{Duration, Instant};

const NANOS_PER_SECOND: u64 = 1_000_000_000;
/// The size of the largest burst, as a time: after being idle, a device or tenant may have at once as many events as
/// its rate allows in this time.
const BURST: Duration = Duration::from_secs(1);

/// The state of one rate limit: the instant at which the events so far would have ended if they had come exactly at the
/// allowed rate (the algorithm's theoretical arrival time). The caller keeps one for each thing that it limits, and can
/// drop one whose instant has passed, since that is the same as having none.
#[derive(Clone, Copy)]
pub struct RateLimiter(pub Instant);

impl RateLimiter {
    /// Returns the state after one more event at `rate` events a second. The caller stores that state if it lets
    /// the event through. The error is the number of whole seconds to wait. A rate of 0 means no limit.
    pub fn next(previous: Option<Self>, rate: u64, now: Instant) -> Result<Self, u32> {
        let Some(cost) = NANOS_PER_SECOND.checked_div(rate) else { return Ok(Self(now)) };
        let until = previous.map_or(now, |spent| spent.0.max(now)) + Duration::from_nanos(cost);
        match (until - now).checked_sub(BURST) {
            Some(wait) if !wait.is_zero() => Err(wait.as_secs_f64().ceil() as u32),
            _ => Ok(Self(until)),
        }
    }

    /// Counts `events` that were let through without a check, such as the further records of a batch. Returns how long
    /// the sender has to be throttled to get back within its rate.
    pub fn charge_unchecked(&mut self, events: u32, rate: u64, now: Instant) -> Duration {
        self.0 += Duration::from_nanos(NANOS_PER_SECOND.checked_div(rate).unwrap_or(0)) * events;
        self.0.saturating_duration_since(now + BURST)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_seconds_worth_passes_at_once_and_then_the_rate_holds() {
        let start = Instant::now();
        for rate in [1, 3, 100] {
            let mut spent = None;
            let mut passed = vec![];
            for tick in (0..=5000).flat_map(|ms| [ms; 200]) {
                match RateLimiter::next(spent, rate, start + Duration::from_millis(tick)) {
                    Ok(next) => {
                        spent = Some(next);
                        passed.push(tick);
                    }
                    Err(wait) => assert_eq!(wait, 1),
                }
            }
            assert_eq!(passed.iter().filter(|tick| **tick == 0).count() as u64, rate);
            assert_eq!(passed.len() as u64, 6 * rate);
        }
    }
}
