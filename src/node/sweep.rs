//! A *sweep* visits all DTLS sessions of a tenant, so that an operator's change also reaches those that send nothing.
//!
//! A session's tenant and policy are checked whenever the session is used. But an idle peer also has to be told that it
//! has lost a subscription or its session, and a change of CAs or revocation lists needs a new lookup of every
//! credential. A tenant can have a million sessions, so they are swept in steps, between other work.

use std::collections::BTreeMap;

use super::{limits::WORK_PER_TURN, manager::SessionManager, table::OwnerKey};
use crate::{model::identity::TenantId, util::time::Now};

/// A sweep that looks up credentials pauses while this many such lookups have no answer yet.
const MAX_PENDING_RECHECKS: usize = 2048;
/// The most sessions in one step. A step also ends when it has produced [`WORK_PER_TURN`] datagrams.
const SESSIONS_PER_STEP: usize = 16 * WORK_PER_TURN;

/// The sweeps that are under way, at most one for each tenant. The node calls [`Self::step`] in each turn.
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

    /// Whether [`Self::step`] would make progress.
    pub fn can_step(&self, sessions: &SessionManager) -> bool {
        self.by_tenant.values().any(|sweep| !sweep.is_paused(sessions))
    }

    /// Takes each sweep one step further.
    pub fn step(&mut self, sessions: &mut SessionManager, now: Now) {
        self.by_tenant.retain(|_, sweep| sweep.step(sessions, now));
    }
}

impl Sweep {
    fn is_paused(&self, sessions: &SessionManager) -> bool {
        self.kind == SweepKind::Recheck && sessions.pending_rechecks() >= MAX_PENDING_RECHECKS
    }

    /// Returns whether sessions are left for a further step.
    fn step(&mut self, sessions: &mut SessionManager, now: Now) -> bool {
        let remaining = self.next..=*OwnerKey::range(self.next.tenant, None).end();
        let keys: Vec<OwnerKey> = sessions.table.dtls_in(remaining).take(SESSIONS_PER_STEP + 1).collect();
        let datagram_limit = sessions.outbox.datagrams.len() + WORK_PER_TURN;
        for (index, key) in keys.into_iter().enumerate() {
            if index == SESSIONS_PER_STEP
                || sessions.outbox.datagrams.len() >= datagram_limit
                || self.is_paused(sessions)
            {
                self.next = key;
                return true;
            }
            sessions.refresh(key.session, now);
            if self.kind == SweepKind::Recheck {
                sessions.recheck_credential(key.session);
            }
        }
        false
    }
}
