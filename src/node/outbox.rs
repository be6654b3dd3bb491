//! The work that the node leaves for its caller.

use super::{control::CredentialLookup, grants::SessionGrants};
use crate::{
    broker::{PartitionId, WriteError, WriteOutcome},
    dtls::{HandshakeJob, Outbound},
    model::identity::SessionId,
};

/// The node's output, which the caller empties in each turn. Jobs and queries for the store wait in the broker instead.
#[derive(Default)]
pub struct Outbox {
    pub datagrams: Outbound,
    /// Handshake steps to run on a worker thread. Each result goes to `Node::handshake_job_done`.
    pub handshake_jobs: Vec<HandshakeJob>,
    /// Lookups for the store. Each answer goes to `Node::update`.
    pub lookups: Vec<CredentialLookup>,
    /// What the tasks of external sessions have to be told, in order.
    pub external_events: Vec<(SessionId, ExternalEvent)>,
}

/// What the node tells the task that serves an external session.
pub enum ExternalEvent {
    /// The credential is valid, and the session may make requests.
    Admitted(SessionGrants),
    /// These grants replace the earlier ones.
    GrantsChanged(SessionGrants),
    /// A partition to which the session has subscribed may have new records.
    RecordsAvailable,
    /// The store has committed or refused the session's batch for this partition.
    Produced(PartitionId, Result<WriteOutcome, WriteError>),
    /// The session was refused or has ended, and the task has to close its connection.
    Closed,
}
