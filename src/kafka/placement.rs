//! Which node Kafka clients are sent to. Any serves any partition, but a group's members have to meet at one.

use std::hash::Hasher;

use kafka_protocol::{ResponseError, messages::BrokerId};
use siphasher::sip::SipHasher24;

use super::connection::Connection;
use crate::broker::PartitionId;

/// A broker that runs alone.
const ONLY: BrokerId = BrokerId(0);

#[derive(Clone)]
pub struct Door {
    pub id: BrokerId,
    pub host: String,
    pub port: u16,
}

/// The nodes with a Kafka listener, as one connection is told of them.
pub struct Doors {
    pub all: Vec<Door>,
    own: BrokerId,
    /// The other nodes may have shared out the groups without this one.
    is_outdated: bool,
}

impl Doors {
    pub fn leader(&self, PartitionId(id): PartitionId) -> BrokerId {
        self.choose(id, "").map_or(self.own, |door| door.id)
    }

    /// The same at every node. A node that comes or goes moves only its own share.
    fn choose(&self, number: i64, name: &str) -> Option<&Door> {
        self.all.iter().max_by_key(|door| {
            let mut hasher = SipHasher24::new_with_keys(door.id.0 as u64, number as u64);
            hasher.write(name.as_bytes());
            hasher.finish()
        })
    }
}

impl Connection {
    pub fn doors(&self) -> Doors {
        let Some((own, roster)) = &self.shared.outside.cluster else {
            let (host, port) = self.address.clone();
            return Doors { all: vec![Door { id: ONLY, host, port }], own: ONLY, is_outdated: false };
        };
        let roster = roster.borrow();
        let doors = roster.nodes.iter().filter_map(|(node, address)| {
            address.clone().map(|(host, port)| Door { id: BrokerId(node.0.into()), host, port })
        });
        Doors { all: doors.collect(), own: BrokerId(own.0.into()), is_outdated: !roster.is_fresh() }
    }

    pub fn coordinator(&self, group: &str) -> Result<(Door, bool), ResponseError> {
        let doors = self.doors();
        let door = doors.choose(self.tenant().0, group).filter(|_| !doors.is_outdated);
        door.map(|door| (door.clone(), door.id == doors.own)).ok_or(ResponseError::CoordinatorNotAvailable)
    }

    /// A client that is refused asks for its group's coordinator again.
    pub fn coordinates(&self, group: &str) -> Result<(), ResponseError> {
        self.coordinator(group)
            .and_then(|(_, is_own)| is_own.then_some(()).ok_or(ResponseError::NotCoordinator))
    }
}
