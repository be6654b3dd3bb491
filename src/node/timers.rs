//! The timers of DTLS sessions. They are kept by tenant, so that one tenant's due timers do not delay another's.

use std::collections::BTreeSet;

use foldhash::HashMap;

use crate::{
    model::identity::{SessionId, TenantId},
    util::time::CompactInstant,
};

/// The timers of all sessions. The owner takes each tenant that is due from [`Self::wake_next`], and later asks
/// [`Self::due_session`] for that tenant's sessions until there is none.
#[derive(Default)]
pub struct Timers {
    /// Only a tenant with a timer has an entry.
    tenants: HashMap<TenantId, TenantTimers>,
    /// Each tenant's [`TenantTimers::wake_at`].
    wake_ups: BTreeSet<(CompactInstant, TenantId)>,
}

#[derive(Default)]
struct TenantTimers {
    sessions: BTreeSet<(CompactInstant, SessionId)>,
    /// When [`Timers::wake_next`] is to return this tenant, which may be before any of its timers is due. It is `None`
    /// once that has happened, until a new time is set.
    wake_at: Option<CompactInstant>,
}

impl Timers {
    pub fn insert(&mut self, tenant: TenantId, session: SessionId, due: CompactInstant) {
        let timers = self.tenants.entry(tenant).or_default();
        timers.sessions.insert((due, session));
        timers.wake_by(due, tenant, &mut self.wake_ups);
    }

    pub fn remove(&mut self, tenant: TenantId, session: SessionId, due: CompactInstant) {
        let Some(timers) = self.tenants.get_mut(&tenant) else { return };
        timers.sessions.remove(&(due, session));
        if timers.sessions.is_empty() {
            if let Some(wake_at) = timers.wake_at {
                self.wake_ups.remove(&(wake_at, tenant));
            }
            self.tenants.remove(&tenant);
        }
    }

    /// When [`Self::wake_next`] has to be called.
    pub fn deadline(&self) -> Option<CompactInstant> {
        self.wake_ups.first().map(|(wake_at, _)| *wake_at)
    }

    /// Returns a tenant that may have a timer that is due.
    pub fn wake_next(&mut self, now: CompactInstant) -> Option<TenantId> {
        if self.deadline()? > now {
            return None;
        }
        let (_, tenant) = self.wake_ups.pop_first()?;
        self.tenants.get_mut(&tenant)?.wake_at = None;
        Some(tenant)
    }

    /// Returns the tenant's session whose timer has been due longest. If none is due, this arranges for
    /// [`Self::wake_next`] to return the tenant when its next timer is.
    pub fn due_session(&mut self, tenant: TenantId, now: CompactInstant) -> Option<SessionId> {
        let timers = self.tenants.get_mut(&tenant)?;
        let (due, session) = *timers.sessions.first()?;
        if due <= now {
            return Some(session);
        }
        timers.wake_by(due, tenant, &mut self.wake_ups);
        None
    }
}

impl TenantTimers {
    fn wake_by(
        &mut self,
        time: CompactInstant,
        tenant: TenantId,
        wake_ups: &mut BTreeSet<(CompactInstant, TenantId)>,
    ) {
        if self.wake_at.is_some_and(|wake_at| wake_at <= time) {
            return;
        }
        if let Some(later) = self.wake_at.replace(time) {
            wake_ups.remove(&(later, tenant));
        }
        wake_ups.insert((time, tenant));
    }
}
