//! Sorts the store's reports into the inboxes of their tenants.

use std::collections::BTreeMap;

use super::{inbox::Inbox, inbox_entry::InboxEntry, requests::StoreRequests};
use crate::{
    broker::{effect::Effect, job::StoreReport},
    model::identity::TenantId,
};

/// Queues each report for its tenant. A report that concerns several tenants is split.
pub fn queue_reports<W>(reports: Vec<StoreReport>, requests: &StoreRequests<W>, inbox: &mut Inbox) {
    // All reports are split before any is queued, so only the entries that were already waiting decide whether a tenant
    // is behind. The new reports are in memory already, so their own size is no reason to reduce them.
    let mut entries = Vec::with_capacity(reports.len());
    for report in reports {
        split(report, requests, |tenant, entry| {
            let entry = if inbox.is_behind(tenant) { entry.reduce(tenant) } else { Some(entry) };
            entries.extend(entry.map(|entry| (tenant, entry)));
        });
    }
    for (tenant, entry) in entries {
        inbox.push_back(tenant, entry);
    }
}

/// Calls `add` with each tenant's part of a report.
fn split<W>(report: StoreReport, requests: &StoreRequests<W>, mut add: impl FnMut(TenantId, InboxEntry)) {
    match report {
        StoreReport::Written(job, mut result) => {
            let Some(tenant) = requests.tenant_of(job) else { return };
            let of_others = take_effects_of_others(&mut result.effects, tenant);
            add(tenant, InboxEntry::Written(job, result));
            for (other, effects) in of_others {
                add(other, InboxEntry::Effects(effects.into_iter()));
            }
        }
        StoreReport::Effects(mut effects) => {
            let Some(tenant) = effects.iter().find_map(Effect::owner) else { return };
            let of_others = take_effects_of_others(&mut effects, tenant);
            add(tenant, InboxEntry::Effects(effects.into_iter()));
            for (other, effects) in of_others {
                add(other, InboxEntry::Effects(effects.into_iter()));
            }
        }
        StoreReport::Loaded(key, loaded) => add(key.tenant, InboxEntry::Loaded(key, loaded)),
        StoreReport::LoadedVersioned(key, loaded) => {
            add(key.tenant, InboxEntry::LoadedVersioned(key, loaded))
        }
        StoreReport::QueryFinished(job, result) => {
            if let Some(tenant) = requests.tenant_of(job) {
                add(tenant, InboxEntry::QueryFinished(job, result));
            }
        }
        StoreReport::RemoteChange { position, effect } => {
            if let Some(tenant) = effect.owner() {
                add(tenant, InboxEntry::RemoteChange { position, effect });
            }
        }
        StoreReport::Reconciled(reconciliations) => {
            for reconciliation in reconciliations {
                add(reconciliation.tenant, InboxEntry::Reconcile(reconciliation));
            }
        }
    }
}

/// Removes from `effects` those that belong to a tenant other than `tenant`. Returns them grouped by tenant, in their
/// original order.
fn take_effects_of_others(effects: &mut Vec<Effect>, tenant: TenantId) -> BTreeMap<TenantId, Vec<Effect>> {
    let owner = |effect: &Effect| effect.owner().unwrap_or(tenant);
    let mut of_others = BTreeMap::<_, Vec<_>>::new();
    for effect in effects.extract_if(.., |effect| owner(effect) != tenant) {
        of_others.entry(owner(&effect)).or_default().push(effect);
    }
    of_others
}
