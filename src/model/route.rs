//! The addresses between which a datagram travels.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use serde::{Deserialize, Serialize};

use super::identity::NodeId;

/// The peer's address and ours. A reply has to leave from the address that the peer sent to, so both are kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Route {
    pub peer: SocketAddr,
    pub local: SocketAddr,
    /// The other node of the cluster that `local` belongs to, if the datagram was forwarded from there. Replies go
    /// back through that node.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub via: Option<NodeId>,
}

/// The source that per-source limits count `peer` under: its IPv4 address, or its IPv6 /64. One party usually holds
/// a whole /64, and could otherwise evade a limit by changing its address.
pub fn source_of(peer: SocketAddr) -> IpAddr {
    match peer.ip().to_canonical() {
        IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
        ip => ip,
    }
}
