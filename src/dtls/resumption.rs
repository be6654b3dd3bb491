//! The bounded cache of sessions that a device may resume by their id.

use std::sync::Arc;

use hashlink::LinkedHashMap;

use crate::model::identity::{Credential, Secret};

/// How long after its full handshake a session can be resumed. OpenSSL enforces it.
pub const LIFETIME_SECONDS: u32 = 7 * 24 * 3600;

/// What is needed to resume one session.
#[derive(Clone)]
pub struct Resumable {
    /// OpenSSL's session in DER, which holds the master secret.
    pub state: Secret,
    /// What the full handshake proved. It is checked again at each resumption.
    pub credential: Arc<Credential>,
}

/// The resumable sessions by their id. When the cache is full, it evicts the least recently used.
///
/// OpenSSL's state contains the id too. To save those 32 bytes, an entry's state is stored without the id, behind
/// one byte that gives the offset at which the id was. [`Self::get`] puts it back.
pub struct ResumptionCache {
    entries: LinkedHashMap<[u8; 32], Resumable>,
    capacity: usize,
}

impl ResumptionCache {
    pub fn new(capacity: usize) -> Self {
        Self { entries: LinkedHashMap::new(), capacity }
    }

    pub fn get(&mut self, id: &[u8]) -> Option<Resumable> {
        let kept = self.entries.to_back(<&[u8; 32]>::try_from(id).ok()?)?;
        let (id_offset, state) = kept.state.expose().split_first()?;
        let (before, after) = state.split_at_checked(usize::from(*id_offset))?;
        Some(Resumable {
            state: Secret::new([before, id, after].concat()),
            credential: kept.credential.clone(),
        })
    }

    pub fn insert(&mut self, id: [u8; 32], Resumable { state, credential }: Resumable) {
        let state = state.expose();
        let without_id = (0..=u8::MAX).find_map(|id_offset| {
            let (before, rest) = state.split_at_checked(id_offset.into())?;
            Some(Secret::new([&[id_offset], before, rest.strip_prefix(&id)?].concat()))
        });
        self.entries.extend(without_id.map(|state| (id, Resumable { state, credential })));
        if self.entries.len() > self.capacity {
            self.entries.pop_front();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_session_used_longest_ago_makes_room() {
        let entry = Resumable {
            state: Secret::new([[1; 32], [2; 32], [3; 32]].concat()),
            credential: Arc::new(Credential::Psk([].into())),
        };
        let mut cache = ResumptionCache::new(2);
        cache.insert([1; 32], entry.clone());
        cache.insert([2; 32], entry.clone());
        assert_eq!(cache.get(&[2; 32]).unwrap().state.expose(), entry.state.expose());
        assert!(cache.get(&[1; 32]).is_some() && cache.get(&[1; 31]).is_none());
        cache.insert([3; 32], entry);
        assert_eq!([1, 2, 3].map(|id| cache.get(&[id; 32]).is_some()), [true, false, true]);
    }
}
