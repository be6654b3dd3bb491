//! The running broker: the sockets, the threads and the clock around a `node::Node`.
//!
//! [`BoundServer::new`] opens the ports. [`BoundServer::start`] loads the broker's state and starts everything, and
//! `Server::run` serves until it is told to stop. The work is spread like this:
//!
//! | Runs on | Module | Does |
//! |---|---|---|
//! | The thread `udp` | `driver` | Owns the node and the UDP sockets |
//! | The threads `handshake` | `workers` | Run OpenSSL's handshake steps, for DTLS and TLS |
//! | The caller's tokio runtime | `startup` starts them | The store, the Kafka and admin listeners, and NATS |

mod certificate;
mod config;
mod driver;
mod host;
mod http;
mod input;
mod kafka_bridge;
mod metrics;
mod registrar;
mod relay;
mod reporter;
mod running;
mod sockets;
mod startup;
mod state;
mod workers;

pub use self::{
    config::{CertificateFiles, ClusterConfig, ServerConfig},
    registrar::{DirectoryConfig, RemoteDirectory},
    running::Control,
    sockets::SOCKET_BUFFER,
    startup::BoundServer,
};
