//! Which node Kafka clients are sent to. Any serves any partition, but a group's members have to meet at one.

use std::hash::Hasher;

use kafka_protocol::{ResponseError, messages::BrokerId};
use siphasher::sip::SipHasher24;

use super::connection::Connection;
use crate::broker::PartitionId;

/// A broker that runs alone.
const ONLY: BrokerId = BrokerId(0);

#[derive(Clone)]
pub struct Endpoint {
    pub id: BrokerId,
    pub host: String,
    pub port: u16,
}

/// The nodes with a Kafka listener, as one connection is told of them.
pub struct Endpoints {
    pub all: Vec<Endpoint>,
    own: BrokerId,
    /// The other nodes may have shared out the groups without this one.
    is_outdated: bool,
}

impl Endpoints {
    pub fn leader(&self, PartitionId(id): PartitionId) -> BrokerId {
        self.choose(id, "").map_or(self.own, |door| door.id)
    }

    /// The same at every node. A node that comes or goes moves only its own share.
    fn choose(&self, number: i64, name: &str) -> Option<&Endpoint> {
        self.all.iter().max_by_key(|door| {
            let mut hasher = SipHasher24::new_with_keys(door.id.0 as u64, number as u64);
            hasher.write(name.as_bytes());
            hasher.finish()
        })
    }
}

impl Connection {
    pub fn doors(&self) -> Endpoints {
        let Some((own, membership)) = &self.shared.outside.cluster else {
            let (host, port) = self.address.clone();
            return Endpoints { all: vec![Endpoint { id: ONLY, host, port }], own: ONLY, is_outdated: false };
        };
        let membership = membership.borrow();
        let doors = membership.nodes.iter().filter_map(|(node, address)| {
            address.clone().map(|(host, port)| Endpoint { id: BrokerId(node.0.into()), host, port })
        });
        Endpoints { all: doors.collect(), own: BrokerId(own.0.into()), is_outdated: !membership.is_fresh() }
    }

    pub fn coordinator(&self, group: &str) -> Result<(Endpoint, bool), ResponseError> {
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
