//! Buffers each device's "last seen" time and its refused requests, until they are written to the database.

use std::{hash::Hash, net::SocketAddr};

use crate::{
    model::identity::{DeviceHint, DeviceId, TenantId},
    util::{fair_map::FairMap, time::Timestamp},
};

/// The most devices whose "last seen" the buffer holds. A device that is left out is recorded at its next report.
const MAX_SEEN_DEVICES: usize = 100_000;
/// The most devices whose denials the buffer holds.
const MAX_DENIED_DEVICES: usize = 4096;
/// The most different denials of one device. Further ones are counted together under [`OTHER_TARGETS`].
const MAX_TARGETS: usize = 8;
const OTHER_TARGETS: &str = "(others)";

/// What the node has recorded about devices since the last write. Twice a second the server swaps the buffer for an
/// empty one, and has the store write it, for the commands `device show` and `audit`.
///
/// When `last_seen` or `denials` is full, a new entry replaces the oldest one of the tenant that has the most there, or
/// is left out. Peers whose tenant is unknown count as one tenant.
#[derive(Default)]
pub struct ActivityBuffer {
    pub last_seen: FairMap<TenantId, DeviceId, (Timestamp, SocketAddr)>,
    pub denials: FairMap<Option<TenantId>, DeviceHint, Vec<CountedDenial>>,
}

/// Something that was refused to a device.
#[derive(Clone, Copy)]
pub struct Denial<'a> {
    /// An action of the policy, `sensor` for a value that the broker has read, or `connect` for a handshake.
    pub action: &'static str,
    /// The topic, or for `connect` the label of the cause.
    pub target: &'a str,
    pub detail: &'a str,
}

/// A [`Denial`] with its repeats. The detail is that of the first one.
pub struct CountedDenial {
    pub action: &'static str,
    pub target: String,
    pub detail: String,
    pub first: Timestamp,
    pub last: Timestamp,
    pub count: i64,
}

impl ActivityBuffer {
    pub fn is_empty(&self) -> bool {
        self.last_seen.is_empty() && self.denials.is_empty()
    }

    /// Records that the device was heard at `address`. A device can have several sessions, so the entry with the latest
    /// `time` is kept, whatever the order of the calls.
    pub fn record_seen(&mut self, tenant: TenantId, device: DeviceId, address: SocketAddr, time: Timestamp) {
        if let Some(latest) = entry(&mut self.last_seen, MAX_SEEN_DEVICES, tenant, device, (time, address))
            && time >= latest.0
        {
            *latest = (time, address);
        }
    }

    pub fn record_denial(
        &mut self,
        tenant: Option<TenantId>,
        device: DeviceHint,
        denial: Denial<'_>,
        now: Timestamp,
    ) {
        let Some(counted) = entry(&mut self.denials, MAX_DENIED_DEVICES, tenant, device, Vec::new()) else {
            return;
        };
        let Denial { action, mut target, detail } = denial;
        let is_known = counted.iter().any(|known| known.action == action && known.target == target);
        if !is_known && counted.len() >= MAX_TARGETS {
            target = OTHER_TARGETS;
        }
        if let Some(known) = counted.iter_mut().find(|known| known.action == action && known.target == target)
        {
            known.last = now;
            known.count += 1;
        } else {
            let (target, detail) = (target.to_owned(), detail.to_owned());
            counted.push(CountedDenial { action, target, detail, first: now, last: now, count: 1 });
        }
    }
}

/// Returns the entry for `key`, and first inserts `initial` if there is none. If the map has `limit` entries, the
/// tenant with the most loses its oldest one. Returns `None` if that would leave it with fewer than `tenant`.
fn entry<G: Copy + Ord + Hash, K: Clone + Eq + Hash, V>(
    map: &mut FairMap<G, K, V>,
    limit: usize,
    tenant: G,
    key: K,
    initial: V,
) -> Option<&mut V> {
    if map.get_mut(tenant, &key).is_none() {
        if map.len() >= limit {
            map.remove_oldest(map.group_to_evict_for(tenant)?);
        }
        map.insert(tenant, key.clone(), initial);
    }
    map.get_mut(tenant, &key)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strangers_who_fill_the_buffer_hide_no_tenants_denial() {
        let mut buffer = ActivityBuffer::default();
        let denial = Denial { action: "connect", target: "unknown_ca", detail: "" };
        let hint =
            |number: usize| DeviceHint { key: Some(number.to_be_bytes().into()), ..DeviceHint::default() };
        for number in 0..3 * MAX_DENIED_DEVICES {
            let tenant = (number == 2 * MAX_DENIED_DEVICES).then_some(TenantId(1));
            buffer.record_denial(tenant, hint(number), denial, Timestamp(0));
        }
        assert_eq!((buffer.denials.len(), buffer.denials.len_of(Some(TenantId(1)))), (MAX_DENIED_DEVICES, 1));
    }
}
