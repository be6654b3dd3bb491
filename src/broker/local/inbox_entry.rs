//! An entry in a tenant's inbox, with an estimate of its size and a smaller replacement for when memory is short.

use std::{collections::BTreeSet, vec};

use crate::{
    broker::{
        effect::Effect,
        error::BrokerError,
        job::{JobId, VersionedTopic},
        position::Position,
        query::QueryResult,
        reconciliation::{ChangeEntry, ListedChange, MissedChanges, Reconciliation},
        stream::PartitionId,
        topic::{TopicKey, TopicState},
        write::{WriteOutcome, WriteResult},
    },
    model::identity::TenantId,
    util::time::Timestamp,
};

/// A list of up to this many effects or changes is short. A short list is never reduced, because reloading all of a
/// tenant's topics would cost more than it saves.
pub const SHORT_LIST: usize = 64;
/// The estimated size in bytes of a cached topic, without its path and its payload.
const TOPIC_BYTES: usize = 256;

/// One step of work for the broker. The first variants are one tenant's part of a `StoreReport`.
pub enum InboxEntry {
    Written(JobId, WriteResult),
    Loaded(TopicKey, Result<TopicState, BrokerError>),
    LoadedVersioned(TopicKey, VersionedTopic),
    QueryFinished(JobId, Result<QueryResult, BrokerError>),
    /// Each of these effects is a step of its own.
    Effects(vec::IntoIter<Effect>),
    RemoteChange {
        position: Position,
        effect: Box<Effect>,
    },
    Reconcile(Reconciliation),
    /// The replica has begun a reconciliation, and this is the rest of its list.
    Compare(Comparison),
    /// The replica holds back changes that arrive out of order. This entry asks it to apply the first one that it holds
    /// for this topic, if that change is due.
    ReleaseHeld {
        key: TopicKey,
        forced: ForcedRelease,
    },
    /// The replica is to drop the watermarks that reconciliations have made needless.
    PruneWatermarks,
    /// All of the tenant's feed subscribers may have missed something.
    InvalidateFeeds,
}

/// One pass through a reconciliation's list of changes. It gathers the invalidations of feeds, so that each is sent
/// once.
pub struct Comparison {
    /// The changes that have not been compared with the watermarks yet.
    pub remaining: vec::IntoIter<ListedChange>,
    /// The commit sequence number of the last commit that the list covers.
    pub commit_seq: i64,
    /// The time at which the list begins.
    pub since: Timestamp,
    /// The partitions that the listed publishes were appended to.
    pub partitions: BTreeSet<PartitionId>,
    /// Whether the replica had no room to record a publish that the subscribers of filters have missed.
    pub has_overflowed: bool,
}

/// Which of a topic's held changes are due even if a publish before them is still missing.
#[derive(Clone, Copy)]
pub enum ForcedRelease {
    None,
    /// The changes with this commit sequence number or a lower one.
    Through(i64),
    All,
}

impl ForcedRelease {
    pub fn includes(self, commit_seq: i64) -> bool {
        match self {
            Self::None => false,
            Self::Through(last) => commit_seq <= last,
            Self::All => true,
        }
    }
}

impl InboxEntry {
    /// Estimates the memory that the entry holds. The result of a query is charged to a budget of its own.
    pub fn size(&self) -> usize {
        let contents = match self {
            Self::Written(_, WriteResult { outcome, effects }) => {
                let command = match outcome {
                    Ok(WriteOutcome::NextCommand(Some(command))) => command.payload.len(),
                    _ => 0,
                };
                command + effects.iter().map(effect_size).sum::<usize>()
            }
            Self::Loaded(key, Ok(state)) | Self::LoadedVersioned(key, VersionedTopic { state, .. }) => {
                let value = state.as_ref().and_then(|topic| topic.value.as_ref());
                TOPIC_BYTES + key.path.as_str().len() + value.map_or(0, |value| value.payload.len())
            }
            Self::Effects(effects) => effects.as_slice().iter().map(effect_size).sum(),
            Self::RemoteChange { effect, .. } => effect_size(effect),
            Self::Reconcile(reconciliation) => match &reconciliation.missed {
                MissedChanges::Listed(changes) => changes.iter().map(change_size).sum(),
                MissedChanges::Unknown { sessions_with_commands } => size_of_val(&sessions_with_commands[..]),
            },
            _ => 0,
        };
        size_of::<Self>() + contents
    }

    /// Returns a smaller replacement for the entry, which makes the broker read from the store later what was left out.
    /// Returns `None` if the entry can be dropped. The store cannot be paused for one tenant, so this is what limits
    /// the memory of a tenant that is behind.
    ///
    /// Publishes and the answers to requests are not reduced. The tenant's budget for requests limits their size.
    pub fn reduce(self, tenant: TenantId) -> Option<Self> {
        Some(match self {
            Self::Loaded(key, _) | Self::LoadedVersioned(key, _) => Self::Loaded(key, Err(BrokerError::Busy)),
            // A reconciliation finds the change, as it does if NATS loses it.
            Self::RemoteChange { .. } => return None,
            Self::Written(job, WriteResult { outcome, effects }) => {
                Self::Written(job, WriteResult { outcome, effects: without_removals(effects, tenant) })
            }
            Self::Effects(effects) => Self::Effects(without_removals(effects.collect(), tenant).into_iter()),
            Self::Reconcile(reconciliation) => Self::Reconcile(Reconciliation {
                missed: without_list(reconciliation.missed),
                ..reconciliation
            }),
            other => other,
        })
    }
}

/// Replaces a long list of removals with the one effect that makes the broker reload the tenant's topics.
fn without_removals(mut effects: Vec<Effect>, tenant: TenantId) -> Vec<Effect> {
    let is_removal = |effect: &Effect| matches!(effect.unordered(), Effect::Removed(_));
    if effects.iter().filter(|effect| is_removal(effect)).count() > SHORT_LIST {
        effects.retain(|effect| !is_removal(effect));
        effects.push(Effect::TenantStale(tenant));
        effects.shrink_to_fit();
    }
    effects
}

/// Replaces a long list of changes with what the store reports if it has no complete list.
fn without_list(missed: MissedChanges) -> MissedChanges {
    match missed {
        MissedChanges::Listed(changes) if changes.len() > SHORT_LIST => {
            let mut sessions = BTreeSet::new();
            for change in changes {
                if let ChangeEntry::Queued(session) = change.entry {
                    sessions.insert(session);
                }
            }
            MissedChanges::Unknown { sessions_with_commands: sessions.into_iter().collect() }
        }
        other => other,
    }
}

fn effect_size(effect: &Effect) -> usize {
    let contents = match effect {
        Effect::Ordered { effect, .. } => effect_size(effect),
        Effect::Published(published) => TOPIC_BYTES + published.value.payload.len(),
        Effect::CommandsQueued { sessions, .. } => size_of_val(&sessions[..]),
        _ => 0,
    };
    size_of::<Effect>() + contents + effect.key().map_or(0, |key| key.path.as_str().len())
}

fn change_size(change: &ListedChange) -> usize {
    match &change.entry {
        ChangeEntry::Published(path) | ChangeEntry::Changed(path) => {
            size_of_val(change) + path.as_str().len()
        }
        ChangeEntry::Queued(_) | ChangeEntry::Unregistered(_) => size_of_val(change),
    }
}
