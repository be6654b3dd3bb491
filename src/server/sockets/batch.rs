//! Sends many datagrams with one call of Linux's `sendmmsg`.

use std::{
    io::IoSlice,
    net::{IpAddr, SocketAddr},
    os::fd::RawFd,
};

use nix::{
    cmsg_space,
    libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo},
    sys::socket::{ControlMessage, MsgFlags, MultiHeaders, SockaddrStorage, sendmmsg},
};

/// Sends `datagrams` in order, from the address `source` if there is one, and returns how many were sent. The call
/// gives no error for the first datagram that was not sent, so the caller has to send that one alone.
pub fn send<'a>(
    socket: RawFd,
    source: Option<IpAddr>,
    datagrams: impl Iterator<Item = (SocketAddr, &'a [u8])>,
) -> usize {
    let (addresses, slices): (Vec<_>, Vec<_>) =
        datagrams.map(|(to, bytes)| (Some(SockaddrStorage::from(to)), [IoSlice::new(bytes)])).unzip();
    // The control message borrows one of these.
    let (four, six);
    let (space, control) = match source {
        None => (None, None),
        Some(IpAddr::V4(ip)) => {
            let source = in_addr { s_addr: u32::from_ne_bytes(ip.octets()) };
            four = in_pktinfo { ipi_ifindex: 0, ipi_spec_dst: source, ipi_addr: in_addr { s_addr: 0 } };
            (Some(cmsg_space!(in_pktinfo)), Some(ControlMessage::Ipv4PacketInfo(&four)))
        }
        Some(IpAddr::V6(ip)) => {
            six = in6_pktinfo { ipi6_addr: in6_addr { s6_addr: ip.octets() }, ipi6_ifindex: 0 };
            (Some(cmsg_space!(in6_pktinfo)), Some(ControlMessage::Ipv6PacketInfo(&six)))
        }
    };
    let mut headers = MultiHeaders::preallocate(slices.len(), space);
    sendmmsg(socket, &mut headers, &slices, &addresses, control.as_slice(), MsgFlags::empty())
        .map_or(0, Iterator::count)
}
