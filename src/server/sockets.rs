//! The UDP sockets. Each answer leaves from the address that its request came to, or a NAT would drop it.

#[cfg(target_os = "linux")]
mod batch;

use std::{
    io::{self, IoSliceMut},
    net::{IpAddr, SocketAddr},
    task::Poll,
    time::Duration,
};

use anyhow::Context;
use quinn_udp::{BATCH_SIZE, RecvMeta, Transmit, UdpSocketState};
use socket2::{Domain, Socket, Type};
use tokio::{io::Interest, net::UdpSocket};

use crate::{dtls::Outbound, model::route::Route, node::counters::Counters};

/// What is asked for by default. The system gives no more than `net.core.rmem_max` and `net.core.wmem_max`.
pub const SOCKET_BUFFER: usize = 16 << 20;
/// The kernel may join datagrams from one peer into a buffer of up to this size.
const SLOT: usize = 1 << 16;
/// How many batches one turn reads from a socket.
const BATCHES: usize = 4;
/// The most datagrams in one call that sends.
#[cfg(target_os = "linux")]
const SEND_BATCH: usize = 64;
/// How long a turn waits for room in a full send buffer before it drops datagrams.
const SEND_PATIENCE: Duration = Duration::from_millis(50);

/// A socket that is bound but not yet tied to a runtime.
pub struct Bound {
    socket: std::net::UdpSocket,
    pub address: SocketAddr,
    dual_stack: bool,
}

/// `[::]` also takes IPv4, unless an IPv4 address with the same port is among `addresses`.
pub fn bind(addresses: &[SocketAddr], buffer: usize) -> anyhow::Result<Vec<Bound>> {
    let bind_one = |address: SocketAddr| -> io::Result<Bound> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        let has_ipv4 = addresses.iter().any(|other| other.is_ipv4() && other.port() == address.port());
        let dual_stack = address.is_ipv6() && address.ip().is_unspecified() && !has_ipv4;
        if address.is_ipv6() {
            socket.set_only_v6(!dual_stack)?;
        }
        let _ = (socket.set_recv_buffer_size(buffer), socket.set_send_buffer_size(buffer));
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        let socket = std::net::UdpSocket::from(socket);
        Ok(Bound { address: socket.local_addr()?, socket, dual_stack })
    };
    addresses
        .iter()
        .map(|address| bind_one(*address).with_context(|| format!("cannot listen on {address}")))
        .collect()
}

pub struct Sockets {
    listeners: Vec<Listener>,
    buffer: Vec<u8>,
}

struct Listener {
    socket: UdpSocket,
    state: UdpSocketState,
    address: SocketAddr,
    dual_stack: bool,
}

impl Sockets {
    pub fn new(bound: Vec<Bound>) -> io::Result<Self> {
        let listener = |Bound { socket, address, dual_stack }| {
            Ok(Listener {
                state: UdpSocketState::new((&socket).into())?,
                socket: UdpSocket::from_std(socket)?,
                address,
                dual_stack,
            })
        };
        Ok(Self {
            listeners: bound.into_iter().map(listener).collect::<io::Result<_>>()?,
            buffer: vec![0; BATCH_SIZE * SLOT],
        })
    }

    pub async fn readable(&self) {
        std::future::poll_fn(|context| {
            match self.listeners.iter().any(|l| l.socket.poll_recv_ready(context).is_ready()) {
                true => Poll::Ready(()),
                false => Poll::Pending,
            }
        })
        .await;
    }

    /// Hands over one turn's share of the datagrams that have arrived.
    pub fn receive(&mut self, mut take: impl FnMut(Route, &[u8])) {
        let mut metas = [RecvMeta::default(); BATCH_SIZE];
        for Listener { socket, state, address, .. } in &self.listeners {
            for _ in 0..BATCHES {
                let mut chunks = self.buffer.chunks_mut(SLOT);
                let mut slots: [_; BATCH_SIZE] =
                    std::array::from_fn(|_| IoSliceMut::new(chunks.next().unwrap_or_default()));
                let mut count = 0;
                // A batch that is not full has emptied the socket, which saves the call that would find that out.
                let more = socket.try_io(Interest::READABLE, || {
                    count = state.recv(socket.into(), &mut slots, &mut metas)?;
                    if count < BATCH_SIZE { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(()) }
                });
                for (meta, slot) in metas.iter().zip(&slots).take(count) {
                    let local =
                        SocketAddr::new(meta.dst_ip.unwrap_or(address.ip()).to_canonical(), address.port());
                    let route =
                        Route { peer: with_ip(meta.addr, meta.addr.ip().to_canonical()), local, via: None };
                    let bytes = slot.get(..meta.len).unwrap_or_default();
                    bytes
                        .chunks(meta.stride.max(1))
                        .chain(bytes.is_empty().then_some(bytes))
                        .for_each(|datagram| take(route, datagram));
                }
                if more.is_err() {
                    break;
                }
            }
        }
    }

    pub async fn send(&self, out: &mut Outbound, counters: &mut Counters) {
        let (mut patient, mut datagrams) = (true, out.iter());
        while let Some((route, datagram)) = datagrams.next() {
            let mut outcome = Err(io::ErrorKind::AddrNotAvailable.into());
            if let Some(listener) = self.listeners.iter().find(|listener| listener.serves(route.local)) {
                #[cfg(target_os = "linux")]
                if let sent @ 1.. =
                    listener.send_many(route.local, [(route, datagram)].into_iter().chain(datagrams.clone()))
                {
                    counters.datagrams_sent += sent as u64;
                    datagrams.by_ref().take(sent - 1).for_each(drop);
                    continue;
                }
                outcome = listener.send(route, datagram);
                if patient && outcome.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
                    let waiting =
                        listener.socket.async_io(Interest::WRITABLE, || listener.send(route, datagram));
                    let waited = tokio::time::timeout(SEND_PATIENCE, waiting).await;
                    patient = waited.is_ok();
                    outcome = waited.unwrap_or(outcome);
                }
            }
            *if outcome.is_ok() { &mut counters.datagrams_sent } else { &mut counters.send_errors } += 1;
        }
        drop(datagrams);
        out.clear();
    }
}

impl Listener {
    fn serves(&self, local: SocketAddr) -> bool {
        let own = self.address.ip();
        let covers = own == local.ip()
            || (own.is_unspecified() && (self.dual_stack || own.is_ipv4() == local.is_ipv4()));
        covers && self.address.port() == local.port()
    }

    fn destination(&self, route: Route) -> SocketAddr {
        match route.peer.ip() {
            IpAddr::V4(ip) if self.dual_stack => with_ip(route.peer, ip.to_ipv6_mapped().into()),
            _ => route.peer,
        }
    }

    /// The address to send from, if the socket has several.
    fn source(&self, local: SocketAddr) -> Option<IpAddr> {
        Some(local.ip()).filter(|ip| self.address.ip().is_unspecified() && !ip.is_unspecified())
    }

    /// Sends as many of the first datagrams as leave from `local`, and tells how many went out.
    #[cfg(target_os = "linux")]
    fn send_many<'a>(&self, local: SocketAddr, datagrams: impl Iterator<Item = (Route, &'a [u8])>) -> usize {
        let own = datagrams.take(SEND_BATCH).take_while(|(route, _)| route.local == local);
        let socket = std::os::fd::AsRawFd::as_raw_fd(&self.socket);
        batch::send(socket, self.source(local), own.map(|(route, bytes)| (self.destination(route), bytes)))
    }

    fn send(&self, route: Route, contents: &[u8]) -> io::Result<()> {
        let (destination, src_ip) = (self.destination(route), self.source(route.local));
        self.state.try_send(
            (&self.socket).into(),
            &Transmit { destination, ecn: None, contents, segment_size: None, src_ip },
        )
    }
}

/// Keeps the scope of a link-local address.
fn with_ip(mut address: SocketAddr, ip: IpAddr) -> SocketAddr {
    address.set_ip(ip);
    address
}
