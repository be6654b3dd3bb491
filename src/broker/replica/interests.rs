//! Tracks the node's *interests*, which are the topics and feeds whose changes it needs from the other nodes. To
//! *declare* an interest is to subscribe to it in NATS, and to *withdraw* it is to unsubscribe.

use foldhash::{HashMap, HashSet};

use crate::{
    broker::{
        local::{Feed, LocalState, SubscriberId},
        topic::TopicKey,
    },
    model::identity::TenantId,
};

/// Something whose changes this node subscribes to in NATS.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Interest {
    /// A topic that is cached, being loaded or subscribed to on this node.
    Topic(TopicKey),
    /// A feed that has a subscriber on this node.
    Feed(TenantId, Feed),
}

/// Says that this node has to subscribe to an interest in NATS, or can unsubscribe from it.
pub struct InterestChange {
    pub interest: Interest,
    /// Whether the node has gained the interest. Otherwise it has lost it.
    pub is_added: bool,
}

/// The interests that this node has declared, and those that it may have to declare or withdraw.
///
/// A request only notes an interest with [`Self::recheck`]. The comparison with the node's state happens later in
/// [`Self::take_changes`], so an interest that comes and goes in between causes no message.
#[derive(Default)]
pub struct Interests {
    topics: HashMap<TopicKey, DeclaredTopic>,
    feeds: HashSet<(TenantId, Feed)>,
    /// The interests that may have begun or ended, oldest first. One may be here more than once.
    unchecked: Vec<Interest>,
}

struct DeclaredTopic {
    /// Whether the topic was read since another node last published to it.
    was_read: bool,
}

impl Interests {
    /// Notes that the node may have gained or lost this interest.
    pub fn recheck(&mut self, interest: Interest) {
        self.unchecked.push(interest);
    }

    pub fn has_unchecked(&self) -> bool {
        !self.unchecked.is_empty()
    }

    /// Checks the newest `limit` unchecked interests, and returns those that the node has gained or lost.
    pub fn take_changes<W, S: SubscriberId>(
        &mut self,
        local: &mut LocalState<W, S>,
        limit: usize,
    ) -> Vec<InterestChange> {
        self.unchecked.extend(local.cache.take_removals().into_iter().map(Interest::Topic));
        let newest = self.unchecked.split_off(self.unchecked.len().saturating_sub(limit));
        // Shrinking frees the capacity that a burst has left behind.
        self.unchecked.shrink_to(4 * self.unchecked.len().max(limit));

        let mut changes = vec![];
        for interest in newest {
            let is_needed = match &interest {
                Interest::Topic(key) => local.uses_topic(key),
                Interest::Feed(tenant, feed) => local.notifier.feeds.has_subscribers(*tenant, feed),
            };
            let has_changed = if is_needed { self.declare(&interest) } else { self.withdraw(&interest) };
            if has_changed {
                changes.push(InterestChange { interest, is_added: is_needed });
            }
        }
        changes
    }

    /// Treats all interests as undeclared, so that [`Self::take_changes`] returns those that are still needed.
    pub fn redeclare_all(&mut self) {
        self.unchecked.extend(self.topics.drain().map(|(key, _)| Interest::Topic(key)));
        self.unchecked.extend(self.feeds.drain().map(|(tenant, feed)| Interest::Feed(tenant, feed)));
    }

    pub fn mark_read(&mut self, key: &TopicKey) {
        if let Some(topic) = self.topics.get_mut(key) {
            topic.was_read = true;
        }
    }

    /// Returns whether the topic was read since the last call.
    pub fn take_was_read(&mut self, key: &TopicKey) -> bool {
        self.topics.get_mut(key).is_some_and(|topic| std::mem::take(&mut topic.was_read))
    }

    /// Records an interest as declared, and returns whether it is new.
    fn declare(&mut self, interest: &Interest) -> bool {
        match interest {
            Interest::Topic(key) if self.topics.contains_key(key) => false,
            Interest::Topic(key) => {
                // The request that has brought the interest about counts as a read.
                self.topics.insert(key.clone(), DeclaredTopic { was_read: true });
                true
            }
            Interest::Feed(tenant, feed) => self.feeds.insert((*tenant, feed.clone())),
        }
    }

    /// Forgets an interest, and returns whether it was declared.
    fn withdraw(&mut self, interest: &Interest) -> bool {
        match interest {
            Interest::Topic(key) => self.topics.remove(key).is_some(),
            Interest::Feed(tenant, feed) => self.feeds.remove(&(*tenant, feed.clone())),
        }
    }
}
