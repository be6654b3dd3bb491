//! The certificate that the broker presents: its own, which it renews, or one that the operator brought.

use std::{
    net::{IpAddr, SocketAddr},
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, ensure};
use openssl::{ssl::SslContext, x509::X509};

use crate::{
    dtls::ServerContext,
    kafka,
    pki::{self, KeyPair, Profile},
    util::time::Timestamp,
};

/// The broker's own certificate lasts this long, and is renewed when a third of that has passed.
const VALIDITY: Duration = Duration::from_secs(90 * 24 * 3600);
/// The most addresses of this machine that stand in for a listen address such as `0.0.0.0`.
const MAX_INTERFACE_ADDRESSES: usize = 8;

pub enum Source {
    Own { authority: KeyPair, hosts: Vec<String> },
    Brought { certificate: PathBuf, key: PathBuf },
}

pub struct Presented {
    pub context: ServerContext,
    /// For the Kafka listener.
    pub tls: SslContext,
    pub not_after: Timestamp,
    pub renew_at: Timestamp,
    /// The top of a brought chain, for devices to trust.
    pub top: Option<X509>,
}

impl Source {
    pub fn load(&self, now: Timestamp) -> anyhow::Result<Presented> {
        let (mut pair, renew_at) = match self {
            Self::Own { authority, hosts } => {
                let name = hosts.first().map_or("localhost", String::as_str);
                (
                    authority.issue(Profile::Broker(hosts), name, now, now.after(VALIDITY))?,
                    now.after(VALIDITY / 3),
                )
            }
            Self::Brought { certificate, key } => (pki::read_key_pair(certificate, key)?, Timestamp::NEVER),
        };
        let (subject, not_after) = (pki::subject(&pair.certificate), pki::not_after(&pair.certificate)?);
        ensure!(not_after > now, "the broker's certificate \"{subject}\" expired at {not_after}");
        pki::check_key(&pair.key)
            .map_err(|why| anyhow::anyhow!("the broker's certificate \"{subject}\" {why}"))?;
        let top = matches!(self, Self::Brought { .. }).then(|| arrange(&mut pair));
        let contexts =
            ServerContext::new(&pair).and_then(|context| Ok((context, kafka::tls_context(&pair)?)));
        let (context, tls) = contexts.context("OpenSSL cannot use the broker's certificate")?;
        Ok(Presented { context, tls, not_after, renew_at, top })
    }
}

/// Puts the chain in order, without the root, which devices have already. Returns the highest certificate.
fn arrange(pair: &mut KeyPair) -> X509 {
    let (mut rest, mut top) = (std::mem::take(&mut pair.chain), pair.certificate.clone());
    while let Some(place) = rest.iter().position(|issuer| pki::signed(issuer, &top)) {
        top = rest.swap_remove(place);
        pair.chain.extend(Some(top.clone()).filter(|link| !pki::signed(link, link)));
    }
    if !pki::signed(&top, &top) {
        tracing::warn!(
            "--cert does not hold its root CA, so the ca.pem of new identities ends below the root, which some devices refuse"
        );
    }
    top
}

/// The operator's names first, then loopback and the listen addresses.
pub fn hosts(named: &[String], listening: &[SocketAddr]) -> Vec<String> {
    let (any, exact): (Vec<IpAddr>, Vec<IpAddr>) =
        listening.iter().map(SocketAddr::ip).partition(IpAddr::is_unspecified);
    let own = interface_addresses().filter(|ip| any.iter().any(|any| any.is_ipv6() || ip.is_ipv4()));
    let addresses = exact.into_iter().chain(own.take(MAX_INTERFACE_ADDRESSES)).map(|ip| ip.to_string());
    let mut hosts = Vec::new();
    for host in
        named.iter().cloned().chain(["localhost", "127.0.0.1", "::1"].map(String::from)).chain(addresses)
    {
        if !hosts.contains(&host) {
            hosts.push(host);
        }
    }
    hosts
}

fn interface_addresses() -> impl Iterator<Item = IpAddr> {
    let addresses =
        nix::ifaddrs::getifaddrs().into_iter().flatten().filter_map(|interface| interface.address);
    let addresses =
        addresses.filter_map(|address| match (address.as_sockaddr_in(), address.as_sockaddr_in6()) {
            (Some(v4), _) => Some(IpAddr::V4(v4.ip())),
            (_, v6) => v6.map(|v6| v6.ip()).filter(|ip| !ip.is_unicast_link_local()).map(IpAddr::V6),
        });
    addresses.filter(|ip| !ip.is_loopback())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_own_certificate_is_due_for_renewal_long_before_it_expires() {
        let now = Timestamp::now();
        let source =
            Source::Own { authority: KeyPair::authority("ca", now).unwrap(), hosts: hosts(&[], &[]) };
        let first = source.load(now).unwrap();
        assert!(first.not_after.since(first.renew_at) >= Duration::from_secs(59 * 24 * 3600));
        assert!(source.load(first.renew_at).unwrap().not_after > first.not_after);
    }
}
