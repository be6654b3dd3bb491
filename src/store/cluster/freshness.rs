//! Tells whether a node's credentials and policies are recent enough for it to deliver other nodes' changes to devices.
//!
//! A single broker that has lost the database cannot learn of revocations, but it gets no new values either. A node of
//! a cluster would still get values over NATS, and would deliver them to devices that have been revoked meanwhile.

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant},
};

/// The age at which a node's credentials and policies count as stale. The node then delivers no changes of other nodes
/// until it has read them again.
const MAX_AGE: Duration = Duration::from_secs(2);

/// The time up to which the node has applied all of the operators' changes.
///
/// The change feed calls [`Self::renew`], and the reconciler and the cluster's bus ask [`Self::is_fresh`]. Clones
/// share the time.
#[derive(Clone)]
pub struct Freshness(Arc<Mutex<Instant>>);

impl Freshness {
    pub fn as_of(read_at: Instant) -> Self {
        Self(Arc::new(Mutex::new(read_at)))
    }

    /// Records that every change from before `read_at` is in force.
    pub fn renew(&self, read_at: Instant) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = read_at;
    }

    pub fn is_fresh(&self) -> bool {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).elapsed() < MAX_AGE
    }
}
