//! The flags of `coapost serve` that make a broker a node of a cluster.

use std::{num::NonZeroU8, path::PathBuf};

use anyhow::{bail, ensure};
use clap::Args;

use crate::{
    cli::config::Config,
    cluster::nats::{Access, Files},
    model::identity::NodeId,
    server::ClusterConfig,
};

#[derive(Args)]
#[command(next_help_heading = "Cluster")]
pub struct Cluster {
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

impl Cluster {
    pub fn membership(self, config: &Config) -> anyhow::Result<Option<ClusterConfig>> {
        let named = |urls: Vec<String>| -> Vec<String> {
            urls.into_iter().filter(|url| !url.trim().is_empty()).collect()
        };
        let urls = Some(named(self.nats))
            .filter(|urls| !urls.is_empty())
            .unwrap_or_else(|| named(config.nats.clone()));
        let file = |flag: Option<PathBuf>, setting: &Option<PathBuf>| flag.or_else(|| setting.clone());
        let certificate_and_key =
            match (file(self.nats_cert, &config.nats_cert), file(self.nats_key, &config.nats_key)) {
                (Some(certificate), Some(key)) => Some((certificate, key)),
                (None, None) => None,
                _ => bail!("--nats-cert and --nats-key go together"),
            };
        let (ca, credentials) =
            (file(self.nats_ca, &config.nats_ca), file(self.nats_credentials, &config.nats_credentials));
        let node = self.node.or(config.node).map(|number| NodeId(number.get()));
        if urls.is_empty() {
            let is_unset =
                ca.is_none() && credentials.is_none() && certificate_and_key.is_none() && node.is_none();
            ensure!(is_unset, "--node and the --nats-... flags are for a cluster, and need --nats URL");
            return Ok(None);
        }
        Ok(Some(ClusterConfig {
            nats: Access::new(&urls, &Files { ca, certificate_and_key, credentials })?,
            node,
        }))
    }
}

pub fn parse_node(text: &str) -> Result<NonZeroU8, String> {
    text.trim().parse().map_err(|_| "a node's number is from 1 to 255".into())
}
