//! Limits the rate of each kind of log line that peers can cause.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

/// At most this many lines of one kind are written in each period. The others are counted.
const LINES_PER_PERIOD: u32 = 20;
const PERIOD: Duration = Duration::from_secs(10);

/// A rate limiter for each kind of log line. The caller asks [`Self::admit`] before it writes a line.
#[derive(Default)]
pub struct LogThrottle {
    periods: HashMap<&'static str, Period>,
}

/// The permission to write one line.
#[derive(Debug, PartialEq, Eq)]
pub struct AdmittedLine {
    /// How many lines of its kind were left out before this one, if any were.
    pub suppressed: Option<u64>,
}

/// The current period of one kind of line.
struct Period {
    start: Instant,
    written: u32,
    suppressed: u64,
}

impl LogThrottle {
    /// Returns `None` if the line has to be left out.
    pub fn admit(&mut self, kind: &'static str, now: Instant) -> Option<AdmittedLine> {
        let period = self.periods.entry(kind).or_insert(Period { start: now, written: 0, suppressed: 0 });
        if now >= period.start + PERIOD {
            period.start = now;
            period.written = 0;
        }
        if period.written == LINES_PER_PERIOD {
            period.suppressed += 1;
            return None;
        }
        period.written += 1;
        let suppressed = std::mem::take(&mut period.suppressed);
        Some(AdmittedLine { suppressed: (suppressed > 0).then_some(suppressed) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_one_kind_is_cut_short_then_counted_and_hides_no_other_kind() {
        let mut throttle = LogThrottle::default();
        let now = Instant::now();
        assert_eq!((0..1000).filter_map(|_| throttle.admit("a", now)).count(), 20);
        assert_eq!(throttle.admit("b", now), Some(AdmittedLine { suppressed: None }));
        assert_eq!(throttle.admit("a", now + PERIOD), Some(AdmittedLine { suppressed: Some(980) }));
        assert_eq!(throttle.admit("a", now + PERIOD), Some(AdmittedLine { suppressed: None }));
    }
}
