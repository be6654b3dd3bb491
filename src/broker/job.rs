//! What the broker asks of the store, and what the store reports back.

use std::sync::Arc;

use bytes::Bytes;

use super::{Found, Key, Limits, Tag, Topic, Value, sealing::Screening};
use crate::{
    budget::Budget,
    identity::TenantId,
    path::TopicPath,
    policy::{Action, Permit},
    time::Timestamp,
};

/// Pairs a request to the store with its answer.
pub type Ticket = u64;

pub enum Job {
    /// Answered by one [`Report::Written`]. Writes to one topic keep their order.
    Write(Ticket, Write),
    /// Answered by [`Report::Loaded`], in its place among the writes.
    Load(Key),
    /// Answered by [`Effect::TenantInDoubt`], after all that was read before someone else changed its topics.
    Doubt(TenantId),
}

pub struct Write {
    pub permit: Permit,
    pub change: Change,
    pub condition: Condition,
    pub limits: Limits,
}

impl Write {
    pub fn key(&self) -> Key {
        Key { tenant: self.permit.tenant(), path: self.permit.topic().clone() }
    }
}

pub enum Change {
    Create {
        format: u16,
        attributes: Box<str>,
        max_age: Option<u32>,
    },
    Publish(Publication),
    /// With all that is below it.
    Remove,
}

impl Change {
    pub fn action(&self) -> Action {
        match self {
            Self::Create { .. } => Action::Create,
            Self::Publish(_) => Action::Publish,
            Self::Remove => Action::Remove,
        }
    }
}

pub struct Publication {
    /// `None` stands for the topic's own.
    pub format: Option<u16>,
    pub payload: Bytes,
    pub tag: Tag,
    pub max_age: Option<u32>,
    /// Whether a missing topic is to be created.
    pub creates: bool,
    /// Whether subscribers are to acknowledge it.
    pub confirmable: bool,
    /// Set if the topic is sealed and its format decides.
    pub screening: Option<Screening>,
}

impl Publication {
    /// To a topic that exists, in its format and with its Max-Age.
    pub fn plain(payload: Bytes) -> Self {
        Self {
            format: None,
            payload,
            tag: Tag(fastrand::i64(..)),
            max_age: None,
            creates: false,
            confirmable: true,
            screening: None,
        }
    }
}

/// What must hold for a request to go ahead. The default always holds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Condition {
    pub absent: bool,
    pub present: bool,
    pub one_of: Option<Vec<Tag>>,
}

impl Condition {
    pub fn check(&self, topic: Option<&Topic>, now: Timestamp) -> Result<(), Fault> {
        let tag = topic.and_then(|topic| topic.current(now)).map(|(value, _)| value.tag);
        let matches = self.one_of.as_ref().is_none_or(|tags| tag.is_some_and(|tag| tags.contains(&tag)));
        let exists_as_asked = if topic.is_some() { !self.absent } else { !self.present };
        if matches && exists_as_asked { Ok(()) } else { Err(Fault::Precondition) }
    }
}

/// A listing of what the permit's device may discover below the permit's topic.
pub struct Search {
    pub permit: Permit,
    /// The whole subtree, and not only the children.
    pub deep: bool,
    pub render: Render,
    /// Pays for the result for as long as it is kept.
    pub budget: Budget,
}

/// Gives an entry's text, or `None` to leave it out.
type Render = Box<dyn Fn(&Entry<'_>) -> Option<String> + Send + Sync>;

pub struct Entry<'a> {
    pub path: &'a TopicPath,
    pub format: u16,
    /// Empty for a parent that is shown only because it leads somewhere.
    pub attributes: &'a str,
}

pub struct Listing {
    /// In the order of their paths.
    pub entries: Vec<String>,
    /// Whether the device may discover anything there, matching or not.
    pub sees_any: bool,
}

pub enum Report {
    Written(Ticket, Written),
    Loaded(Key, Result<Found, Fault>),
    Listed(Ticket, Result<Listing, Fault>),
    /// What happened without a request.
    Happened(Vec<Effect>),
}

pub struct Written {
    pub outcome: Result<Outcome, Fault>,
    pub effects: Vec<Effect>,
}

impl From<Fault> for Written {
    fn from(fault: Fault) -> Self {
        Self { outcome: Err(fault), effects: vec![] }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Created,
    Changed,
    Removed,
}

/// A committed change to a topic.
pub enum Effect {
    /// The topic holds `value` unless `max_age` is 0.
    Published {
        key: Key,
        topic: Arc<Topic>,
        value: Value,
        max_age: Option<u32>,
        confirmable: bool,
    },
    /// It was created or set up anew.
    Configured(Key),
    Removed(Key),
    /// The store cannot tell whether a change to it, or to a topic above it, was committed.
    InDoubt(Key),
    TenantInDoubt(TenantId),
}

/// Why a request changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("the policy does not allow {0} on this topic")]
    Denied(Action),
    #[error("the policy does not allow remove on every topic below this one")]
    DeniedBelow,
    #[error("a shorter lifetime needs the remove right on this topic")]
    DeniedShortening,
    #[error("no such topic")]
    NotFound,
    #[error("no such parent topic")]
    NoParent,
    #[error("this topic is a parent and holds no value")]
    IsParent,
    #[error("a topic above this one is no parent")]
    BelowLeaf,
    #[error("this topic has content format {0}")]
    WrongFormat(u16),
    #[error("content format 40 marks a parent and cannot be published")]
    ParentFormat,
    #[error("the topic exists with content format {0}")]
    FormatTaken(u16),
    #[error(
        "this topic is sealed, and takes only content format 16, as `pub --group` makes it; if it has another, remove it first"
    )]
    NotSealed,
    #[error("this topic is sealed, so its ct has to be 16")]
    PlainOnSealed,
    #[error("this topic takes only sealed payloads, as `pub --group` makes them: {0}")]
    BadlySealed(&'static str),
    #[error("the If-Match or If-None-Match condition does not hold")]
    Precondition,
    #[error("over the {whose} limit of {rate} publishes a second")]
    TooFast { whose: &'static str, rate: u64, wait: u32 },
    #[error("over the tenant's quota of {0} {1}")]
    OverQuota(u64, &'static str),
    #[error("more than {0} topics at once; remove the subtree in parts")]
    TooManyToRemove(usize),
    #[error("the listing is larger than {0} bytes; add a filter or list a deeper topic")]
    ListingTooLarge(usize),
    #[error("too many requests are waiting for the database")]
    Busy,
    #[error("too many large values and listings are on their way to devices")]
    Crowded,
    #[error("the database is not reachable")]
    StoreDown,
    #[error("the database takes no writes at the moment")]
    Unwritable,
    #[error("the topic is locked in the database")]
    Locked,
    #[error("the database has refused this request")]
    Rejected,
}
