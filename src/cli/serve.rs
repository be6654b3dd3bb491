//! `coapost serve`: merges its flags with the configuration file, starts the broker, and passes signals on to it.

mod cluster;

use std::{
    io,
    net::{Ipv4Addr, SocketAddr},
    path::PathBuf,
    time::Duration,
};

use anyhow::bail;
use clap::Args;
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::mpsc,
};

use self::cluster::ClusterArgs;
use super::{
    arguments::{
        COAPS_PORT, parse_address, parse_duration, parse_host, parse_host_and_port, parse_listen, parse_size,
    },
    config::Config,
    context::Context,
    demo, logging, terminal,
};
use crate::{
    client,
    model::host_port::HostPort,
    node::NodeLimits,
    pki::IdentityDir,
    server::{
        BoundServer, CertificateFiles, Control, DirectoryConfig, RemoteDirectory, SOCKET_BUFFER, ServerConfig,
    },
};

/// The limit that replaces a setting of 0, which means "no limit". A larger setting is lowered to it.
const MAX_COUNT: usize = u32::MAX as usize;
/// The idle timeout that replaces a setting of 0, which means "no limit". It is about 136 years.
const MAX_IDLE_TIMEOUT: Duration = Duration::from_secs(u32::MAX as u64);
/// The largest socket buffer that is asked of the system. A larger setting is lowered to it.
const MAX_SOCKET_BUFFER: u64 = 1 << 30;

#[derive(Args)]
pub struct Serve {
    /// An address and UDP port to take devices on; may be repeated [default: 127.0.0.1:5684]
    #[arg(long, env = "COAPOST_LISTEN", value_delimiter = ',', value_name = "ADDR", value_parser = parse_listen)]
    listen: Vec<SocketAddr>,
    /// A name or address that devices reach the broker by, for its certificate; may be repeated
    #[arg(long, env = "COAPOST_HOST", value_delimiter = ',', value_name = "NAME", value_parser = parse_host)]
    host: Vec<String>,
    /// Set up a tenant "demo" with two identities under certs/demo, and print commands to try
    #[arg(long)]
    demo: bool,
    /// An address and TCP port for /healthz, /readyz and /metrics
    #[arg(long, env = "COAPOST_ADMIN_LISTEN", value_name = "ADDR", value_parser = parse_address)]
    admin_listen: Option<SocketAddr>,
    /// An address and TCP port at which Kafka clients reach the streams, over TLS
    #[arg(long, env = "COAPOST_KAFKA_LISTEN", value_name = "ADDR", value_parser = parse_address)]
    kafka_listen: Option<SocketAddr>,
    /// Where Kafka clients are told to connect, if that listener is behind a forwarded port [default: the name and
    /// the port that they have reached]
    #[arg(long, env = "COAPOST_KAFKA_ADVERTISE", value_name = "HOST:PORT", value_parser = parse_host_and_port)]
    kafka_advertise: Option<HostPort>,
    /// A certificate, with its chain, to present instead of the broker's own; read again on SIGHUP
    #[arg(long, env = "COAPOST_CERT", value_name = "FILE")]
    cert: Option<PathBuf>,
    /// The key of --cert
    #[arg(long, env = "COAPOST_KEY", value_name = "FILE")]
    key: Option<PathBuf>,
    /// An outside resource directory at which to keep the broker's entry points registered, such as coap://HOST
    #[arg(long, env = "COAPOST_REGISTER_WITH", value_name = "URI")]
    register_with: Option<RemoteDirectory>,
    /// The identity directory for a coaps:// directory
    #[arg(long, env = "COAPOST_REGISTER_IDENTITY", value_name = "DIR")]
    register_identity: Option<PathBuf>,
    /// How long a session lasts without a word from its device; 0 means no limit [default: 48h]
    #[arg(long, env = "COAPOST_IDLE_TIMEOUT", value_name = "DURATION", value_parser = parse_duration)]
    idle_timeout: Option<Duration>,
    /// The most sessions of all tenants together; one more ends the idlest session of the largest tenant
    /// [default: 2000000]
    #[arg(long, env = "COAPOST_MAX_SESSIONS", value_name = "N")]
    max_sessions: Option<usize>,
    /// The most handshakes under way [default: 2048]
    #[arg(long, env = "COAPOST_MAX_HANDSHAKES", value_name = "N")]
    max_handshakes: Option<usize>,
    /// The most handshakes under way from one IPv4 address or IPv6 /64 [default: 256]
    #[arg(long, env = "COAPOST_MAX_HANDSHAKES_PER_SOURCE", value_name = "N")]
    max_handshakes_per_source: Option<usize>,
    /// Memory for topics and their last values [default: 256MiB]
    #[arg(long, env = "COAPOST_CACHE_SIZE", value_name = "SIZE", value_parser = parse_size)]
    cache_size: Option<u64>,
    /// What the system may hold of datagrams that wait for the broker, up to net.core.rmem_max [default: 16MiB]
    #[arg(long, env = "COAPOST_SOCKET_BUFFER", value_name = "SIZE", value_parser = parse_size)]
    socket_buffer: Option<u64>,
    /// [default: text]
    #[arg(long, env = "COAPOST_LOG_FORMAT", value_name = "FORMAT")]
    log_format: Option<logging::Format>,
    /// error, warn or info [default: info]
    #[arg(long, env = "COAPOST_LOG_LEVEL", value_name = "LEVEL")]
    log_level: Option<String>,
    #[command(flatten)]
    cluster: ClusterArgs,
}

impl Serve {
    /// Starts the log. It is called before the runtime is built, and so before [`Self::run`].
    pub fn start_logging(&self, config: &Config) -> anyhow::Result<()> {
        let level = self.log_level.as_deref().or(config.log_level.as_deref()).unwrap_or("info");
        let format = self.log_format.or(config.log_format).unwrap_or(logging::Format::Text);
        logging::start(format, level)
    }

    /// Runs the broker until a signal stops it.
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let is_demo = self.demo || context.config.demo;
        let server_config = self.into_server_config(&context.config)?;
        if is_demo && server_config.external_certificate.is_some() {
            bail!("the demo uses the broker's own certificate; leave out --cert and --key");
        }
        // Signals are caught from here on. One that arrives during the start takes effect after it, so that no
        // private database is left running.
        let controls = forward_signals()?;
        let bound = BoundServer::new(server_config).await?;
        let addresses = bound.addresses();
        let mut announcement = Vec::new();
        if let Some(address) = bound.admin_address() {
            announcement.push(format!("admin listener on http://{address}"));
        }
        if let Some(address) = bound.kafka_address() {
            announcement.push(format!("Kafka listener on ssl://{address}"));
        }
        for address in &addresses {
            announcement.push(format!("listening on coaps://{address}"));
        }

        let store = context.store().await?;
        if is_demo {
            demo::set_up(store).await?;
        }
        let server = bound.start(store).await?;
        if is_demo && let Some(address) = addresses.first() {
            announcement.push(demo::instructions(*address)?);
        }
        // The error is ignored, because the broker keeps running even if its stdout is closed.
        let _ = terminal::print(&announcement.join("\n"));
        if addresses.iter().all(|address| address.ip().is_loopback()) {
            tracing::info!(
                "only this machine can connect; to open the broker to the network, add --listen 0.0.0.0:5684 --host NAME"
            );
        }
        server.run(controls).await
    }

    /// Takes each setting from its flag or else from `config`, and checks that the settings go together.
    fn into_server_config(self, config: &Config) -> anyhow::Result<ServerConfig> {
        let limits = self.node_limits(config);
        let certificate = self.cert.or_else(|| config.cert.clone());
        let key = self.key.or_else(|| config.key.clone());
        let external_certificate = match (certificate, key) {
            (Some(certificate), Some(key)) => Some(CertificateFiles { certificate, key }),
            (None, None) => None,
            _ => bail!("--cert and --key go together"),
        };

        let directory = self.register_with.or_else(|| config.register_with.clone());
        let identity = self.register_identity.or_else(|| config.register_identity.clone());
        let needs_identity = directory.as_ref().is_some_and(|directory| directory.is_secure);
        if needs_identity != identity.is_some() {
            bail!("--register-with coaps://... and --register-identity go together");
        }
        let credentials = identity.map(|identity| client::credentials(&IdentityDir(identity))).transpose()?;

        let mut listen = if self.listen.is_empty() { config.listen.clone() } else { self.listen };
        if listen.is_empty() {
            listen.push((Ipv4Addr::LOCALHOST, COAPS_PORT).into());
        }
        let socket_buffer = self.socket_buffer.or(config.socket_buffer);
        Ok(ServerConfig {
            listen,
            socket_buffer: socket_buffer.map_or(SOCKET_BUFFER, |size| size.min(MAX_SOCKET_BUFFER) as usize),
            hosts: if self.host.is_empty() { config.host.clone() } else { self.host },
            admin_listen: self.admin_listen.or(config.admin_listen),
            kafka_listen: self.kafka_listen.or(config.kafka_listen),
            kafka_advertise: self.kafka_advertise.or_else(|| config.kafka_advertise.clone()),
            external_certificate,
            limits,
            register_with: directory.map(|directory| DirectoryConfig { directory, credentials }),
            cluster: self.cluster.into_cluster_config(config)?,
        })
    }

    /// Returns the default limits, with those replaced that a flag or `config` sets.
    fn node_limits(&self, config: &Config) -> NodeLimits {
        let mut limits = NodeLimits::default();
        if let Some(timeout) = self.idle_timeout.or(config.idle_timeout) {
            limits.idle = if timeout.is_zero() { MAX_IDLE_TIMEOUT } else { timeout };
        }
        if let Some(size) = self.cache_size.or(config.cache_size) {
            limits.cache_bytes = size as usize;
        }
        if let Some(count) = self.max_sessions.or(config.max_sessions) {
            limits.sessions = count_limit(count);
        }
        if let Some(count) = self.max_handshakes.or(config.max_handshakes) {
            limits.handshakes.half_open = count_limit(count);
        }
        if let Some(count) = self.max_handshakes_per_source.or(config.max_handshakes_per_source) {
            limits.handshakes.per_source = count_limit(count);
        }
        limits
    }
}

fn count_limit(setting: usize) -> usize {
    if setting == 0 { MAX_COUNT } else { setting.min(MAX_COUNT) }
}

/// Turns signals into controls for the server: SIGTERM and SIGINT stop it, and SIGHUP reloads its certificate.
fn forward_signals() -> io::Result<mpsc::UnboundedReceiver<Control>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;
    let (sender, controls) = mpsc::unbounded_channel();
    tokio::spawn(async move {
        loop {
            let control = tokio::select! {
                _ = terminate.recv() => Control::Stop,
                _ = interrupt.recv() => Control::Stop,
                _ = hangup.recv() => Control::Reload,
            };
            let _ = sender.send(control);
        }
    });
    Ok(controls)
}
