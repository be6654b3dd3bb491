//! What the server gives the Kafka listener, and the state that all of the listener's connections share.

use std::{net::IpAddr, sync::Arc};

use openssl::ssl::SslContext;
use tokio::{
    sync::{oneshot, watch},
    task::spawn_blocking,
};

use super::{group::coordinator::GroupCoordinator, session::NodeRequest};
use crate::{
    broker::BrokerError,
    model::{
        host_port::HostPort,
        identity::{NodeId, TenantId},
    },
    pki::Anchors,
    store::{
        cluster::Membership,
        read::{FairLimiter, Requester, StreamStore},
    },
    util::worker_pool::WorkerPool,
};

/// How many batches of one tenant are decoded at once. Further ones wait, and fail as busy if that takes too long.
const DECODERS_PER_TENANT: usize = 1;
/// As many batches are decoded at once as there are cores, but at least this many, so that three busy tenants leave
/// room for another.
const MIN_DECODERS: usize = 4;

/// What the listener needs of the running broker. The server fills this in and passes it to `serve`.
pub struct ListenerContext {
    /// Puts a request into the node's queue, without waiting.
    pub send_to_node: Box<dyn Fn(NodeRequest) + Send + Sync>,
    pub streams: StreamStore,
    /// The TLS settings for new connections. They change when the broker's certificate does.
    pub tls: watch::Receiver<SslContext>,
    /// The trust anchors of all tenants, against which client certificates are verified.
    pub anchors: watch::Receiver<Arc<Anchors>>,
    /// The threads that run the steps of TLS handshakes. Their time is divided among tenants, and then among source
    /// addresses.
    pub handshake_workers: WorkerPool<Option<TenantId>, IpAddr>,
    /// The advertised listener of a broker that runs alone, if the operator has set one.
    pub advertised_listener: Option<HostPort>,
    /// The host to advertise if `advertised_listener` is not set and the client has sent no server name (SNI).
    pub fallback_host: Option<String>,
    /// In a cluster, clients are told each node's advertised listener, and the two fields above are not used.
    pub cluster: Option<ClusterView>,
}

/// What the listener of a cluster's node knows of that cluster.
pub struct ClusterView {
    pub this_node: NodeId,
    pub membership: watch::Receiver<Membership>,
}

/// The state that all connections of the listener share.
pub struct ListenerState {
    pub server: ListenerContext,
    pub coordinator: GroupCoordinator,
    /// Divides the decoding of batches among tenants and their devices.
    decoders: FairLimiter,
    /// Divides the runtime's threads among the connections of all tenants. It leaves one thread for the store's
    /// commits, unless there is only one.
    pub threads: FairLimiter,
}

impl ListenerState {
    pub fn new(server: ListenerContext) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let threads = cores.saturating_sub(1).max(1);
        Self {
            threads: FairLimiter::new(threads, threads),
            server,
            coordinator: GroupCoordinator::default(),
            decoders: FairLimiter::new(cores.max(MIN_DECODERS), DECODERS_PER_TENANT),
        }
    }

    /// Sends the node a request that has no answer.
    pub fn tell_node(&self, request: NodeRequest) {
        (self.server.send_to_node)(request);
    }

    /// Sends the node the request that `make_request` builds around a reply channel, and waits for the answer.
    ///
    /// Returns `None` if the node drops the channel, because it has refused a client or has stopped.
    pub async fn ask_node<T>(
        &self,
        make_request: impl FnOnce(oneshot::Sender<T>) -> NodeRequest,
    ) -> Option<T> {
        let (sender, receiver) = oneshot::channel();
        self.tell_node(make_request(sender));
        receiver.await.ok()
    }

    /// Runs `decode` on a blocking thread, within the limits on decoders.
    ///
    /// Decompressing a batch and checking its signatures takes too long for a thread that serves other connections.
    pub async fn run_decoder<T: Send + 'static>(
        &self,
        requester: Requester,
        decode: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, BrokerError> {
        let slot = self.decoders.acquire(requester).await?;
        // The thread holds the slot, because it goes on decoding even if the connection is closed.
        let decoding = spawn_blocking(move || {
            let _slot = slot;
            decode()
        });
        decoding.await.map_err(|_| BrokerError::Busy)
    }
}
