//! How much one step of a long deletion may do.

use std::time::Duration;

/// The most rows and the most bytes of a step at full size.
const MAX_ROWS: i64 = 5000;
const MAX_BYTES: i64 = 16 << 20;
/// A step that takes longer than this halves the next one. One that takes less than a quarter of this time doubles the
/// next one.
const SLOW: Duration = Duration::from_secs(1);
/// How often a step can be halved. The smallest has 19 rows, so a deletion goes on however slow the database is.
const MAX_HALVINGS: u32 = 8;

/// The size of a deletion's next step. It begins at full size, and follows the time that the steps take.
#[derive(Clone, Copy, Default)]
pub struct StepSize {
    halvings: u32,
}

impl StepSize {
    pub fn rows(self) -> i64 {
        MAX_ROWS >> self.halvings
    }

    /// A step ends with the row that reaches this many bytes.
    pub fn bytes(self) -> i64 {
        MAX_BYTES >> self.halvings
    }

    /// Takes note of how long a step took, whether or not it succeeded.
    pub fn adapt(&mut self, elapsed: Duration) {
        if elapsed > SLOW {
            self.halvings = (self.halvings + 1).min(MAX_HALVINGS);
        } else if elapsed < SLOW / 4 {
            self.halvings = self.halvings.saturating_sub(1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slow_steps_shrink_but_never_to_nothing_and_quick_ones_grow_back() {
        let mut size = StepSize::default();
        size.adapt(2 * SLOW);
        assert_eq!((size.rows(), size.bytes()), (2500, 8 << 20));
        size.adapt(SLOW / 2);
        assert_eq!(size.rows(), 2500);
        for _ in 0..100 {
            size.adapt(2 * SLOW);
        }
        assert_eq!(size.rows(), 19);
        for _ in 0..100 {
            size.adapt(Duration::ZERO);
        }
        assert_eq!((size.rows(), size.bytes()), (MAX_ROWS, MAX_BYTES));
    }
}
