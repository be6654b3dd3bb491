//! One broker process without its I/O. This module admits and manages the sessions of every transport, and connects
//! them to `api` and `broker`.
//!
//! A [`Node`] takes datagrams, results from the store and the time. It leaves datagrams to send and work to do in its
//! outbox. `server` connects it to sockets and PostgreSQL, and `simulation` to a network and a store in memory.
//!
//! There are two kinds of session. A DTLS session is served here, by `api`. An external session is a connection that
//! a task outside the node serves, as the Kafka listener does. Both kinds have one life cycle:
//!
//! 1. `admission` has the store look up the peer's credential, and opens the session.
//! 2. `manager` checks the session's tenant, credential and policy whenever the session is used.
//! 3. When an operator changes a device or a CA, `manager` has the credential looked up again.
//! 4. `manager` ends the session, and releases its subscriptions.
//!
//! One thread does all this work, and `scheduler` divides it among the tenants.

mod activity;
mod admission;
mod channel;
mod control;
mod counters;
mod engine;
mod external;
mod forwarding;
mod grants;
mod limits;
mod manager;
mod message_queue;
mod monitor;
mod outbox;
mod restart;
mod scheduler;
mod session;
#[cfg(any(test, feature = "fuzzing"))]
pub mod simulation;
mod snapshot;
mod sweep;
mod table;
mod throttle;
mod timers;

pub use self::{
    activity::{ActivityBuffer, CountedDenial},
    control::{ControlUpdate, CredentialLookup, LookupPurpose, TenantState},
    counters::{Counters, EndCause},
    engine::Node,
    forwarding::ForwardedRecord,
    grants::SessionGrants,
    limits::NodeLimits,
    outbox::ExternalEvent,
    restart::SavedChunk,
    snapshot::Snapshot,
};

#[cfg(test)]
mod tests;
