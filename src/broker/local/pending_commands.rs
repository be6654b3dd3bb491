//! Limits how fast sessions get `Event::CommandWaiting`, because each such event makes its session ask the store.

use foldhash::HashMap;
use hashlink::LinkedHashSet;

use crate::{
    broker::job::JobId,
    model::identity::{SessionId, TenantId},
};

/// A tenant's sessions are told of new commands only while fewer than this many are fetching one from the store.
/// Otherwise one command to a large fleet would use up the tenant's budget for requests.
const MAX_FETCHES: usize = 64;

/// The sessions that have still to be told that a command waits for their device.
///
/// A session that [`Self::pop`] returns fetches its command with a write. The broker reports the start and the end of
/// that write to [`Self::start_fetch`] and [`Self::finish_fetch`].
#[derive(Default)]
pub struct PendingCommands {
    /// Only a tenant with a session to tell or a fetch under way has an entry.
    tenants: HashMap<TenantId, TenantQueue>,
    /// The tenant of each fetch that is under way.
    fetches: HashMap<JobId, TenantId>,
}

#[derive(Default)]
struct TenantQueue {
    /// The sessions to tell, oldest first. A session is here at most once.
    sessions: LinkedHashSet<SessionId>,
    fetch_count: usize,
}

impl PendingCommands {
    /// Notes that a command waits for the session's device. A session that is already queued keeps its position.
    pub fn push(&mut self, tenant: TenantId, session: SessionId) {
        self.update(tenant, |queue| queue.sessions.replace(session));
    }

    /// Returns the tenant's next session to notify, unless the tenant has [`MAX_FETCHES`] fetches under way.
    pub fn pop(&mut self, tenant: TenantId) -> Option<SessionId> {
        if self.tenants.get(&tenant)?.fetch_count >= MAX_FETCHES {
            return None;
        }
        self.update(tenant, |queue| queue.sessions.pop_front())
    }

    pub fn start_fetch(&mut self, tenant: TenantId, job: JobId) {
        self.fetches.insert(job, tenant);
        self.update(tenant, |queue| queue.fetch_count += 1);
    }

    /// Notes that a write has ended. Does nothing if that write was not a fetch.
    pub fn finish_fetch(&mut self, job: JobId) {
        if let Some(tenant) = self.fetches.remove(&job) {
            self.update(tenant, |queue| queue.fetch_count -= 1);
        }
    }

    /// Changes a tenant's queue, and removes it if that leaves it empty.
    fn update<T>(&mut self, tenant: TenantId, change: impl FnOnce(&mut TenantQueue) -> T) -> T {
        let queue = self.tenants.entry(tenant).or_default();
        let result = change(queue);
        if queue.sessions.is_empty() && queue.fetch_count == 0 {
            self.tenants.remove(&tenant);
        }
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_busy_tenant_waits_for_its_own_fetches_and_delays_no_other() {
        const BUSY: TenantId = TenantId(1);
        const IDLE: TenantId = TenantId(2);
        let mut pending = PendingCommands::default();
        for job in 0..MAX_FETCHES as u64 {
            pending.start_fetch(BUSY, job);
        }
        pending.push(BUSY, SessionId(1));
        pending.push(BUSY, SessionId(1));
        pending.push(IDLE, SessionId(2));
        assert_eq!([pending.pop(IDLE), pending.pop(BUSY)], [Some(SessionId(2)), None]);

        for job in 0..MAX_FETCHES as u64 {
            pending.finish_fetch(job);
        }
        assert_eq!([pending.pop(BUSY), pending.pop(BUSY)], [Some(SessionId(1)), None]);
        assert!(pending.tenants.is_empty());
    }
}
