//! The buffer of what waits to be sent to the NATS server.

use std::{
    collections::HashMap,
    io::Write,
    sync::{
        Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use tokio::sync::Notify;

use crate::{
    model::identity::TenantId,
    util::{budget::is_within_fair_share, random},
};

/// The most bytes of [`TrafficClass::Changes`] that wait to be sent. Each tenant gets a fair share of this limit.
const MAX_CHANGE_BYTES: usize = 64 << 20;
/// Relayed datagrams are dropped while the outbox holds this many bytes, not counting [`TrafficClass::Changes`].
const MAX_OTHER_BYTES: usize = 8 << 20;
/// A buffer that has grown past this is shrunk again once it is sent.
const MAX_IDLE_CAPACITY: usize = 1 << 20;
/// What the atomic connection id holds while there is no connection. No real id has this value.
const NO_CONNECTION: u64 = 0;

/// A random number that tells one connection from all others, those of other nodes included.
pub type ConnectionId = u64;

/// The encoded operations that wait for the client's task to write them.
///
/// Any thread may add operations and then call [`flush`](Self::flush), and none of that waits for the network.
/// Without a connection the outbox takes no message or subscription, and what it holds is dropped when a
/// connection ends.
#[derive(Default)]
pub struct NatsOutbox {
    /// The current [`ConnectionId`]. It can be read without the lock, but changes only under it.
    connection: AtomicU64,
    state: Mutex<OutboxState>,
    flushed: Notify,
}

#[derive(Default)]
struct OutboxState {
    pending: Vec<u8>,
    /// How many of the pending bytes are changes, in all and for each tenant.
    change_bytes: usize,
    change_bytes_by_tenant: HashMap<TenantId, usize>,
    /// The largest message that the server takes. It is 0 without a connection, so that no message fits.
    max_payload: usize,
    /// Whether the server has refused a message or a subscription on this connection.
    is_restricted: bool,
}

/// The kind of a message, which decides what limit it counts against.
#[derive(Clone, Copy)]
pub enum TrafficClass {
    /// Datagrams that are relayed between nodes. Anyone on the network can cause them, so they have a limit apart from
    /// that of the tenants' changes. The node's own `SUB` and `UNSUB` lines count towards it too.
    Datagrams,
    Changes(TenantId),
}

impl OutboxState {
    fn has_room(&self, class: TrafficClass) -> bool {
        match class {
            TrafficClass::Datagrams => self.pending.len() - self.change_bytes < MAX_OTHER_BYTES,
            TrafficClass::Changes(tenant) => {
                let held = self.change_bytes_by_tenant.get(&tenant).copied().unwrap_or(0);
                is_within_fair_share(held + 1, MAX_CHANGE_BYTES.saturating_sub(self.change_bytes))
            }
        }
    }
}

impl NatsOutbox {
    pub fn connection(&self) -> Option<ConnectionId> {
        Some(self.connection.load(Relaxed)).filter(|connection| *connection != NO_CONNECTION)
    }

    /// Whether there is a connection on which the server has refused nothing.
    pub fn is_healthy(&self) -> bool {
        self.connection().is_some() && !self.lock().is_restricted
    }

    pub fn has_room(&self, class: TrafficClass) -> bool {
        self.lock().has_room(class)
    }

    /// Adds a message. Returns `false` if it is dropped, because it is too large or its class has no room.
    pub fn publish(&self, subject: &str, payload: &[u8], class: TrafficClass) -> bool {
        let mut state = self.lock();
        if payload.len() > state.max_payload || !state.has_room(class) {
            return false;
        }
        let start = state.pending.len();
        // Writing to a `Vec` cannot fail.
        let _ = write!(state.pending, "PUB {subject} {}\r\n", payload.len());
        state.pending.extend_from_slice(payload);
        state.pending.extend_from_slice(b"\r\n");
        if let TrafficClass::Changes(tenant) = class {
            let added = state.pending.len() - start;
            state.change_bytes += added;
            *state.change_bytes_by_tenant.entry(tenant).or_default() += added;
        }
        true
    }

    /// Adds a subscription, unless `connection` has ended.
    ///
    /// All subscriptions of a connection are in one queue group, named after its id, so that a message which matches
    /// several of them arrives only once.
    pub fn subscribe(&self, connection: ConnectionId, subject: &str, subscription_id: &str) {
        let mut state = self.lock();
        if self.connection() == Some(connection) {
            let _ = write!(state.pending, "SUB {subject} {connection:x} {subscription_id}\r\n");
        }
    }

    /// Ends a subscription, unless `connection` has ended.
    pub fn unsubscribe(&self, connection: ConnectionId, subscription_id: &str) {
        let mut state = self.lock();
        if self.connection() == Some(connection) {
            let _ = write!(state.pending, "UNSUB {subscription_id}\r\n");
        }
    }

    /// Wakes the client's task to send what has been added.
    pub fn flush(&self) {
        if !self.lock().pending.is_empty() {
            self.flushed.notify_one();
        }
    }

    /// Starts afresh for a new connection, and returns its id.
    pub(super) fn open(&self, max_payload: usize) -> ConnectionId {
        // The lowest bit is set so that the id is never `NO_CONNECTION`.
        let connection = u64::from_be_bytes(random::bytes()) | 1;
        let mut state = self.lock();
        *state = OutboxState { max_payload, ..OutboxState::default() };
        self.connection.store(connection, Relaxed);
        connection
    }

    pub(super) fn close(&self) {
        let mut state = self.lock();
        *state = OutboxState::default();
        self.connection.store(NO_CONNECTION, Relaxed);
    }

    pub(super) fn mark_restricted(&self) {
        self.lock().is_restricted = true;
    }

    /// Adds and flushes a PING or a PONG, unless the outbox is full.
    pub(super) fn send_control(&self, line: &[u8]) {
        if self.lock().pending.len() < MAX_CHANGE_BYTES + 2 * MAX_OTHER_BYTES {
            self.lock().pending.extend_from_slice(line);
            self.flush();
        }
    }

    /// Waits for a flush, and then swaps the pending bytes into `buffer`, whose allocation the outbox reuses.
    pub(super) async fn take_pending(&self, buffer: &mut Vec<u8>) {
        buffer.clear();
        buffer.shrink_to(MAX_IDLE_CAPACITY);
        self.flushed.notified().await;
        let mut state = self.lock();
        std::mem::swap(buffer, &mut state.pending);
        state.change_bytes = 0;
        state.change_bytes_by_tenant.clear();
    }

    fn lock(&self) -> MutexGuard<'_, OutboxState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_tenants_changes_leave_room_for_anothers_and_for_datagrams() {
        let outbox = NatsOutbox::default();
        let payload = vec![0; 1 << 20];
        outbox.open(payload.len());
        let publish = |class| outbox.publish("subject", &payload, class);
        assert_eq!((0..100).filter(|_| publish(TrafficClass::Changes(TenantId(1)))).count(), 32);
        assert!(publish(TrafficClass::Changes(TenantId(2))));
        assert!(publish(TrafficClass::Datagrams));
    }
}
