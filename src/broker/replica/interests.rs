//! What this node wants to hear of: topics with a subscriber or a cached copy, and what is followed.

use std::hash::Hash;

use foldhash::{HashMap, HashSet};

use crate::{
    broker::{Broker, Feed, TopicKey},
    model::identity::TenantId,
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Interest {
    Topic(TopicKey),
    Feed(TenantId, Feed),
}

#[derive(Default)]
pub struct Interests {
    /// Those that it has asked for. Each topic with whether it was read since its last change.
    topics: HashMap<TopicKey, bool>,
    feeds: HashSet<(TenantId, Feed)>,
    /// It may have begun or ceased to want these. The newest come first.
    unsure: Vec<Interest>,
}

impl Interests {
    pub fn note_read(&mut self, key: &TopicKey) {
        self.topics.get_mut(key).into_iter().for_each(|read| *read = true);
    }

    pub fn take_read(&mut self, key: &TopicKey) -> bool {
        self.topics.get_mut(key).is_some_and(std::mem::take)
    }

    /// Tells whether that is a change.
    fn set(&mut self, want: &Interest, is_wanted: bool) -> bool {
        match (want, is_wanted) {
            (Interest::Topic(key), true) => {
                !self.topics.contains_key(key) && self.topics.insert(key.clone(), true).is_none()
            }
            (Interest::Topic(key), false) => self.topics.remove(key).is_some(),
            (Interest::Feed(tenant, interest), true) => self.feeds.insert((*tenant, interest.clone())),
            (Interest::Feed(tenant, interest), false) => self.feeds.remove(&(*tenant, interest.clone())),
        }
    }
}

impl<W, S: Copy + Default + Hash + Ord> Broker<W, S> {
    pub(in crate::broker) fn reconsider(&mut self, want: impl FnOnce() -> Interest) {
        self.replica.wants.unsure.extend(self.replica.is_active.then(want));
    }

    pub(super) fn is_wanted(&self, key: &TopicKey) -> bool {
        self.cache.peek(key).is_some() || self.loading.contains_key(key) || self.has_subscribers(key)
    }

    /// Whether [`Self::take_interest_changes`] has anything left to look at.
    pub fn has_interest_changes(&self) -> bool {
        !self.replica.wants.unsure.is_empty()
            || self.cache.departed.as_ref().is_some_and(|keys| !keys.is_empty())
    }

    /// Looks at up to `most`, and returns those that it has begun or ceased to want.
    pub fn take_interest_changes(&mut self, most: usize) -> Vec<(Interest, bool)> {
        let departed = self.cache.departed.iter_mut().flat_map(std::mem::take);
        self.replica.wants.unsure.extend(departed.map(Interest::Topic));
        let unsure = &mut self.replica.wants.unsure;
        let newest = unsure.split_off(unsure.len().saturating_sub(most));
        unsure.shrink_to(4 * unsure.len().max(most));
        let changed = |want: Interest| {
            let is_wanted = match &want {
                Interest::Topic(key) => self.is_wanted(key),
                Interest::Feed(tenant, interest) => self.is_followed(*tenant, interest),
            };
            self.replica.wants.set(&want, is_wanted).then_some((want, is_wanted))
        };
        newest.into_iter().filter_map(changed).collect()
    }

    /// All that it has asked for is forgotten, and has to be asked for again.
    pub fn redeclare_interests(&mut self) {
        let Interests { topics, feeds, unsure } = &mut self.replica.wants;
        unsure.extend(topics.drain().map(|(key, _)| Interest::Topic(key)));
        unsure.extend(feeds.drain().map(|(tenant, interest)| Interest::Feed(tenant, interest)));
    }
}
