//! Keeps a long loop from holding up the other tasks of the tokio runtime, such as the group commit.

use std::time::{Duration, Instant};

/// How long a loop runs before it lets other tasks run.
const TIME_SLICE: Duration = Duration::from_micros(200);

/// A loop over many rows or partitions makes one pacer, and calls [`Self::pace`] for each of them.
pub struct Pacer {
    slice_began: Instant,
}

impl Pacer {
    pub fn start() -> Self {
        Self { slice_began: Instant::now() }
    }

    /// Yields to the runtime if the time slice is used up.
    pub async fn pace(&mut self) {
        if self.slice_began.elapsed() >= TIME_SLICE {
            tokio::task::yield_now().await;
            self.slice_began = Instant::now();
        }
    }
}
