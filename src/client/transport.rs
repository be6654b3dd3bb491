//! What the client needs from the layer below CoAP, and the UDP sockets that both implementations use.

use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Instant,
};

use tokio::net::UdpSocket;

use super::error::ClientError;

/// Carries whole CoAP messages to and from one server, without any guarantee of delivery.
pub trait Transport {
    /// The size in bytes of the largest message that fits one datagram.
    fn max_message(&self) -> usize;

    /// Sends one message. A failure is not reported: it counts as a lost datagram, which CoAP retransmits.
    fn send(&mut self, message: &[u8]) -> impl Future<Output = ()> + Send;

    /// Waits for the next message, and returns `None` if none has arrived by `deadline`.
    fn receive(
        &mut self,
        deadline: Instant,
    ) -> impl Future<Output = Result<Option<Vec<u8>>, ClientError>> + Send;
}

/// The wildcard address of `server`'s family. Binding it lets the system choose the source address and port.
pub fn unspecified_address(server: SocketAddr) -> SocketAddr {
    if server.is_ipv4() { (Ipv4Addr::UNSPECIFIED, 0).into() } else { (Ipv6Addr::UNSPECIFIED, 0).into() }
}

/// Opens a socket that is bound to `local` and exchanges datagrams only with `server`.
pub async fn connected_socket(local: SocketAddr, server: SocketAddr) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind(local).await?;
    socket.connect(server).await?;
    Ok(socket)
}
