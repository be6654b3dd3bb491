//! Whether a node's credentials and policies are recent enough to hand out what other nodes have committed.
//!
//! A lone broker that has lost the database gets no new values either. A node would, over NATS, and give them to
//! devices that have been revoked meanwhile.

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant},
};

const SHELF_LIFE: Duration = Duration::from_secs(2);

/// Its clones share one state.
#[derive(Clone)]
pub struct Freshness(Arc<Mutex<Instant>>);

impl Freshness {
    pub fn as_of(read: Instant) -> Self {
        Self(Arc::new(Mutex::new(read)))
    }

    /// Every change from before `read` is in force.
    pub fn renew(&self, read: Instant) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = read;
    }

    pub fn holds(&self) -> bool {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).elapsed() < SHELF_LIFE
    }
}
