//! The messages between a Kafka connection and the node, which treats the connection as an external session: one that
//! the node admits and ends, but whose requests a task outside the node serves.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use tokio::sync::{Notify, oneshot, watch};

use crate::{
    broker::{PartitionId, ProduceBatch, WriteError, WriteOutcome},
    model::identity::{AuthError, SessionId, VerifiedCertificate},
    node::SessionGrants,
    policy::{Denied, Scope},
};

/// What a connection asks of the node.
///
/// `Admit` comes first and `Leave` last. A connection waits for each answer before it asks again, except that it may
/// send up to 128 `Produce` requests for different partitions together. So the node's queue holds at most that many
/// requests of each connection, and its `Leave`.
pub enum NodeRequest {
    /// Reports how a TLS handshake has ended. If the node refuses the client, it drops `answer`.
    Admit {
        peer: SocketAddr,
        certificate: Result<VerifiedCertificate, AuthError>,
        answer: oneshot::Sender<SessionHandle>,
    },
    /// Replaces the set of partitions whose new records wake the connection.
    Subscribe { session: SessionId, partitions: Vec<(Scope, PartitionId)>, done: oneshot::Sender<()> },
    /// Stores a record batch. The answer comes once the batch is committed or refused.
    Produce { session: SessionId, batch: ProduceBatch, answer: oneshot::Sender<ProduceAnswer> },
    /// Reports a denial by the policy, so that the node counts it and shows it to the operator.
    Denied { session: SessionId, denied: Denied, done: oneshot::Sender<()> },
    /// Reports that the connection has closed.
    Leave(SessionId),
}

/// The node's answer to [`NodeRequest::Produce`].
pub struct ProduceAnswer {
    pub outcome: Result<WriteOutcome, WriteError>,
    /// How long the next batch has to wait for the rate limits.
    pub throttle: Duration,
}

/// A connection's end of its session, which it gets from the node when it is admitted.
pub struct SessionHandle {
    pub id: SessionId,
    /// The session's current grants. The node closes this channel to end the connection.
    pub grants: watch::Receiver<SessionGrants>,
    /// The node notifies this when a subscribed partition may have new records.
    pub records_available: Arc<Notify>,
}
