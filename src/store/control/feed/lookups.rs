//! The lookups that wait to be read, and the batches that are made of them.

use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

use crate::{
    model::identity::{Credential, TenantId},
    node::{CredentialLookup, LookupPurpose},
    util::fair_queue::{FairQueue, Popped},
};

/// The most lookups in one statement. A tenant's lookup waits for the statement under way and is then in the next, so
/// this bounds what other tenants add to its time.
pub const MAX_BATCH: usize = 256;
/// The estimated cost of a credential, and of each certificate in its chain.
const COST_OF_ROW: Duration = Duration::from_micros(10);

/// A lookup that has no answer yet, with what has been done for it.
pub struct PendingLookup {
    pub lookup: CredentialLookup,
    pub arrived: Instant,
    /// Whether the lookup has already waited once for a reading of the operators' changes.
    pub has_waited_for_changes: bool,
    /// Whether an attempt has been made to enrol its device.
    pub has_tried_enrolment: bool,
}

impl PendingLookup {
    pub fn new(lookup: CredentialLookup, arrived: Instant) -> Self {
        Self { lookup, arrived, has_waited_for_changes: false, has_tried_enrolment: false }
    }

    pub fn is_recheck(&self) -> bool {
        self.lookup.purpose == LookupPurpose::Recheck
    }
}

/// The lookups that wait for a statement. Tenants take turns, and so do the source addresses within a tenant.
#[derive(Default)]
pub struct ReadQueue {
    queue: FairQueue<LookupGroup, Option<IpAddr>, PendingLookup>,
    len: usize,
    rechecks: usize,
}

/// A tenant's rechecks and its handshakes take separate turns, so that neither kind holds up the other.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct LookupGroup {
    tenant: Option<TenantId>,
    is_recheck: bool,
}

impl ReadQueue {
    pub fn push(&mut self, pending: PendingLookup) {
        let share = LookupGroup { tenant: pending.lookup.tenant, is_recheck: pending.is_recheck() };
        self.len += 1;
        self.rechecks += usize::from(share.is_recheck);
        self.queue.push(share, pending.lookup.source, pending);
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Whether the next batch should not wait for more lookups: it is full, or a revocation may depend on it.
    pub fn is_urgent(&self) -> bool {
        self.len >= MAX_BATCH || self.rechecks > 0
    }

    pub fn take_batch(&mut self) -> Vec<PendingLookup> {
        let mut batch = Vec::new();
        while batch.len() < MAX_BATCH
            && let Some(Popped { group, member, item }) = self.queue.pop()
        {
            let chain_length = match &*item.lookup.credential {
                Credential::Certificate(certificate) => certificate.chain.len() as u32,
                Credential::Psk(_) => 0,
            };
            self.queue.charge(group, member, COST_OF_ROW * (1 + chain_length));
            self.rechecks -= usize::from(group.is_recheck);
            batch.push(item);
        }
        self.len -= batch.len();
        batch
    }

    /// Takes out the lookups of handshakes for which `matches` holds.
    pub fn take_handshakes(&mut self, matches: impl Fn(&PendingLookup) -> bool) -> Vec<PendingLookup> {
        let taken = self.queue.take_all_where(|share, pending| !share.is_recheck && matches(pending));
        self.len -= taken.len();
        taken
    }
}
