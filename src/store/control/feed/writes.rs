//! The lookups that wait for a device to be enrolled or a certificate to be recorded.
//!
//! Many tenants' writes share a statement. If that fails, they are tried again tenant by tenant and then one by one,
//! so that a locked or refused row fails nothing else.

use std::time::{Duration, Instant};

use super::{
    credential_rows::{CredentialRow, NewRow},
    lookups::{MAX_BATCH, PendingLookup},
};
use crate::{
    model::identity::TenantId,
    store::postgres::failure::Failure,
    util::fair_queue::{FairQueue, Popped},
};

const COST_OF_WRITE: Duration = Duration::from_micros(100);
/// For how long after its lookup has arrived a write that meets a lock is tried again.
const MAX_LOCK_WAIT: Duration = Duration::from_secs(5);

/// A lookup that cannot be answered before a row is stored.
pub struct PendingWrite {
    pub pending: PendingLookup,
    /// What was on record about the credential.
    pub row: CredentialRow,
    pub new: NewRow,
    tenant: TenantId,
    sharing: Sharing,
}

/// With which other writes a write may share its statement.
#[derive(Clone, Copy, PartialEq)]
enum Sharing {
    AnyTenant,
    OwnTenant,
    Alone,
}

/// The writes that wait for a statement. Tenants take turns.
#[derive(Default)]
pub struct WriteQueue {
    queue: FairQueue<TenantId, (), PendingWrite>,
    /// The tenants that are passed over until [`Self::resume_locked`], because their last statement met a lock.
    locked: Vec<TenantId>,
}

impl WriteQueue {
    pub fn push(&mut self, tenant: TenantId, pending: PendingLookup, row: CredentialRow, new: NewRow) {
        self.queue.push(tenant, (), PendingWrite { pending, row, new, tenant, sharing: Sharing::AnyTenant });
    }

    /// Takes the writes for one statement, if any may be tried.
    pub fn take_batch(&mut self) -> Option<Vec<PendingWrite>> {
        let Popped { group: first_tenant, item: first, .. } = self.queue.pop()?;
        self.queue.charge(first_tenant, (), COST_OF_WRITE);
        let sharing = first.sharing;
        let mut batch = vec![first];
        while batch.len() < MAX_BATCH {
            let next = match sharing {
                Sharing::AnyTenant => self.queue.pop(),
                Sharing::OwnTenant => self.queue.pop_from(first_tenant),
                Sharing::Alone => None,
            };
            let Some(Popped { group, item, .. }) = next else { break };
            if item.sharing != sharing {
                self.queue.put_back(group, (), item);
                break;
            }
            self.queue.charge(group, (), COST_OF_WRITE);
            batch.push(item);
        }
        Some(batch)
    }

    /// Queues those writes of a failed statement again that may still succeed, and returns the others.
    pub fn retry(&mut self, batch: Vec<PendingWrite>, failure: Failure, now: Instant) -> Vec<PendingWrite> {
        let Some(first_tenant) = batch.first().map(|write| write.tenant) else { return batch };
        let is_one_tenant = batch.iter().all(|write| write.tenant == first_tenant);
        let sharing = match failure {
            Failure::Locked => Sharing::OwnTenant,
            Failure::BadRow if !is_one_tenant => Sharing::OwnTenant,
            Failure::BadRow if batch.len() > 1 => Sharing::Alone,
            _ => return batch,
        };
        let is_locked = failure == Failure::Locked && is_one_tenant;
        if is_locked {
            self.queue.pause(first_tenant);
            self.locked.push(first_tenant);
        }
        let mut given_up = Vec::new();
        for write in batch.into_iter().rev() {
            if is_locked && now >= write.pending.arrived + MAX_LOCK_WAIT {
                given_up.push(write);
            } else {
                self.queue.put_back(write.tenant, (), PendingWrite { sharing, ..write });
            }
        }
        given_up
    }

    pub fn resume_locked(&mut self) {
        for tenant in self.locked.drain(..) {
            self.queue.resume(tenant);
        }
    }
}
