//! The flags of `coapost serve` that make a broker a node of a cluster.

use std::{num::NonZeroU8, path::PathBuf};

use anyhow::{bail, ensure};
use clap::Args;

use crate::{
    cli::{arguments::parse_node, config::Config},
    cluster::nats::{NatsConfig, NatsFiles},
    model::identity::NodeId,
    server::ClusterConfig,
};

#[derive(Args)]
#[command(next_help_heading = "Cluster")]
pub struct ClusterArgs {
    /// A NATS server, as nats://HOST:PORT or tls://HOST:PORT; brokers that have one and share a database act as one;
    /// may be repeated
    #[arg(long, env = "COAPOST_NATS", hide_env_values = true, value_delimiter = ',', value_name = "URL")]
    nats: Vec<String>,
    /// The CA of the NATS servers' certificates [default: the system's CAs]
    #[arg(long, env = "COAPOST_NATS_CA", value_name = "FILE")]
    nats_ca: Option<PathBuf>,
    /// A client certificate to show to NATS
    #[arg(long, env = "COAPOST_NATS_CERT", value_name = "FILE")]
    nats_cert: Option<PathBuf>,
    /// The key of --nats-cert
    #[arg(long, env = "COAPOST_NATS_KEY", value_name = "FILE")]
    nats_key: Option<PathBuf>,
    /// A NATS user's .creds file, or a file with its NKey seed
    #[arg(long, env = "COAPOST_NATS_CREDENTIALS", value_name = "FILE")]
    nats_credentials: Option<PathBuf>,
    /// This node's number, from 1 to 255 [default: the one that this host name and --listen had last, or a new one]
    #[arg(long, env = "COAPOST_NODE", value_parser = parse_node, value_name = "N")]
    node: Option<NonZeroU8>,
}

impl ClusterArgs {
    /// Takes each setting from its flag or else from `config`. Without a NATS URL the broker runs alone, and the
    /// result is `None`.
    pub fn into_cluster_config(self, config: &Config) -> anyhow::Result<Option<ClusterConfig>> {
        let mut urls = without_blanks(&self.nats);
        if urls.is_empty() {
            urls = without_blanks(&config.nats);
        }
        let certificate = self.nats_cert.or_else(|| config.nats_cert.clone());
        let key = self.nats_key.or_else(|| config.nats_key.clone());
        let certificate_and_key = match (certificate, key) {
            (Some(certificate), Some(key)) => Some((certificate, key)),
            (None, None) => None,
            _ => bail!("--nats-cert and --nats-key go together"),
        };
        let ca = self.nats_ca.or_else(|| config.nats_ca.clone());
        let credentials = self.nats_credentials.or_else(|| config.nats_credentials.clone());
        let node = self.node.or(config.node).map(|number| NodeId(number.get()));
        if urls.is_empty() {
            ensure!(
                ca.is_none() && credentials.is_none() && certificate_and_key.is_none() && node.is_none(),
                "--node and the --nats-... flags are for a cluster, and need --nats URL"
            );
            return Ok(None);
        }
        let nats = NatsConfig::new(&urls, &NatsFiles { ca, certificate_and_key, credentials })?;
        Ok(Some(ClusterConfig { nats, node }))
    }
}

/// Drops blank URLs, so that an empty `COAPOST_NATS` counts as not set.
fn without_blanks(urls: &[String]) -> Vec<String> {
    urls.iter().filter(|url| !url.trim().is_empty()).cloned().collect()
}
