//! Decides which tenant and source address a handshake is charged to, and divides the limit on concurrent handshakes
//! among those.
//!
//! A peer's tenant is certain only at the end of its handshake, when the work is done. Until then the handshake counts
//! for the tenant whose device was last admitted from the same source. Nothing that a peer merely claims, such as the
//! name of an issuer, plays a part, so a stranger cannot use up a tenant's share from elsewhere.

use std::{
    collections::HashMap,
    hash::Hash,
    net::{IpAddr, SocketAddr},
};

use super::{identity::TenantId, route::source_of};
use crate::util::fair_map::FairMap;

/// How many source addresses are remembered with their tenants, at about 120 bytes each. Past this limit, the tenant
/// with the most sources loses the source from which a device was last admitted longest ago.
const MAX_KNOWN_SOURCES: usize = 100_000;

/// The tenant and the source address that a handshake's cost is charged to. An origin affects only scheduling and
/// limits, and grants no rights.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    /// The tenant whose device was last admitted from this source. All sources without such a tenant together get the
    /// share of one tenant.
    pub tenant: Option<TenantId>,
    /// The peer's IPv4 address or IPv6 /64.
    pub source: IpAddr,
}

/// Counts the handshakes that are under way at one port, each under an `Id` of the caller's choice.
///
/// The caller asks [`Self::room_for`] before it calls [`Self::insert`], and calls [`Self::remove`] when a handshake
/// ends. In a full table, tenants get equal shares, and so do the sources of a tenant.
pub struct HandshakeSlots<Id> {
    max_total: usize,
    max_per_source: usize,
    origins: HashMap<Id, Origin>,
    by_tenant: FairMap<Option<TenantId>, Id, ()>,
    sources_by_tenant: HashMap<Option<TenantId>, FairMap<IpAddr, Id, ()>>,
    /// The number of handshakes from each source. A source's tenant can change while it has handshakes under way, so
    /// this count is not kept by tenant.
    per_source: HashMap<IpAddr, usize>,
    tenant_of_source: HashMap<IpAddr, TenantId>,
    known_sources: FairMap<TenantId, IpAddr, ()>,
}

/// Whether one more handshake fits.
#[derive(Debug, PartialEq)]
pub enum Room<Id> {
    Free,
    /// The new handshake fits once the caller has ended and removed the handshake with this id.
    InPlaceOf(Id),
    Full,
}

impl<Id: Copy + Eq + Hash> HandshakeSlots<Id> {
    pub fn new(max_total: usize, max_per_source: usize) -> Self {
        Self {
            max_total,
            max_per_source,
            origins: HashMap::new(),
            by_tenant: FairMap::default(),
            sources_by_tenant: HashMap::new(),
            per_source: HashMap::new(),
            tenant_of_source: HashMap::new(),
            known_sources: FairMap::default(),
        }
    }

    pub fn origin_of(&self, peer: SocketAddr) -> Origin {
        let source = source_of(peer);
        Origin { tenant: self.tenant_of_source.get(&source).copied(), source }
    }

    /// Makes further handshakes from the source of `peer` count for `tenant`, whose device has been admitted there.
    pub fn note_admitted(&mut self, peer: SocketAddr, tenant: TenantId) {
        let source = source_of(peer);
        if let Some(earlier) = self.tenant_of_source.insert(source, tenant) {
            self.known_sources.remove(earlier, &source);
        }
        self.known_sources.insert(tenant, source, ());
        if self.known_sources.len() > MAX_KNOWN_SOURCES
            && let Some(largest) = self.known_sources.largest()
            && let Some(forgotten) = self.known_sources.remove_oldest(largest)
        {
            self.tenant_of_source.remove(&forgotten);
        }
    }

    pub fn room_for(&self, origin: Origin) -> Room<Id> {
        if self.per_source.get(&origin.source).copied().unwrap_or(0) >= self.max_per_source {
            return Room::Full;
        }
        if self.origins.len() < self.max_total {
            return Room::Free;
        }
        self.to_displace(origin).map_or(Room::Full, Room::InPlaceOf)
    }

    /// Chooses the handshake that has to end to make room for `newcomer`. It is the oldest one of the source with the
    /// most handshakes, within the tenant that has the most. If no tenant has at least two more than the newcomer's,
    /// the choice is made within the newcomer's own tenant, where the source has to have at least two more than the
    /// newcomer's source.
    fn to_displace(&self, newcomer: Origin) -> Option<Id> {
        if let Some(tenant) = self.by_tenant.group_to_evict_for(newcomer.tenant) {
            let sources = self.sources_by_tenant.get(&tenant)?;
            return sources.oldest(sources.largest()?).copied();
        }
        let sources = self.sources_by_tenant.get(&newcomer.tenant)?;
        sources.oldest(sources.group_to_evict_for(newcomer.source)?).copied()
    }

    pub fn insert(&mut self, id: Id, origin: Origin) {
        self.origins.insert(id, origin);
        self.by_tenant.insert(origin.tenant, id, ());
        self.sources_by_tenant.entry(origin.tenant).or_default().insert(origin.source, id, ());
        *self.per_source.entry(origin.source).or_default() += 1;
    }

    /// Frees the slot, if `id` still has one.
    pub fn remove(&mut self, id: Id) {
        let Some(origin) = self.origins.remove(&id) else { return };
        self.by_tenant.remove(origin.tenant, &id);
        if let Some(sources) = self.sources_by_tenant.get_mut(&origin.tenant) {
            sources.remove(origin.source, &id);
            if sources.is_empty() {
                self.sources_by_tenant.remove(&origin.tenant);
            }
        }
        match self.per_source.get_mut(&origin.source) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(self.per_source.remove(&origin.source)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn peer(number: u32) -> SocketAddr {
        SocketAddr::new(IpAddr::V4(number.into()), 1)
    }

    /// Gives the source `number` a slot under the same number, if it gets one.
    fn begin(slots: &mut HandshakeSlots<u32>, number: u32) {
        let origin = slots.origin_of(peer(number));
        match slots.room_for(origin) {
            Room::Free => {}
            Room::InPlaceOf(other) => slots.remove(other),
            Room::Full => return,
        }
        slots.insert(number, origin);
    }

    #[test]
    fn a_tenant_gets_its_share_of_a_full_table_however_many_sources_the_others_have() {
        let mut slots = HandshakeSlots::new(90, 10);
        for number in 0..2000 {
            slots.note_admitted(peer(number), TenantId(1 + i64::from(number / 1000)));
        }
        for number in (2000..3000).chain(0..2000).chain(3000..4000) {
            begin(&mut slots, number);
        }
        let held = [None, Some(TenantId(1)), Some(TenantId(2))].map(|tenant| slots.by_tenant.len_of(tenant));
        assert_eq!(held, [30, 30, 30]);

        for number in 0..4000 {
            slots.remove(number);
        }
        assert!(
            slots.by_tenant.is_empty() && slots.sources_by_tenant.is_empty() && slots.per_source.is_empty()
        );
    }

    #[test]
    fn a_tenant_with_many_sources_makes_only_its_own_be_forgotten() {
        let mut slots = HandshakeSlots::<u32>::new(1, 1);
        slots.note_admitted(peer(0), TenantId(1));
        for number in 1..=MAX_KNOWN_SOURCES as u32 {
            slots.note_admitted(peer(number), TenantId(2));
        }
        let tenants = [0, 1, 2].map(|number| slots.origin_of(peer(number)).tenant);
        assert_eq!(tenants, [Some(TenantId(1)), None, Some(TenantId(2))]);
        assert_eq!(slots.tenant_of_source.len(), MAX_KNOWN_SOURCES);
    }
}
