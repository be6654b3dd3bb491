//! Keeps each kind of log line that peers can cause within a rate.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

/// At most this many lines of one kind are written in each period.
const LINES: u32 = 20;
const PERIOD: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Throttle(HashMap<&'static str, Window>);

struct Window {
    since: Instant,
    written: u32,
    suppressed: u64,
}

impl Throttle {
    /// `Some` if the line is to be written, with how many were left out before it, if any.
    pub fn admit(&mut self, kind: &'static str, now: Instant) -> Option<Option<u64>> {
        let window = self.0.entry(kind).or_insert(Window { since: now, written: 0, suppressed: 0 });
        if now >= window.since + PERIOD {
            (window.since, window.written) = (now, 0);
        }
        if window.written == LINES {
            window.suppressed += 1;
            return None;
        }
        window.written += 1;
        Some(Some(std::mem::take(&mut window.suppressed)).filter(|count| *count > 0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_one_kind_is_cut_short_then_counted_and_hides_no_other_kind() {
        let (mut throttle, now) = (Throttle::default(), Instant::now());
        assert_eq!((0..1000).filter_map(|_| throttle.admit("a", now)).count(), 20);
        assert_eq!(throttle.admit("b", now), Some(None));
        assert_eq!(throttle.admit("a", now + PERIOD), Some(Some(980)));
        assert_eq!(throttle.admit("a", now + PERIOD), Some(None));
    }
}
