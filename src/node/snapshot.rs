//! The node's figures at one moment.

use std::collections::BTreeMap;

use super::{counters::Counters, engine::Node};
use crate::{
    broker::{CommandCounters, ReplicationCounters, TenantActivity},
    cluster,
    model::identity::TenantId,
};

/// The node at one moment.
pub struct Snapshot {
    pub counters: Counters,
    pub sessions: usize,
    pub kafka_connections: usize,
    pub subscriptions: usize,
    pub half_open: usize,
    pub cache_bytes: usize,
    pub publishes: u64,
    pub commands: CommandCounters,
    pub waiting: usize,
    pub draining: bool,
    /// Only in a cluster.
    pub link: Option<cluster::BusStatus>,
    pub traffic: ReplicationCounters,
    /// The sessions and the activity of each tenant that has any.
    pub tenants: BTreeMap<TenantId, (usize, TenantActivity)>,
}

impl Node {
    pub fn snapshot(&self) -> Snapshot {
        let tenants =
            self.broker.activity().map(|(id, activity)| (id, (self.sessions.count_of(id), activity)));
        Snapshot {
            counters: self.counters.clone(),
            sessions: self.sessions.len(),
            kafka_connections: self.guests.len(),
            subscriptions: self.broker.subscription_count(),
            half_open: self.acceptor.half_open(),
            cache_bytes: self.broker.cache_bytes(),
            publishes: self.broker.publishes(),
            commands: self.broker.commands,
            waiting: self.broker.waiting(),
            draining: self.draining,
            link: None,
            traffic: self.broker.traffic(),
            tenants: tenants.filter(|(_, figures)| *figures != Default::default()).collect(),
        }
    }
}
