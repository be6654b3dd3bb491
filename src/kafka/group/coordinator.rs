//! The table of all consumer groups that this node coordinates.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use tokio::time::sleep;

use super::by_name::GroupsByName;
use crate::{
    model::identity::{SessionId, TenantId},
    util::budget::{Budget, Lease},
};

/// The most members in the groups of all tenants. A further join gets `GROUP_MAX_SIZE_REACHED`.
const MAX_MEMBERS: usize = 16_384;
/// The most members in the groups of one tenant.
const MAX_MEMBERS_PER_TENANT: usize = 2048;
/// How often groups that get no requests are checked for members that have timed out.
const EXPIRY_INTERVAL: Duration = Duration::from_secs(5);

/// The consumer groups of all tenants. The listener has one coordinator, which all connections use.
///
/// Handlers reach a group through [`with_groups`](Self::with_groups). Each tenant has a lock of its own, so that one
/// tenant's requests do not hold up another's.
pub struct GroupCoordinator {
    member_slots: Budget,
    tenants: Mutex<HashMap<TenantId, Arc<Mutex<TenantGroups>>>>,
}

struct TenantGroups {
    member_slots: Budget,
    by_name: HashMap<Box<str>, GroupsByName>,
}

impl Default for GroupCoordinator {
    fn default() -> Self {
        Self { member_slots: Budget::new(MAX_MEMBERS), tenants: Mutex::default() }
    }
}

impl GroupCoordinator {
    /// Runs `operation` on the groups named `group_id`, under the tenant's lock and with their deadlines checked.
    ///
    /// A group exists only while it has members, so the operation may be given an empty set of groups.
    pub fn with_groups<T>(
        &self,
        tenant: TenantId,
        group_id: &str,
        now: Instant,
        operation: impl FnOnce(&mut GroupsByName) -> T,
    ) -> T {
        let tenant_groups = self.tenant_groups(tenant);
        let mut tenant_groups = lock(&tenant_groups);
        let mut groups = tenant_groups.by_name.remove(group_id).unwrap_or_default();
        groups.tick(now);
        let outcome = operation(&mut groups);
        groups.tick(now);
        if !groups.is_empty() {
            tenant_groups.by_name.insert(group_id.into(), groups);
        }
        outcome
    }

    /// Counts one more member against the limits, until the lease is dropped. Returns `None` at a limit.
    pub fn reserve_member_slot(&self, tenant: TenantId) -> Option<Lease> {
        lock(&self.tenant_groups(tenant)).member_slots.lease(1)
    }

    /// Tells the tenant's groups that a connection has closed, so that its members time out soon.
    pub fn disconnect(&self, tenant: TenantId, session: SessionId) {
        let tenant_groups = self.tenant_groups(tenant);
        for groups in lock(&tenant_groups).by_name.values_mut() {
            groups.disconnect(session, Instant::now());
        }
    }

    /// Keeps removing members that have timed out, and then empty groups and tenants. It never returns.
    pub async fn run_expiry(&self) {
        loop {
            sleep(EXPIRY_INTERVAL).await;
            lock(&self.tenants).retain(|_, tenant_groups| {
                // A request that holds a reference may be about to add a group.
                let is_in_use = Arc::strong_count(tenant_groups) > 1;
                // Waiting for one tenant's lock here would block all tenants.
                let Ok(mut tenant_groups) = tenant_groups.try_lock() else { return true };
                tenant_groups.by_name.retain(|_, groups| {
                    groups.tick(Instant::now());
                    !groups.is_empty()
                });
                is_in_use || !tenant_groups.by_name.is_empty()
            });
        }
    }

    fn tenant_groups(&self, tenant: TenantId) -> Arc<Mutex<TenantGroups>> {
        let mut tenants = lock(&self.tenants);
        let groups = tenants.entry(tenant).or_insert_with(|| {
            let member_slots = self.member_slots.share(MAX_MEMBERS_PER_TENANT);
            Arc::new(Mutex::new(TenantGroups { member_slots, by_name: HashMap::new() }))
        });
        groups.clone()
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
