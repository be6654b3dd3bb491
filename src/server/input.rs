//! What other threads and tasks send to the thread that owns the node.

use tokio::sync::{mpsc, oneshot};

use crate::{
    cluster::{BusEvent, BusStatus},
    dtls::{HandshakeJobResult, ServerContext},
    kafka::NodeRequest,
    node::{ActivityBuffer, ControlUpdate, Snapshot},
};

/// The sending end of the driver's inputs. The channel is unbounded, because each sender limits how much it has
/// outstanding. A send fails only when the driver has stopped.
pub type InputSender = mpsc::UnboundedSender<Input>;

/// A message to the driver. The driver handles inputs in order, and before the datagrams of the same turn.
pub enum Input {
    /// Changes and answers from the change feed.
    Updates(Vec<ControlUpdate>),
    HandshakeJobDone(HandshakeJobResult),
    /// The certificate for new handshakes.
    Certificate(ServerContext),
    Kafka(NodeRequest),
    Cluster(BusEvent),
    /// Asks for the current figures.
    Snapshot(oneshot::Sender<DriverSnapshot>),
    /// Asks for the current figures, and takes what was recorded about devices.
    SnapshotAndActivity(oneshot::Sender<(DriverSnapshot, ActivityBuffer)>),
    /// Makes the driver answer the requests that the node has accepted, and then return the node.
    Stop,
}

/// The figures of the node and of its connection to the cluster, at one moment.
pub struct DriverSnapshot {
    pub node: Snapshot,
    /// This is set only in a cluster.
    pub bus: Option<BusStatus>,
}
