//! The reports that the broker has received and not yet applied.

use std::collections::VecDeque;

use crate::broker::{job::StoreReport, topic::TopicKey};

/// The broker's queue of inputs. The broker takes the next one only when all events have been handed out.
///
/// Work that has to be done in several steps, with events in between, puts its later steps back at the front.
#[derive(Default)]
pub struct Inbox {
    inputs: VecDeque<InboxEntry>,
}

/// One step of work for the broker.
pub enum InboxEntry {
    Report(StoreReport),
    /// The replica holds back changes that arrive out of order. This entry asks it to apply the first one that it holds
    /// for this topic, if that change is due.
    ReleaseHeld {
        key: TopicKey,
        forced: ForcedRelease,
    },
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

impl Inbox {
    pub fn extend(&mut self, reports: Vec<StoreReport>) {
        self.inputs.extend(reports.into_iter().map(InboxEntry::Report));
    }

    /// Makes `report` the next input.
    pub fn push_front(&mut self, report: StoreReport) {
        self.inputs.push_front(InboxEntry::Report(report));
    }

    /// Makes the release of the topic's first held change the next input.
    pub fn push_release_front(&mut self, key: TopicKey, forced: ForcedRelease) {
        self.inputs.push_front(InboxEntry::ReleaseHeld { key, forced });
    }

    /// Queues the release of the topic's first held change behind all other inputs.
    pub fn push_release_back(&mut self, key: TopicKey, forced: ForcedRelease) {
        self.inputs.push_back(InboxEntry::ReleaseHeld { key, forced });
    }

    pub fn pop(&mut self) -> Option<InboxEntry> {
        self.inputs.pop_front()
    }

    pub fn is_empty(&self) -> bool {
        self.inputs.is_empty()
    }
}
