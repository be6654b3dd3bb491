//! The settings of a running broker, as `coapost serve` or an embedding program gives them.

use std::{net::SocketAddr, path::PathBuf};

use super::registrar::RemoteDirectory;
use crate::{
    cluster::nats,
    dtls::ClientCredentials,
    model::{host_port::HostPort, identity::NodeId},
    node::NodeLimits,
};

/// The argument of `BoundServer::new`. A listener without an address stays off.
pub struct ServerConfig {
    /// The UDP addresses for coaps.
    pub listen: Vec<SocketAddr>,
    /// The size to ask for, for each socket's receive buffer and send buffer.
    pub socket_buffer: usize,
    /// The names and addresses by which devices reach the broker. They go into its certificate.
    pub hosts: Vec<String>,
    pub admin_listen: Option<SocketAddr>,
    pub kafka_listen: Option<SocketAddr>,
    /// The host and the port that Kafka clients are told to connect to.
    pub kafka_advertise: Option<HostPort>,
    /// The files of a certificate and its key, in place of the broker's own.
    pub brought: Option<(PathBuf, PathBuf)>,
    pub limits: NodeLimits,
    /// An outside directory, and what the broker proves itself with there.
    pub register_with: Option<(RemoteDirectory, Option<ClientCredentials>)>,
    pub cluster: Option<ClusterConfig>,
}

/// The settings that make a broker a node of a cluster.
pub struct ClusterConfig {
    pub nats: nats::NatsConfig,
    /// The node's number. Without one, the database assigns it.
    pub node: Option<NodeId>,
}
