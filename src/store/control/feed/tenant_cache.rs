//! The feed's copy of all tenants with their policies and trust anchors, and the updates that tell the node of them.
//!
//! While a tenant's new policy is being compiled, the node keeps the tenant's earlier state, because a later change may
//! be safe only under the new policy. A suspension, a revocation or a removal only takes rights away, and so is passed
//! on at once.

use std::{collections::HashMap, sync::Arc};

use super::{
    changes::{ChangedDevices, ChangedTenant, Changes},
    policies::{CompileQueue, PolicySize, PolicySource},
};
use crate::{
    broker::Streams,
    model::identity::{DeviceId, TenantId},
    node::{ControlUpdate, TenantState},
    pki::Anchor,
    policy::Policy,
    store::control::tenants::Tenant,
};

/// All tenants as of one version. It starts empty, and the first [`Self::apply`] fills it.
#[derive(Default)]
pub struct TenantCache {
    version: i64,
    tenants: HashMap<TenantId, CachedTenant>,
    uncompiled: CompileQueue,
    /// The policies that have been replaced, and that sessions may still hold.
    replaced: Vec<Arc<Policy>>,
}

pub struct CachedTenant {
    pub row: Tenant,
    pub anchors: Vec<Arc<Anchor>>,
    /// The version at which the node was last told to check sessions of the tenant again.
    pub recheck_version: i64,
    streams: Arc<Streams>,
    /// What the node was last told. This is `None` until a new tenant's policy is compiled.
    announced: Option<TenantState>,
}

impl TenantCache {
    /// The version up to which all changes have been applied.
    pub fn version(&self) -> i64 {
        self.version
    }

    pub fn get(&self, tenant: TenantId) -> Option<&CachedTenant> {
        self.tenants.get(&tenant)
    }

    /// Whether the node has yet to be given the newest policy that was read for the tenant.
    pub fn is_compiling(&self, tenant: TenantId) -> bool {
        self.uncompiled.contains(tenant)
    }

    /// Brings the cache up to date, and adds the updates for the node.
    pub fn apply(&mut self, changes: Changes, updates: &mut Vec<ControlUpdate>) {
        self.version = changes.version;
        let has_new_anchors =
            !changes.removed.is_empty() || changes.tenants.iter().any(|tenant| tenant.anchors.is_some());
        for id in changes.removed {
            let announced = self.tenants.remove(&id).and_then(|tenant| tenant.announced);
            self.replaced.extend(announced.map(|state| state.policy));
            self.uncompiled.cancel(id);
            updates.push(ControlUpdate::TenantRemoved(id));
        }
        for tenant in changes.tenants {
            self.apply_tenant(tenant, updates);
        }
        if has_new_anchors {
            let anchors = self.tenants.values().flat_map(|tenant| tenant.anchors.clone()).collect();
            updates.push(ControlUpdate::Anchors(Arc::new(anchors)));
        }
        for ChangedDevices { tenant_id, ids } in changes.devices {
            let id = TenantId(tenant_id);
            let Some(tenant) = self.tenants.get_mut(&id) else { continue };
            tenant.recheck_version = self.version;
            match ids {
                Some(ids) => updates
                    .extend(ids.into_iter().map(|device| ControlUpdate::DeviceChanged(id, DeviceId(device)))),
                None => updates.push(ControlUpdate::TrustChanged(id)),
            }
        }
    }

    fn apply_tenant(&mut self, changed: ChangedTenant, updates: &mut Vec<ControlUpdate>) {
        let ChangedTenant { row, policy, anchors, streams, changed_topics } = changed;
        let id = row.id();
        let earlier = self.tenants.remove(&id);
        let has_new_topics =
            earlier.as_ref().is_some_and(|earlier| earlier.row.topics_changed != row.topics_changed);
        let has_new_trust = earlier.is_some() && anchors.is_some();
        let mut tenant = match earlier {
            Some(earlier) => CachedTenant { row, streams, ..earlier },
            None => CachedTenant { row, streams, anchors: Vec::new(), recheck_version: 0, announced: None },
        };
        if let Some(anchors) = anchors {
            tenant.anchors = anchors;
            tenant.recheck_version = self.version;
        }
        if let Some(source) = policy {
            self.uncompiled.push(source);
        }

        if let Some(announced) = tenant.announced.clone() {
            if !self.uncompiled.contains(id) {
                tenant.announce(tenant.state_with(announced.policy), updates);
            } else if tenant.row.suspended {
                tenant.announce(TenantState { suspended: true, ..announced }, updates);
            }
        }
        if has_new_topics {
            updates.push(ControlUpdate::TopicsChanged(id, changed_topics));
        }
        if has_new_trust {
            updates.push(ControlUpdate::TrustChanged(id));
        }
        self.tenants.insert(id, tenant);
    }

    /// Takes a policy to compile. The result has to go to [`Self::finish_compiling`].
    pub fn start_compiling(&mut self, size: PolicySize) -> Option<PolicySource> {
        self.uncompiled.start(size)
    }

    /// Puts a compiled policy in force. The tenant's other changes follow once no newer policy waits.
    pub fn finish_compiling(&mut self, id: TenantId, policy: Arc<Policy>, updates: &mut Vec<ControlUpdate>) {
        self.uncompiled.finish(id);
        let Some(tenant) = self.tenants.get_mut(&id) else { return };
        let announced = tenant.announced.clone();
        self.replaced.extend(announced.as_ref().map(|state| state.policy.clone()));
        if !self.uncompiled.contains(id) {
            tenant.announce(tenant.state_with(policy), updates);
        } else if let Some(announced) = announced {
            tenant.announce(TenantState { policy, ..announced }, updates);
        }
    }

    /// Takes the replaced policies that nothing else holds. Freeing a large policy takes long, so the cache holds a
    /// reference until then, and the caller frees the policy away from the node's thread.
    pub fn take_unused_policies(&mut self) -> Vec<Arc<Policy>> {
        self.replaced.extract_if(.., |policy| Arc::strong_count(policy) == 1).collect()
    }
}

impl CachedTenant {
    fn state_with(&self, policy: Arc<Policy>) -> TenantState {
        TenantState {
            id: self.row.id(),
            name: self.row.name.as_str().into(),
            suspended: self.row.suspended,
            limits: self.row.limits(),
            policy,
            streams: self.streams.clone(),
        }
    }

    fn announce(&mut self, state: TenantState, updates: &mut Vec<ControlUpdate>) {
        self.announced = Some(state.clone());
        updates.push(ControlUpdate::Tenant(state));
    }
}
