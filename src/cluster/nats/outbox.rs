//! What waits to be sent to the server. Any thread adds to it, and none waits. Without a connection it takes nothing.

use std::{
    io::Write,
    sync::{
        Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use tokio::sync::Notify;

use crate::util::random;

/// A buffer that has grown past this is given back.
const KEPT_BYTES: usize = 1 << 20;

/// Each is refused once so many bytes wait.
#[derive(Clone, Copy)]
pub enum Lane {
    /// Anyone can cause these, so they leave room for the others.
    Datagrams = 8 << 20,
    Changes = 64 << 20,
}

#[derive(Default)]
pub struct Outbox {
    /// Random, or 0 without one. It changes only under the lock.
    connection: AtomicU64,
    state: Mutex<State>,
    filled: Notify,
}

#[derive(Default)]
struct State {
    bytes: Vec<u8>,
    max_payload: usize,
    /// The server has turned down a message or a subscription on this connection.
    is_restricted: bool,
}

impl Outbox {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn open(&self, max_payload: usize) -> u64 {
        let (mut state, connection) = (self.lock(), u64::from_be_bytes(random::bytes()) | 1);
        *state = State { max_payload, ..State::default() };
        self.connection.store(connection, Relaxed);
        connection
    }

    pub(super) fn close(&self) {
        let mut state = self.lock();
        *state = State::default();
        self.connection.store(0, Relaxed);
    }

    pub fn connection(&self) -> Option<u64> {
        Some(self.connection.load(Relaxed)).filter(|connection| *connection != 0)
    }

    pub(super) fn restrict(&self) {
        self.lock().is_restricted = true;
    }

    pub fn works(&self) -> bool {
        self.connection().is_some() && !self.lock().is_restricted
    }

    pub fn has_room(&self, lane: Lane) -> bool {
        self.lock().bytes.len() < lane as usize
    }

    /// Tells whether it was taken.
    pub fn publish(&self, subject: &str, payload: &[u8], lane: Lane) -> bool {
        let State { bytes, max_payload, .. } = &mut *self.lock();
        let fits = payload.len() <= *max_payload && bytes.len() < lane as usize;
        if fits {
            let _ = write!(bytes, "PUB {subject} {}\r\n", payload.len());
            bytes.extend_from_slice(payload);
            bytes.extend_from_slice(b"\r\n");
        }
        fits
    }

    /// All subscriptions of a connection are in one queue group, so a message that matches several comes once.
    pub fn subscribe(&self, connection: u64, subject: &str, id: &str, is_wanted: bool) {
        let bytes = &mut self.lock().bytes;
        let _ = match is_wanted {
            _ if self.connection() != Some(connection) => Ok(()),
            true => write!(bytes, "SUB {subject} {connection:x} {id}\r\n"),
            false => write!(bytes, "UNSUB {id}\r\n"),
        };
    }

    pub(super) fn control(&self, line: &[u8]) {
        if self.has_room(Lane::Changes) {
            self.lock().bytes.extend_from_slice(line);
            self.flush();
        }
    }

    /// Has what was added sent.
    pub fn flush(&self) {
        if !self.lock().bytes.is_empty() {
            self.filled.notify_one();
        }
    }

    /// Waits for something to send, and swaps it for `spent`.
    pub(super) async fn take(&self, spent: &mut Vec<u8>) {
        spent.clear();
        spent.shrink_to(KEPT_BYTES);
        self.filled.notified().await;
        std::mem::swap(spent, &mut self.lock().bytes);
    }
}
