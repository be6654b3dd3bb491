//! `coapost serve`.

mod cluster;

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::PathBuf,
    time::Duration,
};

use anyhow::bail;
use clap::Args;
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::mpsc,
};

pub use self::cluster::parse_node;
use super::{
    Context,
    config::{Config, parse_duration, parse_size},
    demo, logging, terminal,
};
use crate::{
    client,
    node::NodeLimits,
    pki::IdentityDir,
    server::{BoundServer, Control, RemoteDirectory, SOCKET_BUFFER, ServerConfig},
};

const COAPS_PORT: u16 = 5684;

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
    kafka_advertise: Option<(String, u16)>,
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
    /// The most sessions of all tenants together; one more ends the longest idle [default: 2000000]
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
    cluster: cluster::Cluster,
}

impl Serve {
    pub fn start_logging(&self, config: &Config) -> anyhow::Result<()> {
        let level = self.log_level.as_deref().or(config.log_level.as_deref()).unwrap_or("info");
        logging::start(self.log_format.or(config.log_format).unwrap_or(logging::Format::Text), level)
    }

    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let is_demo = self.demo || context.config.demo;
        let settings = self.settings(&context.config)?;
        if is_demo && settings.brought.is_some() {
            bail!("the demo uses the broker's own certificate; leave out --cert and --key");
        }
        // A signal during the start waits for its end, so that no private database is left running.
        let (controls, prepared) = (controls()?, BoundServer::new(settings).await?);
        let (addresses, admin, kafka) =
            (prepared.addresses(), prepared.admin_address(), prepared.kafka_address());
        let store = context.store().await?;
        if is_demo {
            demo::set_up(store).await?;
        }
        let server = prepared.start(store).await?;
        let mut lines: Vec<String> =
            admin.iter().map(|address| format!("admin listener on http://{address}")).collect();
        lines.extend(kafka.map(|address| format!("Kafka listener on ssl://{address}")));
        lines.extend(addresses.iter().map(|address| format!("listening on coaps://{address}")));
        lines.extend(
            addresses.first().filter(|_| is_demo).map(|address| demo::instructions(*address)).transpose()?,
        );
        // A broker goes on whether or not anyone reads its output.
        let _ = terminal::print(&lines.join("\n"));
        if addresses.iter().all(|address| address.ip().is_loopback()) {
            tracing::info!(
                "only this machine can connect; to open the broker to the network, add --listen 0.0.0.0:5684 --host NAME"
            );
        }
        server.run(controls).await
    }

    fn settings(self, config: &Config) -> anyhow::Result<ServerConfig> {
        let default = NodeLimits::default();
        let count = |flag: Option<usize>, file, default| match flag.or(file) {
            Some(0) => u32::MAX as usize,
            given => given.unwrap_or(default).min(u32::MAX as usize),
        };
        let mut limits = NodeLimits {
            idle: self.idle_timeout.or(config.idle_timeout).unwrap_or(default.idle),
            sessions: count(self.max_sessions, config.max_sessions, default.sessions),
            cache_bytes: self
                .cache_size
                .or(config.cache_size)
                .map_or(default.cache_bytes, |size| size as usize),
            ..default
        };
        if limits.idle.is_zero() {
            limits.idle = Duration::from_secs(u32::MAX.into());
        }
        limits.handshakes.half_open =
            count(self.max_handshakes, config.max_handshakes, default.handshakes.half_open);
        limits.handshakes.per_source = count(
            self.max_handshakes_per_source,
            config.max_handshakes_per_source,
            default.handshakes.per_source,
        );
        let brought =
            match (self.cert.or_else(|| config.cert.clone()), self.key.or_else(|| config.key.clone())) {
                (Some(certificate), Some(key)) => Some((certificate, key)),
                (None, None) => None,
                _ => bail!("--cert and --key go together"),
            };
        let directory = self.register_with.or_else(|| config.register_with.clone());
        let identity = self.register_identity.or_else(|| config.register_identity.clone());
        if directory.as_ref().is_some_and(|directory| directory.is_secure) != identity.is_some() {
            bail!("--register-with coaps://... and --register-identity go together");
        }
        let credentials = identity.map(|identity| client::credentials(&IdentityDir(identity))).transpose()?;
        let listen = [self.listen, config.listen.clone()].into_iter().find(|given| !given.is_empty());
        let listen = listen.unwrap_or_else(|| vec![(Ipv4Addr::LOCALHOST, COAPS_PORT).into()]);
        let hosts = if self.host.is_empty() { config.host.clone() } else { self.host };
        Ok(ServerConfig {
            listen,
            socket_buffer: self
                .socket_buffer
                .or(config.socket_buffer)
                .map_or(SOCKET_BUFFER, |size| size.min(1 << 30) as usize),
            hosts,
            admin_listen: self.admin_listen.or(config.admin_listen),
            kafka_listen: self.kafka_listen.or(config.kafka_listen),
            kafka_advertise: self.kafka_advertise.or_else(|| config.kafka_advertise.clone()),
            brought,
            limits,
            register_with: directory.map(|directory| (directory, credentials)),
            cluster: self.cluster.membership(config)?,
        })
    }
}

/// SIGTERM and SIGINT stop the broker, and SIGHUP reloads its certificate.
fn controls() -> std::io::Result<mpsc::UnboundedReceiver<Control>> {
    let [terminate, interrupt, hangup] =
        [SignalKind::terminate(), SignalKind::interrupt(), SignalKind::hangup()].map(signal);
    let (mut terminate, mut interrupt, mut hangup, (sender, controls)) =
        (terminate?, interrupt?, hangup?, mpsc::unbounded_channel());
    tokio::spawn(async move {
        loop {
            let _ = sender.send(tokio::select! {
                _ = terminate.recv() => Control::Stop,
                _ = interrupt.recv() => Control::Stop,
                _ = hangup.recv() => Control::Reload,
            });
        }
    });
    Ok(controls)
}

/// `IP:PORT` or `localhost:PORT`.
pub fn parse_address(text: &str) -> Result<SocketAddr, String> {
    let text = text
        .trim()
        .strip_prefix("localhost:")
        .map_or_else(|| text.trim().to_owned(), |port| format!("127.0.0.1:{port}"));
    text.parse()
        .map_err(|_| "write an address and a port, such as 127.0.0.1:5684, 0.0.0.0:5684 or [::]:5684".into())
}

/// The port may be left out.
pub fn parse_listen(text: &str) -> Result<SocketAddr, String> {
    parse_address(text).or_else(|why| Ok((bare_address(text).ok_or(why)?, COAPS_PORT).into()))
}

pub fn parse_host(text: &str) -> Result<String, String> {
    let is_label = |label: &str| {
        !label.is_empty() && label.bytes().all(|c| c.is_ascii_alphanumeric() || b"-_".contains(&c))
    };
    let name = text.trim().trim_end_matches('.').to_ascii_lowercase();
    match bare_address(text) {
        Some(address) => Ok(address.to_string()),
        None if name.len() <= 253 && name.strip_prefix("*.").unwrap_or(&name).split('.').all(is_label) => {
            Ok(name)
        }
        None => Err("write a DNS name in ASCII, or an address, without a scheme or a port".into()),
    }
}

pub fn parse_host_and_port(text: &str) -> Result<(String, u16), String> {
    let parts = text
        .trim()
        .rsplit_once(':')
        .and_then(|(host, port)| Some((parse_host(host).ok()?, port.parse().ok()?)));
    parts.ok_or_else(|| "write a name or an address and a port, such as broker.example.org:9093".into())
}

fn bare_address(text: &str) -> Option<IpAddr> {
    text.trim().trim_start_matches('[').trim_end_matches(']').parse().ok()
}
