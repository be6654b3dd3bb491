//! A *sweep* visits all DTLS sessions of a tenant, so that an operator's change also reaches those that send nothing.
//!
//! A session's tenant and policy are checked whenever the session is used. But an idle peer also has to be told that it
//! has lost a subscription or its session, and a change of CAs or revocation lists needs a new lookup of every
//! credential. A tenant can have a million sessions, so they are swept in steps, between other work.

use std::collections::BTreeMap;

use super::{manager::SessionManager, table::OwnerKey};
use crate::{model::identity::TenantId, util::time::Now};

/// A sweep that looks up credentials pauses while this many such lookups of its tenant have no answer yet.
const MAX_PENDING_RECHECKS: usize = 2048;

/// The sweeps that are under way, at most one for each tenant. The scheduler advances each in its tenant's slices.
#[derive(Default)]
pub struct Sweeps {
    by_tenant: BTreeMap<TenantId, Sweep>,
}

/// What a sweep does with each session. Each kind includes the one before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum SweepKind {
    /// Apply the tenant's current policy, or end the session if the tenant is suspended or removed.
    Refresh,
    /// Also have the session's credential looked up again.
    Recheck,
}

struct Sweep {
    kind: SweepKind,
    /// The sweep continues with the first session at or after this key.
    next: OwnerKey,
}

impl Sweeps {
    /// Starts a sweep at the tenant's first session. It replaces an unfinished sweep, and does that one's work too.
    pub fn start(&mut self, tenant: TenantId, kind: SweepKind) {
        let kind = self.by_tenant.get(&tenant).map_or(kind, |unfinished| unfinished.kind.max(kind));
        self.by_tenant.insert(tenant, Sweep { kind, next: *OwnerKey::range(tenant, None).start() });
    }

    /// Returns the tenants for which [`Self::step`] would make progress.
    pub fn ready_tenants(&self, sessions: &SessionManager) -> impl Iterator<Item = TenantId> {
        self.by_tenant.iter().filter(|(_, sweep)| !sweep.is_paused(sessions)).map(|(tenant, _)| *tenant)
    }

    /// Sweeps the tenant's next session, and returns whether it did. It does nothing while the sweep is paused.
    pub fn step(&mut self, tenant: TenantId, sessions: &mut SessionManager, now: Now) -> bool {
        let Some(sweep) = self.by_tenant.get_mut(&tenant).filter(|sweep| !sweep.is_paused(sessions)) else {
            return false;
        };
        let mut remaining = sessions.table.dtls_in(sweep.next..=*OwnerKey::range(tenant, None).end());
        let current = remaining.next();
        let following = remaining.next();
        drop(remaining);

        if let Some(key) = current {
            sessions.refresh(key.session, now);
            if sweep.kind == SweepKind::Recheck {
                sessions.recheck_credential(key.session);
            }
        }
        if let Some(key) = following {
            sweep.next = key;
        } else {
            self.by_tenant.remove(&tenant);
        }
        current.is_some()
    }
}

impl Sweep {
    fn is_paused(&self, sessions: &SessionManager) -> bool {
        self.kind == SweepKind::Recheck && sessions.pending_rechecks(self.next.tenant) >= MAX_PENDING_RECHECKS
    }
}
