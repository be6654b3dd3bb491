//! The certificate that the broker presents: its own, which it renews, or an external one from the operator's files.

use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use openssl::{ssl::SslContext, x509::X509};

use super::config::CertificateFiles;
use crate::{
    dtls::ServerContext,
    kafka,
    pki::{self, KeyPair, Profile},
    util::time::Timestamp,
};

/// The broker's own certificate lasts this long, and is renewed when a third of that has passed.
const VALIDITY: Duration = Duration::from_secs(90 * 24 * 3600);

/// Where the certificate comes from. The server calls [`Self::load`] at its start, at each renewal and on SIGHUP.
pub enum CertificateSource {
    /// The broker's CA issues a certificate for these names.
    Own {
        authority: KeyPair,
        hosts: Vec<String>,
    },
    External(CertificateFiles),
}

/// A certificate with its key, ready for the listeners.
pub struct LoadedCertificate {
    pub dtls: ServerContext,
    /// The context for the Kafka listener.
    pub tls: SslContext,
    pub not_after: Timestamp,
    pub renew_at: Timestamp,
    /// The certificate of an external chain that is nearest to the root. Newly issued device identities get it as their
    /// `ca.pem`.
    pub external_ca: Option<X509>,
}

impl CertificateSource {
    pub fn load(&self, now: Timestamp) -> anyhow::Result<LoadedCertificate> {
        let (mut pair, renew_at) = match self {
            Self::Own { authority, hosts } => {
                let name = hosts.first().map_or("localhost", String::as_str);
                let pair = authority.issue(Profile::Broker(hosts), name, now, now.after(VALIDITY))?;
                (pair, now.after(VALIDITY / 3))
            }
            Self::External(CertificateFiles { certificate, key }) => {
                (pki::read_key_pair(certificate, key)?, Timestamp::NEVER)
            }
        };
        let subject = pki::subject(&pair.certificate);
        let not_after = pki::not_after(&pair.certificate)?;
        ensure!(not_after > now, "the broker's certificate \"{subject}\" expired at {not_after}");
        pki::check_own_key(&pair.key)
            .map_err(|flaw| anyhow!("the broker's certificate \"{subject}\" {flaw}"))?;

        let external_ca = matches!(self, Self::External(_)).then(|| sort_chain(&mut pair));
        let unusable = "OpenSSL cannot use the broker's certificate";
        let dtls = ServerContext::new(&pair).context(unusable)?;
        let tls = kafka::tls_context(&pair).context(unusable)?;
        Ok(LoadedCertificate { dtls, tls, not_after, renew_at, external_ca })
    }
}

/// Sorts the chain from the leaf up, and drops the root, which devices have already. Returns the highest certificate.
fn sort_chain(pair: &mut KeyPair) -> X509 {
    let is_root = |certificate: &X509| pki::signed(certificate, certificate);
    let mut unsorted = std::mem::take(&mut pair.chain);
    let mut highest = pair.certificate.clone();
    while let Some(index) = unsorted.iter().position(|issuer| pki::signed(issuer, &highest)) {
        highest = unsorted.swap_remove(index);
        if !is_root(&highest) {
            pair.chain.push(highest.clone());
        }
    }
    if !is_root(&highest) {
        tracing::warn!(
            "--cert does not hold its root CA, so the ca.pem of new identities ends below the root, which some devices refuse"
        );
    }
    highest
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::server::host::certificate_names;

    #[test]
    fn the_own_certificate_is_due_for_renewal_long_before_it_expires() {
        let now = Timestamp::now();
        let authority = KeyPair::authority("ca", now).unwrap();
        let source = CertificateSource::Own { authority, hosts: certificate_names(&[], &[]) };
        let first = source.load(now).unwrap();
        assert!(first.not_after.since(first.renew_at) >= Duration::from_secs(59 * 24 * 3600));
        assert!(source.load(first.renew_at).unwrap().not_after > first.not_after);
    }
}
