//! Puts operators' changes and the answers to lookups into one order, tenant by tenant.
//!
//! Changes and credentials are read on different connections, so either reading can be the newer one. Each credential's
//! row therefore carries the version of the database at which it was read, and two rules decide on it:
//!
//! 1. If the node has been told of a later change to the tenant's devices or trust, the row is read again. The node
//!    rechecks only the sessions that it has by then, so a session admitted on that row would miss the change.
//! 2. If the tenant has changed in a way that the node has not been told of, the lookup waits until the node has been
//!    told, and its row is read again. So a session starts under the policy that held when its credential was read, or
//!    a newer one.
//!
//! Neither rule looks at another tenant's changes.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    admission::{decide, row_to_store},
    changes::Changes,
    credential_rows::{CredentialRow, NewRow},
    lookups::{PendingLookup, ReadQueue},
    tenant_cache::TenantCache,
    writes::{PendingWrite, WriteQueue},
};
use crate::{
    model::identity::{Admission, AuthCause, AuthError, Credential, TenantId},
    node::{ControlUpdate, CredentialLookup},
    policy::Policy,
    store::postgres::{
        Vault,
        failure::{Failure, describe},
    },
    util::time::{Now, Timestamp},
};

/// The most unanswered lookups for one tenant's handshakes. A further one is refused. Rechecks do not count, because
/// the node's number of sessions limits them.
const MAX_HANDSHAKES_PER_TENANT: usize = 4096;
/// A handshake's lookup that is still waiting after this time is refused.
const MAX_WAIT: Duration = Duration::from_secs(30);

/// All that the feed's loops share. It does no I/O: each loop takes its work from here, and hands the result back.
pub struct FeedState {
    pub tenants: TenantCache,
    pub reads: ReadQueue,
    pub writes: WriteQueue,
    /// What the node has to be told, in order.
    pub updates: Vec<ControlUpdate>,
    vault: Arc<Vault>,
    /// The lookups that wait for a reading of the changes to begin.
    awaiting_next_read: Vec<PendingLookup>,
    /// The lookups that wait for the reading that is under way.
    awaiting_current_read: Vec<PendingLookup>,
    /// The lookups that wait for their tenant's policy to be compiled.
    awaiting_policy: HashMap<TenantId, Vec<PendingLookup>>,
    /// The number of handshakes' lookups without an answer, for each tenant that has any.
    handshakes: HashMap<Option<TenantId>, usize>,
}

impl FeedState {
    pub fn new(vault: Arc<Vault>) -> Self {
        Self {
            tenants: TenantCache::default(),
            reads: ReadQueue::default(),
            writes: WriteQueue::default(),
            updates: Vec::new(),
            vault,
            awaiting_next_read: Vec::new(),
            awaiting_current_read: Vec::new(),
            awaiting_policy: HashMap::new(),
            handshakes: HashMap::new(),
        }
    }

    /// Takes a lookup from the node. Exactly one answer to it follows in [`Self::updates`].
    pub fn add(&mut self, lookup: CredentialLookup, now: Instant) {
        let pending = PendingLookup::new(lookup, now);
        if !pending.is_recheck() {
            let count = self.handshakes.entry(pending.lookup.tenant).or_default();
            *count += 1;
            if *count > MAX_HANDSHAKES_PER_TENANT {
                let error =
                    AuthCause::Overloaded.with_detail("too many handshakes are waiting for their turn");
                return self.answer(pending, Err(error));
            }
        }
        self.reads.push(pending);
    }

    /// Answers a lookup from its row, or queues it for whatever has to happen first.
    pub fn row_read(&mut self, pending: PendingLookup, row: CredentialRow, now: Timestamp) {
        let credential = &*pending.lookup.credential;
        let answer = decide(credential, &row, &self.vault, &self.tenants, now);
        let id = match credential {
            Credential::Certificate(certificate) => Some(certificate.tenant),
            Credential::Psk(_) => row.tenant_id.map(TenantId),
        };
        let Some(id) = id else { return self.answer(pending, answer) };
        let tenant = self.tenants.get(id);
        if tenant.is_some_and(|tenant| tenant.recheck_version > row.version) {
            return self.reads.push(pending);
        }
        // A revocation ends a session at once, whatever the tenant's next policy says.
        if pending.is_recheck() && answer.is_err() {
            return self.answer(pending, answer);
        }

        // A lookup always waits for a newer policy. For other changes it waits only once, so that a series of changes
        // cannot delay it for ever.
        let is_behind = match (tenant, row.tenant_changed) {
            (Some(tenant), Some(changed)) => {
                Some(tenant.row.policy_version) < row.policy_version
                    || (self.tenants.version() < changed && !pending.has_waited_for_changes)
            }
            (None, None) => false,
            (Some(_), None) | (None, Some(_)) => !pending.has_waited_for_changes,
        };
        if is_behind {
            self.awaiting_next_read.push(pending);
        } else if self.tenants.is_compiling(id) {
            self.awaiting_policy.entry(id).or_default().push(pending);
        } else if let Some(new) = tenant.and_then(|tenant| row_to_store(&pending, &row, &answer, tenant)) {
            self.writes.push(id, pending, row, new);
        } else {
            self.answer(pending, answer);
        }
    }

    /// Takes a batch that could not be read. Handshakes are refused, but rechecks wait until the database is back.
    pub fn read_failed(&mut self, batch: Vec<PendingLookup>) {
        for pending in batch {
            self.reads.push(pending);
        }
        for pending in self.reads.take_handshakes(|_| true) {
            self.answer(pending, Err(database_down()));
        }
    }

    /// Takes a batch of writes with the result of their statement.
    pub fn written(&mut self, batch: Vec<PendingWrite>, result: sqlx::Result<()>, now: Now) {
        if let Err(error) = result {
            let refusal = match Failure::of(&error) {
                Failure::ConnectionLost => database_down(),
                _ => AuthCause::StoreDown
                    .with_detail(format!("a new credential cannot be stored: {}", describe(&error))),
            };
            for write in self.writes.retry(batch, Failure::of(&error), now.instant) {
                self.answer(write.pending, Err(refusal.clone()));
            }
            return;
        }
        for PendingWrite { pending, row, new, .. } in batch {
            match new {
                NewRow::Device => self.reads.push(PendingLookup { has_tried_enrolment: true, ..pending }),
                NewRow::Certificate(_) => {
                    self.row_read(pending, CredentialRow { recorded: true, ..row }, now.wall)
                }
            }
        }
    }

    /// Whether a lookup waits for the changes to be read.
    pub fn needs_changes(&self) -> bool {
        !self.awaiting_next_read.is_empty()
    }

    /// Notes that a reading of the changes begins. [`Self::changes_read`] or [`Self::changes_failed`] has to follow.
    pub fn begin_changes(&mut self) {
        self.awaiting_current_read.append(&mut self.awaiting_next_read);
    }

    pub fn changes_read(&mut self, changes: Option<Changes>) {
        if let Some(changes) = changes {
            self.tenants.apply(changes, &mut self.updates);
            self.release_awaiting_policy();
        }
        for pending in self.awaiting_current_read.drain(..) {
            self.reads.push(PendingLookup { has_waited_for_changes: true, ..pending });
        }
    }

    pub fn changes_failed(&mut self) {
        for pending in std::mem::take(&mut self.awaiting_current_read) {
            if pending.is_recheck() {
                self.awaiting_next_read.push(pending);
            } else {
                self.answer(pending, Err(database_down()));
            }
        }
    }

    pub fn policy_compiled(&mut self, tenant: TenantId, policy: Arc<Policy>) {
        self.tenants.finish_compiling(tenant, policy, &mut self.updates);
        self.release_awaiting_policy();
    }

    fn release_awaiting_policy(&mut self) {
        for (_, waiting) in self.awaiting_policy.extract_if(|tenant, _| !self.tenants.is_compiling(*tenant)) {
            for pending in waiting {
                self.reads.push(pending);
            }
        }
    }

    /// Refuses the handshakes that have ended or have waited too long, and lets locked writes be tried again. It is
    /// called periodically.
    pub fn on_timer(&mut self, now: Instant) {
        self.writes.resume_locked();
        let is_overdue = |pending: &PendingLookup| {
            !pending.is_recheck() && (now >= pending.arrived + MAX_WAIT || pending.lookup.is_abandoned())
        };
        let mut overdue = self.reads.take_handshakes(is_overdue);
        for waiting in self
            .awaiting_policy
            .values_mut()
            .chain([&mut self.awaiting_next_read, &mut self.awaiting_current_read])
        {
            overdue.extend(waiting.extract_if(.., |pending| is_overdue(pending)));
        }
        for pending in overdue {
            let error = AuthCause::Overloaded.with_detail("the lookup of the credential has waited too long");
            self.answer(pending, Err(error));
        }
    }

    fn answer(&mut self, pending: PendingLookup, answer: Result<Admission, AuthError>) {
        if !pending.is_recheck() {
            match self.handshakes.get_mut(&pending.lookup.tenant) {
                Some(count @ 2..) => *count -= 1,
                _ => drop(self.handshakes.remove(&pending.lookup.tenant)),
            }
        }
        self.updates.push(ControlUpdate::LookupAnswered(pending.lookup, answer));
    }
}

fn database_down() -> AuthError {
    AuthCause::StoreDown.with_detail("the database is not reachable")
}

#[cfg(test)]
mod tests;
