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
    model::{
        identity::{SessionId, TenantId},
        path::TopicPath,
    },
    util::budget::is_within_fair_share,
};

/// The most watermarks of topics, pages and sessions together. They accumulate only while no reconciliation comes. Once
/// a tenant has more than its fair share of this number, its changes from other nodes are dropped and left to the next
/// reconciliation, and [`Watermarks::record_page`] refuses its pages of last values.
const MAX_WATERMARKS: usize = 1 << 20;

/// The newest changes that this node has applied, so that it can recognise an older or a repeated one.
///
/// Only the changes since a tenant's last reconciliation need watermarks of their own, because any message from before
/// that is dropped. Commit sequence numbers start at 1, so a watermark of 0 is behind every change.
#[derive(Default)]
pub struct Watermarks<S> {
    tenants: HashMap<TenantId, TenantWatermarks<S>>,
    /// The number of watermarks of all tenants.
    len: usize,
}

#[derive(Default)]
struct TenantWatermarks<S> {
    /// The commit sequence number up to which the tenant's changes are reconciled.
    reconciled: i64,
    topics: HashMap<TopicPath, TopicWatermarks>,
    /// The last values that the subscribers of filters have read from the store.
    pages: HashMap<(TopicPath, S), PageWatermark>,
    sessions: HashMap<SessionId, SessionWatermarks>,
}

impl<S> TenantWatermarks<S> {
    fn len(&self) -> usize {
        self.topics.len() + self.pages.len() + self.sessions.len()
    }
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
        self.len
    }

    pub fn is_full(&self, tenant: TenantId) -> bool {
        let held = self.tenants.get(&tenant).map_or(0, TenantWatermarks::len);
        !is_within_fair_share(held + 1, MAX_WATERMARKS.saturating_sub(self.len))
    }

    /// Returns the tenants that have watermarks.
    pub fn tenants(&self) -> impl Iterator<Item = TenantId> {
        self.tenants.iter().filter(|(_, tenant)| tenant.len() > 0).map(|(id, _)| *id)
    }

    /// Returns the commit sequence number up to which the tenant's changes are reconciled.
    pub fn reconciled_through(&self, tenant: TenantId) -> i64 {
        self.tenants.get(&tenant).map_or(0, |tenant| tenant.reconciled)
    }

    /// Notes how far the tenant's changes are reconciled, and drops the watermarks that this makes needless.
    pub fn set_reconciled_through(&mut self, tenant: TenantId, commit_seq: i64) {
        self.tenants.entry(tenant).or_default().reconciled = commit_seq;
        self.prune(tenant);
    }

    /// Returns a topic's watermarks, or `None` if nothing has happened to it since the last reconciliation.
    pub fn topic(&self, key: &TopicKey) -> Option<TopicWatermarks> {
        self.tenants.get(&key.tenant)?.topics.get(&key.path).copied()
    }

    /// Returns a topic's watermarks for an update. If they have no version, they take that of the cached topic.
    pub fn topic_mut(&mut self, key: &TopicKey, cache: &Cache) -> &mut TopicWatermarks {
        let topics = &mut self.tenants.entry(key.tenant).or_default().topics;
        let watermarks = topics.entry(key.path.clone()).or_insert_with(|| {
            self.len += 1;
            TopicWatermarks::default()
        });
        watermarks.version = watermarks.version.or(cache.peek(key).map(version_of));
        watermarks
    }

    /// Returns the last version of a topic that this node knows of, from the watermarks or else from the cache.
    pub fn known_version(&self, key: &TopicKey, cache: &Cache) -> Option<i64> {
        let from_watermarks = self.topic(key).and_then(|watermarks| watermarks.version);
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
            if self.is_full(tenant) {
                return Err(BrokerError::Busy);
            }
            let watermark = PageWatermark { commit_seq, tag: Tag(record.number) };
            let pages = &mut self.tenants.entry(tenant).or_default().pages;
            if pages.insert((record.topic.clone(), subscriber), watermark).is_none() {
                self.len += 1;
            }
        }
        Ok(())
    }

    /// Whether a page has given the subscriber the topic as of `commit_seq` or later, or the very value with `tag`.
    pub fn page_covers(&self, key: &TopicKey, subscriber: S, commit_seq: i64, tag: Option<Tag>) -> bool {
        let page = self
            .tenants
            .get(&key.tenant)
            .and_then(|tenant| tenant.pages.get(&(key.path.clone(), subscriber)));
        page.is_some_and(|page| page.commit_seq >= commit_seq || Some(page.tag) == tag)
    }

    /// Notes that a commit has queued commands for a session. Returns whether no such commit or later one was known.
    pub fn advance_commands(&mut self, tenant: TenantId, session: SessionId, commit_seq: i64) -> bool {
        let watermarks = self.session_mut(tenant, session);
        let is_new = commit_seq > watermarks.commands_queued;
        if is_new {
            watermarks.commands_queued = commit_seq;
        }
        is_new
    }

    /// Notes that a commit has registered a session. Returns whether a later commit is known to have unregistered it.
    pub fn set_registered(&mut self, tenant: TenantId, session: SessionId, commit_seq: i64) -> bool {
        let watermarks = self.session_mut(tenant, session);
        watermarks.registered = commit_seq;
        watermarks.unregistered > commit_seq
    }

    /// Notes that a commit has unregistered a session. Returns whether that is new and no later registration is known.
    ///
    /// A registration in the same commit does not override the unregistration. A commit that does both runs on the
    /// session's own node, whose writer reports the two in their order.
    pub fn advance_unregistered(&mut self, tenant: TenantId, session: SessionId, commit_seq: i64) -> bool {
        let watermarks = self.session_mut(tenant, session);
        let is_new = commit_seq >= watermarks.registered && commit_seq > watermarks.unregistered;
        if is_new {
            watermarks.unregistered = commit_seq;
        }
        is_new
    }

    /// Drops the tenant's watermarks that are no newer than its last reconciled commit.
    pub fn prune(&mut self, id: TenantId) {
        let Some(tenant) = self.tenants.get_mut(&id) else { return };
        self.len -= tenant.len();
        let TenantWatermarks { reconciled, topics, pages, sessions } = tenant;
        topics.retain(|_, watermarks| watermarks.newest() > *reconciled);
        pages.retain(|_, page| page.commit_seq > *reconciled);
        sessions.retain(|_, watermarks| watermarks.newest() > *reconciled);
        // Shrinking frees the capacity that a burst has left behind, and still leaves the maps room to grow.
        topics.shrink_to(4 * topics.len());
        pages.shrink_to(4 * pages.len());
        sessions.shrink_to(4 * sessions.len());
        self.len += tenant.len();
    }

    pub fn remove_tenant(&mut self, id: TenantId) {
        if let Some(tenant) = self.tenants.remove(&id) {
            self.len -= tenant.len();
        }
    }

    fn session_mut(&mut self, tenant: TenantId, session: SessionId) -> &mut SessionWatermarks {
        self.tenants.entry(tenant).or_default().sessions.entry(session).or_insert_with(|| {
            self.len += 1;
            SessionWatermarks::default()
        })
    }
}

/// Returns a topic's version. A missing topic has version 0, like one that has had no value yet.
pub fn version_of(state: &TopicState) -> i64 {
    state.as_ref().map_or(0, |topic| topic.version)
}
