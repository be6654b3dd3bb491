//! The door for Kafka clients: streams as Kafka topics, over TLS with the devices' certificates.
//!
//! Each connection is a task that serves its requests in order. It reads streams and cursors from the store, and
//! asks the node for the rest: its admission, its current rights, and its publishes.

pub mod batch;
mod compression;
mod connection;
mod errors;
mod group;
mod handlers;
mod listener;
mod placement;
pub mod request;
mod wire;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use openssl::ssl::SslContext;
use tokio::sync::{Notify, oneshot, watch};

pub use self::listener::{serve, tls_context};
use crate::{
    broker::{PartitionId, ProduceBatch, WriteError, WriteOutcome},
    model::identity::{AuthError, NodeId, SessionId, VerifiedCertificate},
    node::SessionGrants,
    pki::Anchors,
    policy::{Denied, Scope},
    store::{
        cluster::membership::Membership,
        read::{limiter::ConcurrencyLimiter, logs::StreamStore},
    },
};

/// What the door needs of the running broker.
pub struct ListenerContext {
    pub node: Box<dyn Fn(NodeRequest) + Send + Sync>,
    pub logs: StreamStore,
    pub tls: watch::Receiver<SslContext>,
    pub anchors: watch::Receiver<Arc<Anchors>>,
    /// Where clients are told to connect. Without it, that is the name that they have used, or else `host`.
    pub advertised: Option<(String, u16)>,
    pub host: Option<String>,
    /// In a cluster, clients are told of all nodes instead.
    pub cluster: Option<(NodeId, watch::Receiver<Membership>)>,
}

/// What all connections share.
struct Shared {
    outside: ListenerContext,
    groups: handlers::membership::Groups,
    /// For unpacking batches and checking their signatures.
    unpacking: ConcurrencyLimiter,
}

/// A connection asks one thing at a time, and waits for the answer.
pub enum NodeRequest {
    /// A refused one gets no answer.
    Admit {
        peer: SocketAddr,
        certificate: Result<VerifiedCertificate, AuthError>,
        answer: oneshot::Sender<SessionHandle>,
    },
    /// From now on, only these stir the guest.
    Subscribe {
        guest: SessionId,
        partitions: Vec<(Scope, PartitionId)>,
        done: oneshot::Sender<()>,
    },
    Produce {
        guest: SessionId,
        batch: ProduceBatch,
        answer: oneshot::Sender<Produced>,
    },
    /// For the record.
    Denied {
        guest: SessionId,
        denied: Denied,
        done: oneshot::Sender<()>,
    },
    Leave(SessionId),
}

/// What became of a batch, and how long the next one has to wait for the rates.
pub type Produced = (Result<WriteOutcome, WriteError>, Duration);

/// An admitted connection's ties to the node.
pub struct SessionHandle {
    pub id: SessionId,
    /// It closes when the connection has to.
    pub standing: watch::Receiver<SessionGrants>,
    /// A partition that it follows may have new records.
    pub stirred: Arc<Notify>,
}

impl Shared {
    /// `None` if the node has stopped.
    async fn ask<T>(&self, ask: impl FnOnce(oneshot::Sender<T>) -> NodeRequest) -> Option<T> {
        let (answer, answered) = oneshot::channel();
        (self.outside.node)(ask(answer));
        answered.await.ok()
    }
}
