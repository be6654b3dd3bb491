//! The sessions that are still to hear of new commands. Tenants take turns.

use foldhash::HashMap;
use hashlink::LinkedHashSet;

use crate::{
    broker::JobId,
    model::identity::{SessionId, TenantId},
};

/// A tenant's sessions hear of new commands only while fewer than this are asking for one, so that a command to a
/// large fleet does not fill the tenant's queue.
const MAX_FETCHING: usize = 64;

#[derive(Default)]
pub struct PendingCommands {
    /// Only those with something waiting or under way.
    tenants: HashMap<TenantId, Share>,
    /// Those of them that have a session waiting, and room for it.
    ready: LinkedHashSet<TenantId>,
    fetching: HashMap<JobId, TenantId>,
}

#[derive(Default)]
struct Share {
    waiting: LinkedHashSet<SessionId>,
    fetching: usize,
}

impl PendingCommands {
    pub fn is_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    pub fn push(&mut self, tenant: TenantId, session: SessionId) {
        self.change(tenant, |share| share.waiting.replace(session));
    }

    pub fn pop(&mut self) -> Option<SessionId> {
        let tenant = self.ready.pop_front()?;
        self.change(tenant, |share| share.waiting.pop_front())
    }

    pub fn fetches(&mut self, tenant: TenantId, ticket: JobId) {
        self.fetching.insert(ticket, tenant);
        self.change(tenant, |share| share.fetching += 1);
    }

    /// The ticket need not be one for a command.
    pub fn answered(&mut self, ticket: JobId) {
        if let Some(tenant) = self.fetching.remove(&ticket) {
            self.change(tenant, |share| share.fetching -= 1);
        }
    }

    fn change<T>(&mut self, tenant: TenantId, change: impl FnOnce(&mut Share) -> T) -> T {
        let share = self.tenants.entry(tenant).or_default();
        let outcome = change(share);
        if !share.waiting.is_empty() && share.fetching < MAX_FETCHING {
            self.ready.replace(tenant);
        } else {
            self.ready.remove(&tenant);
        }
        if share.waiting.is_empty() && share.fetching == 0 {
            self.tenants.remove(&tenant);
        }
        outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_busy_tenant_waits_for_its_own_answers_and_holds_up_no_other() {
        let (mut nudges, busy, calm) = (PendingCommands::default(), TenantId(1), TenantId(2));
        (0..MAX_FETCHING as u64).for_each(|ticket| nudges.fetches(busy, ticket));
        for (tenant, session) in [(busy, 1), (busy, 1), (calm, 2)] {
            nudges.push(tenant, SessionId(session));
        }
        assert_eq!([nudges.pop(), nudges.pop()], [Some(SessionId(2)), None]);
        (0..MAX_FETCHING as u64).for_each(|ticket| nudges.answered(ticket));
        assert_eq!([nudges.pop(), nudges.pop()], [Some(SessionId(1)), None]);
        assert!(nudges.tenants.is_empty());
    }
}
