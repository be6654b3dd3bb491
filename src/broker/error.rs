//! The reasons for which the broker or the store refuses a request.

use crate::policy::Action;

/// Why a request was refused or has failed.
///
/// The messages go to devices as diagnostic payloads. The `api` and `kafka` layers each map the variants to their
/// protocol's codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BrokerError {
    #[error("the policy does not allow {0} on this topic")]
    Denied(Action),
    #[error("the policy does not allow remove on every topic below this one")]
    SubtreeRemovalDenied,
    #[error("a shorter lifetime needs the remove right on this topic")]
    ShorterLifetimeDenied,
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
    ExistsWithOtherFormat(u16),
    #[error(
        "this topic is sealed, and takes only content format 16, as `pub --group` makes it; if it has another, remove it first"
    )]
    NotSealed,
    #[error("this topic is sealed, so its ct has to be 16")]
    UnsealedFormat,
    #[error("this topic takes only sealed payloads, as `pub --group` makes them: {0}")]
    BadlySealed(&'static str),
    #[error("the topic-name is in use")]
    NameInUse,
    #[error("topic-name, topic-data and resource-type never change")]
    Immutable,
    #[error("another content format would end the value, which needs the remove right on this topic")]
    FormatChangeDenied,
    #[error("the topic is half created: it has no value")]
    HalfCreated,
    #[error("no such registration; register again")]
    NoRegistration,
    #[error("this is another device's registration")]
    ForeignRegistration,
    #[error("the registration's attributes are longer than {0} bytes")]
    TooManyAttributes(usize),
    #[error("a topic takes at most {0} links with if=core.a")]
    TooManyLinks(i64),
    #[error("no such stream")]
    NoStream,
    #[error("no such partition: they count from 0, and the stream has {0}")]
    NoPartition(u16),
    #[error("this offset is no longer kept; the earliest is {0}")]
    OffsetGone(i64),
    #[error("this offset lies past the end; the next record gets {0}")]
    OffsetAhead(i64),
    #[error("a partition keeps the cursors of at most {0} groups")]
    TooManyCursors(i64),
    #[error("an earlier batch of this producer is missing")]
    OutOfSequence,
    #[error("this producer has a later epoch")]
    OldEpoch,
    #[error("the If-Match or If-None-Match condition does not hold")]
    Precondition,
    /// A rate limit is exceeded. The client may try again in `wait` seconds.
    #[error("over the {whose} limit of {rate} publishes a second")]
    TooFast { whose: &'static str, rate: u64, wait: u32 },
    /// The device has exceeded its rate limit for costly reads, such as listings and wildcard reads. It may try again
    /// in `wait` seconds.
    #[error("over the device's share of listings, wildcards and other costly reads")]
    TooCostly { wait: u32 },
    /// A quota is exceeded. The fields are the limit and the name of what it counts, such as "topics".
    #[error("over the tenant's quota of {0} {1}")]
    OverQuota(u64, &'static str),
    #[error("more than {0} topics at once; remove the subtree in parts")]
    TooManyToRemove(usize),
    #[error("this write concerns more than {0} actuator links or waiting commands; send it in parts")]
    TooManyQueueRows(usize),
    #[error("the listing is larger than {0} bytes; add a filter, or ask for a part of it")]
    ListingTooLarge(usize),
    /// The request cannot be taken now. Usually too many requests are waiting for the store, or the replica can keep no
    /// more watermarks. A Kafka batch also gets this if the node is stopping or the device's rights have just changed.
    #[error("too many requests are waiting for the database")]
    Busy,
    #[error("too many large values and listings are on their way to devices")]
    MemoryExhausted,
    #[error("the database is not reachable")]
    StoreDown,
    #[error("the database takes no writes at the moment")]
    Unwritable,
    #[error("the topic is locked in the database")]
    Locked,
    #[error("the database has refused this request")]
    Rejected,
}

impl BrokerError {
    /// Whether the same request may succeed a little later.
    pub fn is_transient(self) -> bool {
        use BrokerError::{
            Busy, Locked, MemoryExhausted, Rejected, StoreDown, TooCostly, TooFast, Unwritable,
        };
        matches!(
            self,
            TooFast { .. }
                | TooCostly { .. }
                | Busy
                | MemoryExhausted
                | StoreDown
                | Unwritable
                | Locked
                | Rejected
        )
    }
}
