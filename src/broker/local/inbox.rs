//! The reports that the broker has received and not yet applied, in a queue for each tenant.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::inbox_entry::InboxEntry;
use crate::{model::identity::TenantId, util::budget::is_within_fair_share};

/// A tenant is [behind](Inbox::is_behind) if its entries take more bytes than this, or more than its fair share of
/// [`NODE_BYTES`], which is for all tenants together.
const TENANT_BYTES: usize = 64 << 20;
const NODE_BYTES: usize = 256 << 20;
/// With this many bytes waiting, the inbox is [full](Inbox::is_full).
const MAX_BYTES: usize = 2 * NODE_BYTES;
/// A tenant [lags](Inbox::is_lagging) once this many of its events have been handed out while one of its entries was
/// waiting.
const MAX_LAG_EVENTS: u64 = 1 << 16;

/// The broker's inputs. The broker takes a tenant's next one only when all of that tenant's events are handed out.
///
/// Work that has to be done in several steps, with events in between, puts its later steps back at the front.
#[derive(Default)]
pub struct Inbox {
    /// A tenant stays in this map until [`Self::pop`] finds nothing left for it.
    tenants: HashMap<TenantId, TenantInbox>,
    /// The tenants that were added to `tenants`, and that [`Self::next_woken`] has not returned yet.
    woken: VecDeque<TenantId>,
    bytes: usize,
}

#[derive(Default)]
struct TenantInbox {
    /// The remaining steps of the report that is being applied. The next one is last.
    steps: Vec<InboxEntry>,
    /// Whether an [`InboxEntry::InvalidateFeeds`] follows those steps.
    has_stale_feeds: bool,
    waiting: VecDeque<WaitingEntry>,
    /// The size of the report that is being applied.
    current_bytes: usize,
    /// The size of the report that is being applied and of all waiting ones.
    bytes: usize,
    /// How many events the tenant has been given since its queue was last empty.
    events: u64,
}

struct WaitingEntry {
    entry: InboxEntry,
    bytes: usize,
    /// The tenant's count of events when the entry was queued.
    events_before: u64,
}

impl Inbox {
    /// Queues an entry behind the tenant's others.
    pub fn push_back(&mut self, tenant: TenantId, entry: InboxEntry) {
        let bytes = entry.size();
        self.bytes += bytes;
        let inbox = self.of_tenant(tenant);
        inbox.bytes += bytes;
        inbox.waiting.push_back(WaitingEntry { entry, bytes, events_before: inbox.events });
    }

    /// Makes `step`, which continues the entry that was popped last, the tenant's next entry.
    pub fn push_front(&mut self, tenant: TenantId, step: InboxEntry) {
        self.of_tenant(tenant).steps.push(step);
    }

    /// Queues an [`InboxEntry::InvalidateFeeds`] behind the report that is being applied. Several calls during one
    /// report queue only one such entry.
    pub fn invalidate_feeds_later(&mut self, tenant: TenantId) {
        self.of_tenant(tenant).has_stale_feeds = true;
    }

    pub fn pop(&mut self, tenant: TenantId) -> Option<InboxEntry> {
        let inbox = self.tenants.get_mut(&tenant)?;
        if let Some(step) = inbox.steps.pop() {
            return Some(step);
        }
        if std::mem::take(&mut inbox.has_stale_feeds) {
            return Some(InboxEntry::InvalidateFeeds);
        }
        inbox.bytes -= inbox.current_bytes;
        self.bytes -= inbox.current_bytes;
        let Some(WaitingEntry { entry, bytes, .. }) = inbox.waiting.pop_front() else {
            self.tenants.remove(&tenant);
            return None;
        };
        inbox.current_bytes = bytes;
        Some(entry)
    }

    /// Returns a tenant whose queue was empty and has got an entry.
    pub fn next_woken(&mut self) -> Option<TenantId> {
        self.woken.pop_front()
    }

    /// Whether [`Self::pop`] has to be called for the tenant.
    pub fn contains(&self, tenant: TenantId) -> bool {
        self.tenants.contains_key(&tenant)
    }

    pub fn is_empty(&self) -> bool {
        self.tenants.is_empty()
    }

    /// Whether so much waits for the tenant that its further entries have to be [reduced](InboxEntry::reduce).
    pub fn is_behind(&self, tenant: TenantId) -> bool {
        let bytes = self.tenants.get(&tenant).map_or(0, |inbox| inbox.bytes);
        bytes > TENANT_BYTES || !is_within_fair_share(bytes, NODE_BYTES.saturating_sub(self.bytes))
    }

    /// Notes that one of the tenant's events has been handed out.
    pub fn count_event(&mut self, tenant: TenantId) {
        if let Some(inbox) = self.tenants.get_mut(&tenant) {
            inbox.events += 1;
        }
    }

    /// Whether [`MAX_LAG_EVENTS`] of the tenant's events have been handed out since its oldest waiting entry was
    /// queued. The lag is measured in events and not in time, so that a slow machine is not mistaken for a large
    /// fan-out.
    pub fn is_lagging(&self, tenant: TenantId) -> bool {
        let Some(inbox) = self.tenants.get(&tenant) else { return false };
        inbox.waiting.front().is_some_and(|oldest| inbox.events - oldest.events_before >= MAX_LAG_EVENTS)
    }

    /// Whether even the reduced entries have piled up so far that no more reports may be queued.
    pub fn is_full(&self) -> bool {
        self.bytes >= MAX_BYTES
    }

    fn of_tenant(&mut self, tenant: TenantId) -> &mut TenantInbox {
        self.tenants.entry(tenant).or_insert_with(|| {
            self.woken.push_back(tenant);
            TenantInbox::default()
        })
    }
}
