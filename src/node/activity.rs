//! What a broker has seen of devices. It gathers in memory, within bounds, and is written twice a second.

use std::{collections::HashMap, net::SocketAddr};

use crate::{
    model::identity::{DeviceHint, DeviceId},
    util::time::Timestamp,
};

/// The most devices that are noted between two writes. Others are noted the next time that they show up.
const MAX_SIGHTINGS: usize = 100_000;
const MAX_SUSPECTS: usize = 4096;
/// The most different targets for one device between two writes. Further ones are counted together.
const MAX_TARGETS: usize = 8;
const OTHER_TARGETS: &str = "(others)";

#[derive(Default)]
pub struct ActivityBuffer {
    pub last_seen: HashMap<DeviceId, (Timestamp, SocketAddr)>,
    pub denials: HashMap<DeviceHint, Vec<Denial>>,
}

pub struct Denial {
    pub action: &'static str,
    pub target: String,
    pub detail: String,
    pub first: Timestamp,
    pub last: Timestamp,
    pub count: i64,
}

impl ActivityBuffer {
    pub fn saw(&mut self, device: DeviceId, address: SocketAddr, when: Timestamp) {
        if self.last_seen.len() < MAX_SIGHTINGS {
            let sighting = self.last_seen.entry(device).or_insert((when, address));
            if when >= sighting.0 {
                *sighting = (when, address);
            }
        }
    }

    /// `action` and `target` are a policy's action and a topic, `sensor` and a topic, or `connect` and a cause.
    pub fn refused(
        &mut self,
        who: DeviceHint,
        action: &'static str,
        target: &str,
        detail: &str,
        now: Timestamp,
    ) {
        if self.denials.len() >= MAX_SUSPECTS && !self.denials.contains_key(&who) {
            return;
        }
        let denials = self.denials.entry(who).or_default();
        let place = |target: &str| {
            denials.iter().position(|denial| denial.action == action && denial.target == target)
        };
        let target =
            if place(target).is_none() && denials.len() >= MAX_TARGETS { OTHER_TARGETS } else { target };
        match place(target).and_then(|place| denials.get_mut(place)) {
            Some(denial) => (denial.last, denial.count) = (now, denial.count + 1),
            None => denials.push(Denial {
                action,
                target: target.into(),
                detail: detail.into(),
                first: now,
                last: now,
                count: 1,
            }),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.last_seen.is_empty() && self.denials.is_empty()
    }
}
