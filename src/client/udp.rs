//! CoAP without DTLS. The broker uses it only to register at an external resource directory.

use std::{io, net::SocketAddr, time::Instant};

use tokio::{net::UdpSocket, time::timeout_at};

use super::{
    error::ClientError,
    transport::{Transport, connected_socket, unspecified_address},
};

/// The message size that RFC 7252 4.6 recommends for a path whose MTU is unknown.
const MAX_MESSAGE: usize = 1152;

/// A [`Transport`] that sends each message as one unprotected datagram.
pub struct UdpTransport(UdpSocket);

impl UdpTransport {
    pub async fn connect(server: SocketAddr) -> io::Result<Self> {
        connected_socket(unspecified_address(server), server).await.map(Self)
    }
}

impl Transport for UdpTransport {
    fn max_message(&self) -> usize {
        MAX_MESSAGE
    }

    async fn send(&mut self, message: &[u8]) {
        let _ = self.0.send(message).await;
    }

    async fn receive(&mut self, deadline: Instant) -> Result<Option<Vec<u8>>, ClientError> {
        let mut buffer = Vec::with_capacity(2 * MAX_MESSAGE);
        match timeout_at(deadline.into(), self.0.recv_buf(&mut buffer)).await {
            Ok(Ok(_)) => Ok(Some(buffer)),
            Ok(Err(error)) => Err(ClientError::unreachable("the server", error)),
            Err(_elapsed) => Ok(None),
        }
    }
}
