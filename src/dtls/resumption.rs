//! The bounded cache of sessions that a device may resume by their id.

use std::sync::Arc;

use hashlink::LinkedHashMap;

use crate::identity::{Credential, Secret};

/// How long after its full handshake a session can be resumed. OpenSSL enforces it.
pub const LIFETIME_SECONDS: u32 = 7 * 24 * 3600;

#[derive(Clone)]
pub struct Resumable {
    /// OpenSSL's session in DER, which holds the master secret.
    pub state: Secret,
    /// What the full handshake proved. It is checked again at each resumption.
    pub credential: Arc<Credential>,
}

/// Drops the least recently used entry when full.
pub struct ResumptionCache {
    entries: LinkedHashMap<[u8; 32], Resumable>,
    capacity: usize,
}

impl ResumptionCache {
    pub fn new(capacity: usize) -> Self {
        Self { entries: LinkedHashMap::new(), capacity }
    }

    pub fn get(&mut self, id: &[u8]) -> Option<Resumable> {
        self.entries.to_back(<&[u8; 32]>::try_from(id).ok()?).cloned()
    }

    pub fn insert(&mut self, id: [u8; 32], entry: Resumable) {
        self.entries.insert(id, entry);
        if self.entries.len() > self.capacity {
            self.entries.pop_front();
        }
    }
}
