//! Watermarks: the newest commit that this node has applied for each tenant, topic, feed subscriber and session.

use foldhash::HashMap;

use crate::{
    broker::{
        error::BrokerError,
        local::{Cache, SubscriberId},
        position::Position,
        record::Record,
        topic::{Tag, TopicKey, TopicState},
    },
    model::identity::{SessionId, TenantId},
};

/// The most watermarks of topics, pages and sessions together. They pile up only while no reconciliation comes. At
/// this limit, messages from other nodes are dropped and left to the next reconciliation, and pages are refused.
const MAX_WATERMARKS: usize = 1 << 20;

/// The newest changes that this node has applied, so that it can recognise an older or a repeated one.
///
/// Only the changes since a tenant's last reconciliation need watermarks of their own, because any message from before
/// that is dropped. Commit sequence numbers start at 1, so a watermark of 0 is behind every change.
#[derive(Default)]
pub struct Watermarks<S> {
    /// For each tenant, the commit sequence number up to which its changes are reconciled.
    reconciled: HashMap<TenantId, i64>,
    topics: HashMap<TopicKey, TopicWatermarks>,
    /// The last values that the subscribers of filters have read from the store.
    pages: HashMap<(TopicKey, S), PageWatermark>,
    sessions: HashMap<(TenantId, SessionId), SessionWatermarks>,
}

/// The newest changes of each kind that this node has applied to one topic.
///
/// A load updates the cache and the topic's own subscribers, but normally not the subscribers of filters. So a publish
/// can be older than `loaded` and still be new to the subscribers of filters, which is why `delivered` is a separate
/// field.
#[derive(Clone, Copy, Default)]
pub struct TopicWatermarks {
    /// The last publish or removal that was applied. The subscribers of filters get no publish from before it.
    pub delivered: Position,
    /// The last change other than a publish that was applied.
    pub configured: Position,
    /// The commit sequence number at which the topic was last loaded. Its subscribers have what that load found.
    pub loaded: i64,
    /// The topic's version as its subscribers know it, or `None` if that is unknown or the topic was removed.
    pub version: Option<i64>,
}

impl TopicWatermarks {
    /// Returns the commit sequence number of the newest change or load.
    pub fn newest(&self) -> i64 {
        self.delivered.commit_seq.max(self.configured.commit_seq).max(self.loaded)
    }
}

/// The last value of a topic that one subscriber of a filter has read in a page.
struct PageWatermark {
    /// The tenant's commit sequence number when the value was read.
    commit_seq: i64,
    tag: Tag,
}

/// The commit sequence numbers of the last changes of each kind to one session.
#[derive(Default)]
struct SessionWatermarks {
    commands_queued: i64,
    registered: i64,
    unregistered: i64,
}

impl SessionWatermarks {
    fn newest(&self) -> i64 {
        self.commands_queued.max(self.registered).max(self.unregistered)
    }
}

impl<S: SubscriberId> Watermarks<S> {
    pub fn len(&self) -> usize {
        self.topics.len() + self.pages.len() + self.sessions.len()
    }

    pub fn is_full(&self) -> bool {
        self.len() >= MAX_WATERMARKS
    }

    /// Returns the commit sequence number up to which the tenant's changes are reconciled.
    pub fn reconciled_through(&self, tenant: TenantId) -> i64 {
        self.reconciled.get(&tenant).copied().unwrap_or(0)
    }

    pub fn set_reconciled_through(&mut self, tenant: TenantId, commit_seq: i64) {
        self.reconciled.insert(tenant, commit_seq);
    }

    /// Returns a topic's watermarks, or `None` if nothing has happened to it since the last reconciliation.
    pub fn topic(&self, key: &TopicKey) -> Option<TopicWatermarks> {
        self.topics.get(key).copied()
    }

    /// Returns a topic's watermarks for an update. If they have no version, they take that of the cached topic.
    pub fn topic_mut(&mut self, key: &TopicKey, cache: &Cache) -> &mut TopicWatermarks {
        let watermarks = self.topics.entry(key.clone()).or_default();
        watermarks.version = watermarks.version.or(cache.peek(key).map(version_of));
        watermarks
    }

    /// Returns the last version of a topic that this node knows of, from the watermarks or else from the cache.
    pub fn known_version(&self, key: &TopicKey, cache: &Cache) -> Option<i64> {
        let from_watermarks = self.topics.get(key).and_then(|watermarks| watermarks.version);
        from_watermarks.or_else(|| cache.peek(key).map(version_of))
    }

    /// Notes the last values that a subscriber of a filter is getting in a page.
    pub fn record_page(
        &mut self,
        tenant: TenantId,
        subscriber: S,
        records: &[Record],
    ) -> Result<(), BrokerError> {
        let reconciled = self.reconciled_through(tenant);
        for record in records {
            // A message from before the last reconciliation is dropped anyway, so such a value needs no watermark.
            let Some(commit_seq) = record.commit_seq.filter(|commit_seq| *commit_seq > reconciled) else {
                continue;
            };
            if self.is_full() {
                return Err(BrokerError::Busy);
            }
            let key = TopicKey { tenant, path: record.topic.clone() };
            let watermark = PageWatermark { commit_seq, tag: Tag(record.number) };
            self.pages.insert((key, subscriber), watermark);
        }
        Ok(())
    }

    /// Whether a page has given the subscriber the topic as of `commit_seq` or later, or the very value with `tag`.
    pub fn page_covers(&self, key: &TopicKey, subscriber: S, commit_seq: i64, tag: Option<Tag>) -> bool {
        let page = self.pages.get(&(key.clone(), subscriber));
        page.is_some_and(|page| page.commit_seq >= commit_seq || Some(page.tag) == tag)
    }

    /// Notes that a commit has queued commands for a session. Returns whether no such commit or later one was known.
    pub fn advance_commands(&mut self, tenant: TenantId, session: SessionId, commit_seq: i64) -> bool {
        let watermarks = self.sessions.entry((tenant, session)).or_default();
        let is_new = commit_seq > watermarks.commands_queued;
        if is_new {
            watermarks.commands_queued = commit_seq;
        }
        is_new
    }

    /// Notes that a commit has registered a session. Returns whether a later commit is known to have unregistered it.
    pub fn set_registered(&mut self, tenant: TenantId, session: SessionId, commit_seq: i64) -> bool {
        let watermarks = self.sessions.entry((tenant, session)).or_default();
        watermarks.registered = commit_seq;
        watermarks.unregistered > commit_seq
    }

    /// Notes that a commit has unregistered a session. Returns whether that is new and no later registration is known.
    ///
    /// A registration in the same commit does not override the unregistration. A commit that does both runs on the
    /// session's own node, whose writer reports the two in their order.
    pub fn advance_unregistered(&mut self, tenant: TenantId, session: SessionId, commit_seq: i64) -> bool {
        let watermarks = self.sessions.entry((tenant, session)).or_default();
        let is_new = commit_seq >= watermarks.registered && commit_seq > watermarks.unregistered;
        if is_new {
            watermarks.unregistered = commit_seq;
        }
        is_new
    }

    /// Drops the watermarks that are no newer than their tenant's last reconciled commit.
    pub fn prune(&mut self) {
        let reconciled = std::mem::take(&mut self.reconciled);
        self.retain(|tenant, newest| newest > reconciled.get(&tenant).copied().unwrap_or(0));
        self.reconciled = reconciled;
    }

    pub fn remove_tenant(&mut self, removed: TenantId) {
        self.reconciled.remove(&removed);
        self.retain(|tenant, _| tenant != removed);
    }

    /// Keeps the entries for which `keep` returns true, given their tenant and their newest commit sequence number.
    fn retain(&mut self, keep: impl Fn(TenantId, i64) -> bool) {
        self.topics.retain(|key, watermarks| keep(key.tenant, watermarks.newest()));
        self.pages.retain(|(key, _), page| keep(key.tenant, page.commit_seq));
        self.sessions.retain(|(tenant, _), watermarks| keep(*tenant, watermarks.newest()));
        // Shrinking frees the capacity that a burst has left behind, and still leaves the maps room to grow.
        self.topics.shrink_to(4 * self.topics.len());
        self.pages.shrink_to(4 * self.pages.len());
        self.sessions.shrink_to(4 * self.sessions.len());
    }
}

/// Returns a topic's version. A missing topic has version 0, like one that has had no value yet.
pub fn version_of(state: &TopicState) -> i64 {
    state.as_ref().map_or(0, |topic| topic.version)
}
