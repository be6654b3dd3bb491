//! The UDP sockets. Each answer leaves from the address that its request came to, or a NAT would drop it.

#[cfg(target_os = "linux")]
mod batch;

use std::{
    io::{self, IoSliceMut},
    net::{IpAddr, SocketAddr},
    task::Poll,
    time::{Duration, Instant},
};

use anyhow::Context;
use quinn_udp::{BATCH_SIZE, RecvMeta, Transmit, UdpSocketState};
use socket2::{Domain, Socket, Type};
use tokio::{io::Interest, net::UdpSocket};

use crate::{dtls::Outbound, model::route::Route};

/// The default size of a socket's buffers. The system grants at most `net.core.rmem_max` and `net.core.wmem_max`.
pub const SOCKET_BUFFER: usize = 16 << 20;
/// The size of each receive buffer in a batch. The kernel may join one peer's datagrams up to this size (GRO).
const RECEIVE_SLOT_BYTES: usize = 1 << 16;
/// A turn reads up to this many batches from a socket for each millisecond since the last read, where a shorter time
/// counts as one millisecond. So reading keeps up even while costly requests make the turns long. A datagram then waits
/// in its own tenant's queue, and not in the socket, where it would delay the datagrams of all tenants.
const RECEIVE_BATCHES_PER_MILLISECOND: usize = 4;
/// The most batches that one turn reads from a socket.
const MAX_RECEIVE_BATCHES: usize = 64;
/// The most datagrams that one system call sends.
#[cfg(target_os = "linux")]
const SEND_BATCH: usize = 64;
/// How long a turn waits for room in a full send buffer. After that, it drops each datagram that does not fit.
const SEND_TIMEOUT: Duration = Duration::from_millis(50);

/// A socket that is bound, but not yet registered with the runtime of the driver's thread.
pub struct BoundSocket {
    socket: std::net::UdpSocket,
    pub address: SocketAddr,
    /// The socket is bound to `[::]`, and takes IPv4 too.
    dual_stack: bool,
}

/// All UDP sockets of the broker. In each turn the driver calls [`Self::receive`] and [`Self::send`].
pub struct Sockets {
    listeners: Vec<UdpListener>,
    receive_buffer: Vec<u8>,
    /// When the last call of [`Self::receive`] ended.
    last_read: Instant,
}

/// What [`Sockets::send`] has done.
#[derive(Default)]
pub struct SendCounts {
    pub datagrams: u64,
    pub errors: u64,
}

struct UdpListener {
    socket: UdpSocket,
    state: UdpSocketState,
    address: SocketAddr,
    dual_stack: bool,
}

/// Binds one socket to each address. `[::]` also takes IPv4, unless an IPv4 address has the same port.
pub fn bind(addresses: &[SocketAddr], buffer_bytes: usize) -> anyhow::Result<Vec<BoundSocket>> {
    let mut sockets = Vec::new();
    for address in addresses {
        let has_ipv4_twin = addresses.iter().any(|other| other.is_ipv4() && other.port() == address.port());
        let dual_stack = address.is_ipv6() && address.ip().is_unspecified() && !has_ipv4_twin;
        let socket = bind_one(*address, dual_stack, buffer_bytes);
        sockets.push(socket.with_context(|| format!("cannot listen on {address}"))?);
    }
    Ok(sockets)
}

fn bind_one(address: SocketAddr, dual_stack: bool, buffer_bytes: usize) -> io::Result<BoundSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(!dual_stack)?;
    }
    // The broker also works with the system's default sizes.
    let _ = socket.set_recv_buffer_size(buffer_bytes);
    let _ = socket.set_send_buffer_size(buffer_bytes);
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    let socket = std::net::UdpSocket::from(socket);
    Ok(BoundSocket { address: socket.local_addr()?, socket, dual_stack })
}

impl Sockets {
    /// Registers the sockets with the current runtime.
    pub fn new(sockets: Vec<BoundSocket>) -> io::Result<Self> {
        let mut listeners = Vec::new();
        for BoundSocket { socket, address, dual_stack } in sockets {
            let state = UdpSocketState::new((&socket).into())?;
            listeners.push(UdpListener { socket: UdpSocket::from_std(socket)?, state, address, dual_stack });
        }
        Ok(Self {
            listeners,
            receive_buffer: vec![0; BATCH_SIZE * RECEIVE_SLOT_BYTES],
            last_read: Instant::now(),
        })
    }

    /// Waits until any socket has a datagram.
    pub async fn readable(&self) {
        std::future::poll_fn(|context| {
            let is_ready =
                self.listeners.iter().any(|listener| listener.socket.poll_recv_ready(context).is_ready());
            if is_ready { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }

    /// Calls `handle` for one turn's share of the datagrams that have arrived. It never waits.
    pub fn receive(&mut self, mut handle: impl FnMut(Route, &[u8])) {
        let milliseconds =
            self.last_read.elapsed().as_millis().clamp(1, MAX_RECEIVE_BATCHES as u128) as usize;
        let batches = (RECEIVE_BATCHES_PER_MILLISECOND * milliseconds).min(MAX_RECEIVE_BATCHES);
        for listener in &self.listeners {
            for _ in 0..batches {
                if !listener.receive_batch(&mut self.receive_buffer, &mut handle) {
                    break;
                }
            }
        }
        self.last_read = Instant::now();
    }

    /// Sends all of `outbound`, and empties it.
    pub async fn send(&self, outbound: &mut Outbound) -> SendCounts {
        let mut counts = SendCounts::default();
        let mut may_wait = true;
        let mut datagrams = outbound.iter();
        while let Some((route, datagram)) = datagrams.next() {
            let Some(listener) = self.listeners.iter().find(|listener| listener.serves(route.local)) else {
                counts.errors += 1;
                continue;
            };
            #[cfg(target_os = "linux")]
            if let sent @ 1.. =
                listener.send_batch(route.local, [(route, datagram)].into_iter().chain(datagrams.clone()))
            {
                counts.datagrams += sent as u64;
                for _ in 1..sent {
                    datagrams.next();
                }
                continue;
            }
            let mut result = listener.send(route, datagram);
            if may_wait && result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
                let retry = listener.socket.async_io(Interest::WRITABLE, || listener.send(route, datagram));
                match tokio::time::timeout(SEND_TIMEOUT, retry).await {
                    Ok(retried) => result = retried,
                    Err(_) => may_wait = false,
                }
            }
            match result {
                Ok(()) => counts.datagrams += 1,
                Err(_) => counts.errors += 1,
            }
        }
        drop(datagrams);
        outbound.clear();
        counts
    }
}

impl UdpListener {
    /// Reads datagrams with one system call. Returns whether the socket may have more.
    fn receive_batch(&self, buffer: &mut [u8], handle: &mut impl FnMut(Route, &[u8])) -> bool {
        let mut metas = [RecvMeta::default(); BATCH_SIZE];
        let mut chunks = buffer.chunks_mut(RECEIVE_SLOT_BYTES);
        let mut slots: [_; BATCH_SIZE] =
            std::array::from_fn(|_| IoSliceMut::new(chunks.next().unwrap_or_default()));
        let mut count = 0;
        // A batch that is not full has emptied the socket. Reporting `WouldBlock` tells tokio so, and saves the system
        // call that would find it out.
        let more = self.socket.try_io(Interest::READABLE, || {
            count = self.state.recv((&self.socket).into(), &mut slots, &mut metas)?;
            if count < BATCH_SIZE { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(()) }
        });
        for (meta, slot) in metas.iter().zip(&slots).take(count) {
            let local_ip = meta.dst_ip.unwrap_or(self.address.ip()).to_canonical();
            let route = Route {
                peer: with_ip(meta.addr, meta.addr.ip().to_canonical()),
                local: SocketAddr::new(local_ip, self.address.port()),
                via: None,
            };
            let bytes = slot.get(..meta.len).unwrap_or_default();
            // An empty datagram has no chunk, but is counted like any other.
            if bytes.is_empty() {
                handle(route, bytes);
            }
            for datagram in bytes.chunks(meta.stride.max(1)) {
                handle(route, datagram);
            }
        }
        more.is_ok()
    }

    /// Whether this socket can send from the address `local`.
    fn serves(&self, local: SocketAddr) -> bool {
        let bound = self.address.ip();
        let covers_family = self.dual_stack || bound.is_ipv4() == local.is_ipv4();
        self.address.port() == local.port()
            && (bound == local.ip() || (bound.is_unspecified() && covers_family))
    }

    /// The peer's address as this socket needs it: a dual-stack socket takes IPv4 addresses in their IPv6 form.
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

    /// Sends the first `datagrams`, up to one that does not leave from `local`. Returns how many were sent.
    #[cfg(target_os = "linux")]
    fn send_batch<'a>(&self, local: SocketAddr, datagrams: impl Iterator<Item = (Route, &'a [u8])>) -> usize {
        let from_local = datagrams.take(SEND_BATCH).take_while(|(route, _)| route.local == local);
        let socket = std::os::fd::AsRawFd::as_raw_fd(&self.socket);
        batch::send(
            socket,
            self.source(local),
            from_local.map(|(route, bytes)| (self.destination(route), bytes)),
        )
    }

    fn send(&self, route: Route, contents: &[u8]) -> io::Result<()> {
        let transmit = Transmit {
            destination: self.destination(route),
            ecn: None,
            contents,
            segment_size: None,
            src_ip: self.source(route.local),
        };
        self.state.try_send((&self.socket).into(), &transmit)
    }
}

/// Replaces the IP address. Unlike `SocketAddr::new`, it keeps the scope of a link-local address.
fn with_ip(mut address: SocketAddr, ip: IpAddr) -> SocketAddr {
    address.set_ip(ip);
    address
}
