//! The client's DTLS session on a UDP socket. `crate::dtls` has the protocol, and this file adds the I/O.

use std::{
    collections::VecDeque,
    io,
    net::SocketAddr,
    time::{Duration, Instant},
};

use tokio::{
    net::{UdpSocket, lookup_host},
    time::timeout_at,
};

use super::{
    error::ClientError,
    target::Target,
    transport::{Transport, connected_socket, unspecified_address},
};
use crate::{
    dtls::{self, ClientCredentials, Connector, Outbound, Received, Session},
    model::{identity::AuthError, route::Route},
};

/// The size of the receive buffer, which has room for the largest DTLS record.
const MAX_DATAGRAM: usize = 18 << 10;

/// A [`Transport`] over an established DTLS session.
///
/// [`Self::connect`] makes one from a URL, and [`Self::handshake`] from a socket that the caller has chosen.
/// [`Self::close`] ends the session. If the transport is only dropped, the session lives on at the broker.
pub struct DtlsTransport {
    socket: UdpSocket,
    session: Session,
    outbound: Outbound,
    buffer: Vec<u8>,
    /// The messages of the last datagram that have not been returned yet. A datagram may hold several records.
    received: VecDeque<Vec<u8>>,
    /// Whether the server has ended the session with an alert.
    is_closed: bool,
}

/// Why a handshake on one socket failed. Only after a network error is another address worth trying.
#[derive(Debug, thiserror::Error)]
pub enum HandshakeError {
    #[error(transparent)]
    Network(#[from] io::Error),
    #[error(transparent)]
    Aborted(#[from] AuthError),
}

impl DtlsTransport {
    /// Tries the host's addresses in turn until one answers. They share `timeout` equally.
    pub async fn connect(
        target: &Target,
        credentials: &ClientCredentials,
        timeout: Duration,
    ) -> Result<Self, ClientError> {
        let unreachable =
            |cause| ClientError::unreachable(format!("{} port {}", target.host, target.port), cause);
        let addresses: Vec<SocketAddr> =
            lookup_host((&*target.host, target.port)).await.map_err(unreachable)?.collect();
        let mut last_error = io::Error::new(io::ErrorKind::NotFound, "the name has no address");
        for &address in &addresses {
            let deadline = Instant::now() + timeout / addresses.len() as u32;
            let attempt = match connected_socket(unspecified_address(address), address).await {
                Ok(socket) => Self::handshake(socket, target, credentials, deadline).await,
                Err(error) => Err(error.into()),
            };
            last_error = match attempt {
                Ok(transport) => return Ok(transport),
                Err(HandshakeError::Aborted(error)) => return Err(ClientError::Handshake(error)),
                Err(HandshakeError::Network(error)) if error.kind() == io::ErrorKind::ConnectionRefused => {
                    io::Error::new(error.kind(), "nothing listens there")
                }
                Err(HandshakeError::Network(error)) => error,
            };
        }
        Err(unreachable(last_error))
    }

    /// Runs a handshake on a connected socket. The server's certificate has to name `target`'s host.
    pub async fn handshake(
        socket: UdpSocket,
        target: &Target,
        credentials: &ClientCredentials,
        deadline: Instant,
    ) -> Result<Self, HandshakeError> {
        let mut outbound = Outbound::default();
        let mut buffer = vec![0; MAX_DATAGRAM];
        let route = Route { peer: socket.peer_addr()?, local: socket.local_addr()?, via: None };
        let mut connector =
            Connector::start(credentials, &target.host, route, Instant::now(), &mut outbound)?;
        let mut is_complete: Result<bool, AuthError> = Ok(false);
        loop {
            // The output is sent before the result is checked, because a step that failed has left an alert for the
            // server in it.
            for (_, datagram) in outbound.iter() {
                socket.send(datagram).await?;
            }
            outbound.clear();
            if is_complete? {
                break;
            }
            if Instant::now() >= deadline {
                return Err(io::Error::new(io::ErrorKind::TimedOut, "no answer").into());
            }
            let wake_at = connector.deadline().map_or(deadline, |retransmit_at| retransmit_at.min(deadline));
            is_complete = match timeout_at(wake_at.into(), socket.recv(&mut buffer)).await {
                Ok(size) => {
                    let datagram = buffer.get(..size?).unwrap_or_default();
                    connector.receive(datagram, Instant::now(), &mut outbound)
                }
                Err(_elapsed) => {
                    connector.on_timeout(Instant::now(), &mut outbound);
                    Ok(false)
                }
            };
        }
        let session = connector.finish().ok_or_else(|| io::Error::from(io::ErrorKind::InvalidData))?;
        Ok(Self::resume(socket, session))
    }

    /// Continues an established session, such as one from [`Self::suspend`], on a connected socket.
    pub fn resume(socket: UdpSocket, session: Session) -> Self {
        Self {
            socket,
            session,
            outbound: Outbound::default(),
            buffer: vec![0; MAX_DATAGRAM],
            received: VecDeque::new(),
            is_closed: false,
        }
    }

    /// Closes the socket without telling the server, as a device that goes to sleep does.
    pub fn suspend(self) -> Session {
        self.session
    }

    /// The local and the remote address at the time of the handshake.
    pub fn route(&self) -> Route {
        self.session.route()
    }

    /// Sends `close_notify`, so that the session stops counting towards the device's limit at the broker.
    pub async fn close(mut self) {
        self.session.close(&mut self.outbound);
        for (_, datagram) in self.outbound.iter() {
            let _ = self.socket.send(datagram).await;
        }
    }

    /// Decrypts the records in the first `size` bytes of the buffer. A record that is not authentic is dropped.
    fn decrypt_datagram(&mut self, size: usize) {
        let datagram = self.buffer.get(..size).unwrap_or_default();
        for record in dtls::records(datagram, 0).flatten() {
            let mut plaintext = Vec::new();
            match self.session.receive(self.session.route(), &record, &mut plaintext, &mut self.outbound) {
                Ok(Received::Data { .. }) => self.received.push_back(plaintext),
                Ok(Received::Closed) => self.is_closed = true,
                Ok(Received::Handled) | Err(_) => {}
            }
        }
    }
}

impl Transport for DtlsTransport {
    fn max_message(&self) -> usize {
        self.session.max_plaintext()
    }

    /// Sends a message, and tries once more if that fails. The usual cause is that this machine has lost the socket's
    /// address, so the session first moves to a new socket. The error "connection refused" only reports an earlier ICMP
    /// message, so in that case the socket is kept.
    async fn send(&mut self, message: &[u8]) {
        self.session.send(message, &mut self.outbound);
        for (route, datagram) in self.outbound.iter() {
            let Err(error) = self.socket.send(datagram).await else { continue };
            if error.kind() != io::ErrorKind::ConnectionRefused
                && let Ok(socket) = connected_socket(unspecified_address(route.peer), route.peer).await
            {
                self.socket = socket;
            }
            let _ = self.socket.send(datagram).await;
        }
        self.outbound.clear();
    }

    async fn receive(&mut self, deadline: Instant) -> Result<Option<Vec<u8>>, ClientError> {
        while self.received.is_empty() {
            if self.is_closed {
                return Err(ClientError::Closed);
            }
            match timeout_at(deadline.into(), self.socket.recv(&mut self.buffer)).await {
                Ok(Ok(size)) => self.decrypt_datagram(size),
                // The error reports an ICMP message, as while the broker restarts. The session may survive that.
                Ok(Err(_)) => {}
                Err(_elapsed) => break,
            }
        }
        Ok(self.received.pop_front())
    }
}
