//! A host and a port, as clients are told of them.

/// An address that clients are told to connect to. Unlike a `SocketAddr`, it may hold a DNS name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostPort {
    /// A DNS name or an IP address. An IPv6 address has no brackets.
    pub host: String,
    pub port: u16,
}
