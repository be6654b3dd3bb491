//! The node's figures at one moment, for the metrics and for `coapost status`.

use std::collections::BTreeMap;

use super::{counters::Counters, manager::SessionManager};
use crate::{
    broker::{CommandCounters, ReplicationCounters, TenantActivity},
    model::identity::TenantId,
};

/// A copy of the figures, which other threads can read while the node goes on.
pub struct Snapshot {
    pub counters: Counters,
    /// The number of DTLS sessions.
    pub sessions: usize,
    pub external_sessions: usize,
    pub subscriptions: usize,
    /// The number of DTLS handshakes that are under way.
    pub half_open: usize,
    pub cache_bytes: usize,
    /// The number of publishes that were committed since the start.
    pub publishes: u64,
    pub commands: CommandCounters,
    /// The number of requests that wait for the store.
    pub waiting: usize,
    pub draining: bool,
    pub replication: ReplicationCounters,
    /// A tenant whose figures are all zero is left out.
    pub tenants: BTreeMap<TenantId, TenantSnapshot>,
}

/// One tenant's figures on this node.
#[derive(Default, PartialEq, Eq)]
pub struct TenantSnapshot {
    pub sessions: usize,
    pub activity: TenantActivity,
}

impl Snapshot {
    pub(super) fn take(sessions: &SessionManager, half_open: usize) -> Self {
        let SessionManager { table, broker, monitor, draining, .. } = sessions;
        let mut tenants = BTreeMap::new();
        for (tenant, activity) in broker.tenant_activity() {
            let figures = TenantSnapshot { sessions: table.dtls_count_of(tenant), activity };
            if figures != TenantSnapshot::default() {
                tenants.insert(tenant, figures);
            }
        }
        Self {
            counters: monitor.counters.clone(),
            sessions: table.dtls_count(),
            external_sessions: table.external_count(),
            subscriptions: broker.subscription_count(),
            half_open,
            cache_bytes: broker.cache_bytes(),
            publishes: broker.publish_count(),
            commands: broker.commands,
            waiting: broker.waiting_count(),
            draining: *draining,
            replication: broker.replication_counters(),
            tenants,
        }
    }
}
