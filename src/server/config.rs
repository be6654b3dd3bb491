//! The settings of a running broker, as `coapost serve` or an embedding program gives them.

use std::{net::SocketAddr, path::PathBuf};

use super::registrar::DirectoryConfig;
use crate::{
    cluster::nats,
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
    /// A certificate to present in place of one from the broker's own CA.
    pub external_certificate: Option<CertificateFiles>,
    pub limits: NodeLimits,
    /// An external resource directory at which the broker registers its entry points.
    pub register_with: Option<DirectoryConfig>,
    pub cluster: Option<ClusterConfig>,
}

/// The PEM files of a certificate with its chain, and of its key.
#[derive(Clone)]
pub struct CertificateFiles {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

/// The settings that make a broker a node of a cluster.
pub struct ClusterConfig {
    pub nats: nats::NatsConfig,
    /// The node's number. Without one, the database assigns it.
    pub node: Option<NodeId>,
}
