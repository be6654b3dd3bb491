//! A rate limit that keeps one instant for each party (the generic cell rate algorithm).

use std::time::{Duration, Instant};

const NANOS_PER_SECOND: u64 = 1_000_000_000;
/// A party may use up this much time's worth of its rate at once.
const BURST: Duration = Duration::from_secs(1);

/// The time up to which a party has spent its rate. In the past, it is the same as none.
#[derive(Clone, Copy)]
pub struct RateLimiter(pub Instant);

impl RateLimiter {
    /// The state after one more event at `rate` a second, or the whole seconds to wait for it. 0 is no limit.
    pub fn next(previous: Option<Self>, rate: u64, now: Instant) -> Result<Self, u32> {
        let Some(cost) = NANOS_PER_SECOND.checked_div(rate) else { return Ok(Self(now)) };
        let until = previous.map_or(now, |spent| spent.0.max(now)) + Duration::from_nanos(cost);
        match (until - now).checked_sub(BURST) {
            Some(wait) if !wait.is_zero() => Err(wait.as_secs_f64().ceil() as u32),
            _ => Ok(Self(until)),
        }
    }

    /// Adds events that have passed unasked, and tells how long the next one has to wait for them.
    pub fn overdraw(&mut self, events: u32, rate: u64, now: Instant) -> Duration {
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
