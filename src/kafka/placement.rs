//! Chooses the node that Kafka clients are sent to: a partition's leader, and a group's coordinator.
//!
//! Any node serves any partition, so leaders only spread the load. A consumer group is kept in the memory of one node,
//! so all its members have to be sent to the same coordinator.

use std::hash::Hasher;

use kafka_protocol::{ResponseError, messages::BrokerId};
use siphasher::sip::SipHasher24;

use crate::{
    broker::PartitionId,
    model::{
        host_port::HostPort,
        identity::{NodeId, TenantId},
    },
    store::cluster::{ClusterNode, Membership},
};

/// The id of a broker that runs alone. In a cluster, a broker's id is its node's number.
const SINGLE_BROKER_ID: BrokerId = BrokerId(0);

/// A snapshot of the nodes that have a Kafka listener.
pub struct Brokers {
    pub all: Vec<BrokerEndpoint>,
    pub this_broker: BrokerId,
    /// Whether the list of the cluster's nodes was read so long ago that the other nodes may have taken over this
    /// node's groups.
    is_stale: bool,
}

/// A node as Kafka clients know it.
pub struct BrokerEndpoint {
    pub id: BrokerId,
    pub advertised_listener: HostPort,
}

impl Brokers {
    pub fn single(advertised_listener: HostPort) -> Self {
        let endpoint = BrokerEndpoint { id: SINGLE_BROKER_ID, advertised_listener };
        Self { all: vec![endpoint], this_broker: SINGLE_BROKER_ID, is_stale: false }
    }

    pub fn of_cluster(this_node: NodeId, membership: &Membership) -> Self {
        let mut all = Vec::new();
        for ClusterNode { node, kafka } in &membership.nodes {
            if let Some(address) = kafka {
                all.push(BrokerEndpoint { id: broker_id(*node), advertised_listener: address.clone() });
            }
        }
        Self { all, this_broker: broker_id(this_node), is_stale: !membership.is_fresh() }
    }

    pub fn leader(&self, partition: PartitionId) -> BrokerId {
        self.choose(partition.0, "").map_or(self.this_broker, |broker| broker.id)
    }

    pub fn coordinator(&self, tenant: TenantId, group: &str) -> Result<&BrokerEndpoint, ResponseError> {
        match self.choose(tenant.0, group) {
            Some(broker) if !self.is_stale => Ok(broker),
            _ => Err(ResponseError::CoordinatorNotAvailable),
        }
    }

    /// Chooses a broker for the key made of `id` and `name`, by rendezvous hashing.
    ///
    /// Every node makes the same choice, and a node that joins or leaves moves only its own share of the keys.
    fn choose(&self, id: i64, name: &str) -> Option<&BrokerEndpoint> {
        self.all.iter().max_by_key(|broker| {
            let mut hasher = SipHasher24::new_with_keys(broker.id.0 as u64, id as u64);
            hasher.write(name.as_bytes());
            hasher.finish()
        })
    }
}

fn broker_id(node: NodeId) -> BrokerId {
    BrokerId(node.0.into())
}
