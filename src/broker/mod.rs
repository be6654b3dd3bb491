//! The publish/subscribe core: topics, values, lifetimes, subscriptions and quotas. It knows no wire format and does no
//! I/O.
//!
//! In this module *the broker* is the [`Broker`] type, and *the store* is the layer that talks to PostgreSQL. A *feed*
//! is a topic filter or one partition of a stream. A *command* is a published value that is queued for delivery to an
//! actuator of a registered device.
//!
//! Start at [`Broker`] in `engine.rs`. It takes requests from the API, gives [`StoreJob`]s to the store, and turns the
//! store's [`StoreReport`]s into [`Event`]s for the sessions.
//!
//! - `local/` holds the parts of the broker's state: tenants, the cache, subscribers and waiting requests.
//! - `replica/` keeps that state in order when other nodes of a cluster change the same topics.
//! - `write/` holds the types of a write and the rules that decide on it. The store runs those rules for its
//!   commits.
//! - The other files define the types that the broker shares with the API and the store.

mod cursor;
mod directory;
mod effect;
mod engine;
mod error;
mod event;
mod job;
mod local;
mod notification;
mod position;
mod query;
mod reconciliation;
mod record;
#[cfg(test)]
mod released_format;
mod replica;
mod stream;
mod topic;
mod write;

pub use self::{
    cursor::{Cursor, MAX_CURSORS, cursor_filter, cursor_topic},
    directory::{
        Attributes, Binding, BindingKind, Command, CommandId, DIRECTORY_TOPIC, DirectoryOp,
        MAX_LINKS_TO_TOPIC, QUEUE_LENGTH, Registration, RegistrationParams, TRANSIENT_SECONDS,
    },
    effect::{Effect, Published},
    engine::{Broker, CommandCounters},
    error::BrokerError,
    event::Event,
    job::{JobId, StoreJob, StoreReport, VersionedTopic},
    local::{Feed, TenantActivity},
    notification::{Notification, TopicNotification},
    position::Position,
    query::{
        CursorOp, Depth, Listing, Page, PageSize, Query, QueryResult, RegistrationSearch, RenderTopic,
        Search, SearchKind, Start,
    },
    reconciliation::{ChangeEntry, ListedChange, MissedChanges, Reconciliation},
    record::{RECORD_OVERHEAD, Record},
    replica::{Interest, InterestChange, ReplicationCounters},
    stream::{MAX_APPENDED_BYTES, MAX_APPENDED_RECORDS, MAX_STREAMS, PartitionId, Stream, Streams},
    topic::{Tag, Topic, TopicKey, TopicSettings, TopicState, Value},
    write::{
        BindingRow, Change, CommitPlanner, Condition, Configuration, ConfigureMode, DueCommand, DueTopic,
        MAX_REMOVED, NewRecord, ProduceBatch, Producer, ProducerKey, ProducerSequence, Properties,
        Publication, Recipient, RemovalScope, RowChanges, StoredBatch, TopicAction, Usage, Write, WriteError,
        WriteOutcome, WriteResult,
    },
};
