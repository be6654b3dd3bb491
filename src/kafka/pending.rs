//! Limits the connections that are not yet admitted, so that no source or tenant can keep the others out.

use std::{
    collections::HashMap,
    net::SocketAddr,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use tokio::sync::oneshot;

use crate::model::{
    identity::TenantId,
    origin::{HandshakeSlots, Origin, Room},
};

/// The most connections that are not yet admitted. At this limit, a new connection replaces a pending one of the tenant
/// or source address that has the most, or is closed at once.
const MAX_PENDING: usize = 256;
/// The most connections from one IPv4 address or IPv6 /64 that are not yet admitted.
const MAX_PENDING_PER_SOURCE: usize = 32;

/// The table of the connections that are not yet admitted. Clones share it.
#[derive(Clone)]
pub struct PendingConnections(Arc<Mutex<Table>>);

struct Table {
    slots: HandshakeSlots<u64>,
    /// Dropping a connection's sender tells it that it has been displaced.
    senders: HashMap<u64, oneshot::Sender<()>>,
    next_id: u64,
}

/// One connection's entry in [`PendingConnections`]. The connection counts as pending until this is dropped.
pub struct PendingSlot {
    pub origin: Origin,
    id: u64,
    table: PendingConnections,
    displaced: oneshot::Receiver<()>,
}

impl PendingConnections {
    pub fn new() -> Self {
        let slots = HandshakeSlots::new(MAX_PENDING, MAX_PENDING_PER_SOURCE);
        Self(Arc::new(Mutex::new(Table { slots, senders: HashMap::new(), next_id: 0 })))
    }

    pub fn try_add(&self, peer: SocketAddr) -> Option<PendingSlot> {
        let mut table = self.lock();
        let origin = table.slots.origin_of(peer);
        match table.slots.room_for(origin) {
            Room::Free => {}
            Room::InPlaceOf(other) => table.remove(other),
            Room::Full => return None,
        }
        let id = table.next_id;
        table.next_id += 1;
        let (sender, displaced) = oneshot::channel();
        table.slots.insert(id, origin);
        table.senders.insert(id, sender);
        Some(PendingSlot { origin, id, table: self.clone(), displaced })
    }

    fn lock(&self) -> MutexGuard<'_, Table> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Table {
    fn remove(&mut self, id: u64) {
        self.slots.remove(id);
        self.senders.remove(&id);
    }
}

impl PendingSlot {
    /// Returns when another connection has taken the slot. It must not be called again after that.
    pub async fn displaced(&mut self) {
        let _ = (&mut self.displaced).await;
    }

    /// Frees the slot of a connection that has been admitted as a device of `tenant`.
    pub fn admitted(self, peer: SocketAddr, tenant: TenantId) {
        self.table.lock().slots.note_admitted(peer, tenant);
    }
}

impl Drop for PendingSlot {
    fn drop(&mut self) {
        self.table.lock().remove(self.id);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn peer(source: usize) -> SocketAddr {
        ([127, 0, 0, source as u8], 1).into()
    }

    #[test]
    fn sources_that_fill_the_table_give_a_slot_up_to_a_newcomer() {
        let pending = PendingConnections::new();
        let add = |number| pending.try_add(peer(number / MAX_PENDING_PER_SOURCE)).unwrap();
        let mut flood: Vec<PendingSlot> = (0..MAX_PENDING).map(add).collect();
        assert!(pending.try_add(peer(0)).is_none());

        let newcomer = pending.try_add(peer(100));
        assert!(newcomer.is_some());
        assert_eq!(flood.iter_mut().filter_map(|slot| slot.displaced().now_or_never()).count(), 1);
        drop((flood, newcomer));
        assert!(pending.lock().senders.is_empty());
    }
}
