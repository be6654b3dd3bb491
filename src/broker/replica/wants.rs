//! What this node wants to hear of: topics with a subscriber or a cached copy, and what is followed.

use std::hash::Hash;

use foldhash::{HashMap, HashSet};

use crate::{
    broker::{Broker, Interest, Key},
    model::identity::TenantId,
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Want {
    Topic(Key),
    Feed(TenantId, Interest),
}

#[derive(Default)]
pub struct Wants {
    /// Those that it has asked for. Each topic with whether it was read since its last change.
    topics: HashMap<Key, bool>,
    feeds: HashSet<(TenantId, Interest)>,
    /// It may have begun or ceased to want these. The newest come first.
    unsure: Vec<Want>,
}

impl Wants {
    pub fn note_read(&mut self, key: &Key) {
        self.topics.get_mut(key).into_iter().for_each(|read| *read = true);
    }

    pub fn take_read(&mut self, key: &Key) -> bool {
        self.topics.get_mut(key).is_some_and(std::mem::take)
    }

    /// Tells whether that is a change.
    fn set(&mut self, want: &Want, is_wanted: bool) -> bool {
        match (want, is_wanted) {
            (Want::Topic(key), true) => {
                !self.topics.contains_key(key) && self.topics.insert(key.clone(), true).is_none()
            }
            (Want::Topic(key), false) => self.topics.remove(key).is_some(),
            (Want::Feed(tenant, interest), true) => self.feeds.insert((*tenant, interest.clone())),
            (Want::Feed(tenant, interest), false) => self.feeds.remove(&(*tenant, interest.clone())),
        }
    }
}

impl<W, S: Copy + Default + Hash + Ord> Broker<W, S> {
    pub(in crate::broker) fn reconsider(&mut self, want: impl FnOnce() -> Want) {
        self.replica.wants.unsure.extend(self.replica.is_active.then(want));
    }

    pub(super) fn is_wanted(&self, key: &Key) -> bool {
        self.cache.peek(key).is_some() || self.loading.contains_key(key) || self.has_subscribers(key)
    }

    /// Whether [`Self::take_wants`] has anything left to look at.
    pub fn is_unsure(&self) -> bool {
        !self.replica.wants.unsure.is_empty()
            || self.cache.departed.as_ref().is_some_and(|keys| !keys.is_empty())
    }

    /// Looks at up to `most`, and returns those that it has begun or ceased to want.
    pub fn take_wants(&mut self, most: usize) -> Vec<(Want, bool)> {
        let departed = self.cache.departed.iter_mut().flat_map(std::mem::take);
        self.replica.wants.unsure.extend(departed.map(Want::Topic));
        let unsure = &mut self.replica.wants.unsure;
        let newest = unsure.split_off(unsure.len().saturating_sub(most));
        unsure.shrink_to(4 * unsure.len().max(most));
        let changed = |want: Want| {
            let is_wanted = match &want {
                Want::Topic(key) => self.is_wanted(key),
                Want::Feed(tenant, interest) => self.is_followed(*tenant, interest),
            };
            self.replica.wants.set(&want, is_wanted).then_some((want, is_wanted))
        };
        newest.into_iter().filter_map(changed).collect()
    }

    /// All that it has asked for is forgotten, and has to be asked for again.
    pub fn repeat_wants(&mut self) {
        let Wants { topics, feeds, unsure } = &mut self.replica.wants;
        unsure.extend(topics.drain().map(|(key, _)| Want::Topic(key)));
        unsure.extend(feeds.drain().map(|(tenant, interest)| Want::Feed(tenant, interest)));
    }
}
