//! CoAP without DTLS. Only an outside directory is spoken to that way.

use std::{io, net::SocketAddr, time::Instant};

use tokio::{net::UdpSocket, time::timeout_at};

use super::{Channel, ClientError, dtls::open};

/// RFC 7252 4.6.
const MAX_MESSAGE: usize = 1152;

pub struct Plain(UdpSocket);

impl Plain {
    pub async fn to(server: SocketAddr) -> io::Result<Self> {
        open(server).await.map(Self)
    }
}

impl Channel for Plain {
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
            Ok(Err(error)) => Err(ClientError::Unreachable(format!("the server: {error}"))),
            Err(_) => Ok(None),
        }
    }
}
