//! The client's DTLS session on a UDP socket.

use std::{
    collections::VecDeque,
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    time::{Duration, Instant},
};

use tokio::{
    net::{UdpSocket, lookup_host},
    time::timeout_at,
};

use super::{ClientError, Target};
use crate::{
    dtls::{self, ClientCredentials, Connector, Outbound, Received, Session},
    model::route::Route,
};

/// Room for the largest record.
const MAX_DATAGRAM: usize = 18 << 10;

/// A way to a server for whole messages.
pub trait Channel {
    fn max_message(&self) -> usize;
    /// A failure counts as a lost datagram.
    fn send(&mut self, message: &[u8]) -> impl Future<Output = ()> + Send;
    /// The next message, or `None` at `deadline`.
    fn receive(
        &mut self,
        deadline: Instant,
    ) -> impl Future<Output = Result<Option<Vec<u8>>, ClientError>> + Send;
}

pub struct Transport {
    socket: UdpSocket,
    session: Session,
    out: Outbound,
    buffer: Vec<u8>,
    arrived: VecDeque<Vec<u8>>,
    closed: bool,
}

impl Transport {
    /// Tries each of the host's addresses until one answers.
    pub async fn connect(
        target: &Target,
        credentials: &ClientCredentials,
        patience: Duration,
    ) -> Result<Self, ClientError> {
        let unreachable =
            |why: String| ClientError::Unreachable(format!("{} port {}: {why}", target.host, target.port));
        let found = lookup_host((&*target.host, target.port))
            .await
            .map_err(|error| unreachable(error.to_string()))?;
        let addresses: Vec<SocketAddr> = found.collect();
        let mut failure = unreachable("the name has no address".into());
        for address in &addresses {
            let end = Instant::now() + patience / addresses.len() as u32;
            match async { Self::shake_hands(open(*address).await?, target, credentials, end).await }.await {
                Ok(outcome) => return outcome,
                Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                    failure = unreachable("nothing listens there".into())
                }
                Err(error) => failure = unreachable(error.to_string()),
            }
        }
        Err(failure)
    }

    /// On a connected socket. The outer error is the network's, the inner one the broker's.
    pub async fn shake_hands(
        socket: UdpSocket,
        target: &Target,
        credentials: &ClientCredentials,
        end: Instant,
    ) -> io::Result<Result<Self, ClientError>> {
        let (mut out, mut buffer) = (Outbound::default(), vec![0; MAX_DATAGRAM]);
        let route = Route { peer: socket.peer_addr()?, local: socket.local_addr()?, via: None };
        let mut connector = match Connector::start(credentials, &target.host, route, Instant::now(), &mut out)
        {
            Ok(connector) => connector,
            Err(refusal) => return Ok(Err(ClientError::Handshake(refusal))),
        };
        let mut outcome = Ok(false);
        loop {
            for (_, datagram) in out.iter() {
                socket.send(datagram).await?;
            }
            out.clear();
            match outcome {
                Ok(false) if Instant::now() >= end => {
                    return Err(io::Error::new(io::ErrorKind::TimedOut, "no answer"));
                }
                Ok(false) => {}
                Ok(true) => break,
                Err(refusal) => return Ok(Err(ClientError::Handshake(refusal))),
            }
            match timeout_at(
                connector.deadline().map_or(end, |due| due.min(end)).into(),
                socket.recv(&mut buffer),
            )
            .await
            {
                Ok(size) => {
                    outcome =
                        connector.receive(buffer.get(..size?).unwrap_or_default(), Instant::now(), &mut out)
                }
                Err(_) => connector.on_timeout(Instant::now(), &mut out),
            }
        }
        let session = connector.finish().ok_or(io::ErrorKind::InvalidData)?;
        Ok(Ok(Self::resume(socket, session)))
    }

    pub fn resume(socket: UdpSocket, session: Session) -> Self {
        let (out, buffer) = (Outbound::default(), vec![0; MAX_DATAGRAM]);
        Self { socket, session, out, buffer, arrived: VecDeque::new(), closed: false }
    }

    /// Gives up the socket without a word, as a device that goes to sleep does.
    pub fn suspend(self) -> Session {
        self.session
    }

    /// The two ends at the time of the handshake.
    pub fn route(&self) -> Route {
        self.session.route()
    }

    /// Frees the session's place at the broker.
    pub async fn close(mut self) {
        self.session.close(&mut self.out);
        for (_, datagram) in self.out.iter() {
            let _ = self.socket.send(datagram).await;
        }
    }
}

impl Channel for Transport {
    fn max_message(&self) -> usize {
        self.session.max_plaintext()
    }

    /// If this machine's address has gone, the session moves to a new one.
    async fn send(&mut self, message: &[u8]) {
        self.session.send(message, &mut self.out);
        for (route, datagram) in self.out.iter() {
            let Err(error) = self.socket.send(datagram).await else { continue };
            if error.kind() != io::ErrorKind::ConnectionRefused
                && let Ok(socket) = open(route.peer).await
            {
                self.socket = socket;
            }
            let _ = self.socket.send(datagram).await;
        }
        self.out.clear();
    }

    async fn receive(&mut self, deadline: Instant) -> Result<Option<Vec<u8>>, ClientError> {
        while self.arrived.is_empty() {
            if self.closed {
                return Err(ClientError::Closed);
            }
            let Ok(received) = timeout_at(deadline.into(), self.socket.recv(&mut self.buffer)).await else {
                break;
            };
            // An error here is an ICMP message, as while the broker restarts.
            for record in
                dtls::records(self.buffer.get(..received.unwrap_or(0)).unwrap_or_default(), 0).flatten()
            {
                let mut plaintext = Vec::new();
                match self.session.receive(self.session.route(), &record, &mut plaintext, &mut self.out) {
                    Ok(Received::Data { .. }) => self.arrived.push_back(plaintext),
                    Ok(Received::Closed) => self.closed = true,
                    Ok(Received::Handled) | Err(_) => {}
                }
            }
        }
        Ok(self.arrived.pop_front())
    }
}

/// The local address that leaves the choice of a way to `peer` to the system.
pub fn any_address(peer: SocketAddr) -> SocketAddr {
    if peer.is_ipv4() { (Ipv4Addr::UNSPECIFIED, 0).into() } else { (Ipv6Addr::UNSPECIFIED, 0).into() }
}

pub async fn open(peer: SocketAddr) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind(any_address(peer)).await?;
    socket.connect(peer).await.map(|()| socket)
}
