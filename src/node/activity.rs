//! Buffers each device's "last seen" time and its refused requests, until they are written to the database.

use std::{collections::HashMap, net::SocketAddr};

use crate::{
    model::identity::{DeviceHint, DeviceId},
    util::time::Timestamp,
};

/// The most devices whose "last seen" the buffer holds. A full buffer ignores all further reports of that kind, and
/// those devices are recorded at their next report.
const MAX_SEEN_DEVICES: usize = 100_000;
/// The most devices whose denials the buffer holds. The denials of any other device are not recorded.
const MAX_DENIED_DEVICES: usize = 4096;
/// The most different denials of one device. Further ones are counted together under [`OTHER_TARGETS`].
const MAX_TARGETS: usize = 8;
const OTHER_TARGETS: &str = "(others)";

/// What the node has recorded about devices since the last write. Twice a second the server swaps the buffer for an
/// empty one, and has the store write it, for the commands `device show` and `audit`.
#[derive(Default)]
pub struct ActivityBuffer {
    pub last_seen: HashMap<DeviceId, (Timestamp, SocketAddr)>,
    pub denials: HashMap<DeviceHint, Vec<CountedDenial>>,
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
    pub fn record_seen(&mut self, device: DeviceId, address: SocketAddr, time: Timestamp) {
        if self.last_seen.len() >= MAX_SEEN_DEVICES {
            return;
        }
        let (latest_time, latest_address) = self.last_seen.entry(device).or_insert((time, address));
        if time >= *latest_time {
            *latest_time = time;
            *latest_address = address;
        }
    }

    pub fn record_denial(&mut self, device: DeviceHint, denial: Denial<'_>, now: Timestamp) {
        if self.denials.len() >= MAX_DENIED_DEVICES && !self.denials.contains_key(&device) {
            return;
        }
        let Denial { action, mut target, detail } = denial;
        let counted = self.denials.entry(device).or_default();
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
