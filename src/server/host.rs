//! The names and addresses of the machine that the broker runs on.

use std::net::{IpAddr, SocketAddr};

/// The most addresses of this machine that stand in for a listen address such as `0.0.0.0`.
const MAX_INTERFACE_ADDRESSES: usize = 8;

/// The host name, or the empty string if the system gives none.
pub fn machine_name() -> String {
    nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned()
}

/// The first of the operator's names that a client can connect to, which a wildcard name is not.
pub fn first_concrete_name(hosts: &[String]) -> Option<String> {
    hosts.iter().find(|host| !host.starts_with('*')).cloned()
}

/// The names for the broker's own certificate: the operator's first, then loopback and the listen addresses.
pub fn certificate_names(configured: &[String], listening: &[SocketAddr]) -> Vec<String> {
    let (unspecified, specific): (Vec<IpAddr>, Vec<IpAddr>) =
        listening.iter().map(SocketAddr::ip).partition(IpAddr::is_unspecified);
    // `[::]` takes IPv4 too, and `0.0.0.0` takes only that.
    let is_reachable = |ip: &IpAddr| unspecified.iter().any(|listener| listener.is_ipv6() || ip.is_ipv4());
    let interfaces = interface_addresses().into_iter().filter(is_reachable).take(MAX_INTERFACE_ADDRESSES);
    let addresses = specific.into_iter().chain(interfaces).map(|ip| ip.to_string());
    let loopback = ["localhost", "127.0.0.1", "::1"].map(String::from);

    let mut names = Vec::new();
    for name in configured.iter().cloned().chain(loopback).chain(addresses) {
        if !names.contains(&name) {
            names.push(name);
        }
    }
    names
}

/// The addresses of all network interfaces, without loopback and IPv6 link-local addresses.
fn interface_addresses() -> Vec<IpAddr> {
    let mut addresses = Vec::new();
    for interface in nix::ifaddrs::getifaddrs().into_iter().flatten() {
        let Some(address) = interface.address else { continue };
        if let Some(v4) = address.as_sockaddr_in() {
            addresses.push(IpAddr::V4(v4.ip()));
        } else if let Some(v6) = address.as_sockaddr_in6().filter(|v6| !v6.ip().is_unicast_link_local()) {
            addresses.push(IpAddr::V6(v6.ip()));
        }
    }
    addresses.retain(|ip| !ip.is_loopback());
    addresses
}
