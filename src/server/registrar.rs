//! Keeps the broker's entry points registered at an external resource directory (RFC 9176), for `--register-with`.

use std::{
    net::{IpAddr, SocketAddr},
    str::FromStr,
    time::Duration,
};

use anyhow::{Context, anyhow, ensure};
use bytes::Bytes;
use tokio::{
    net::lookup_host,
    sync::oneshot,
    task::{JoinError, JoinHandle},
    time::{sleep, timeout},
};

use super::host;
use crate::{
    api::{BROKER_LINKS, registration::is_absolute_path},
    client::{COAP, COAPS, Client, ClientError, Target, Transport, UdpTransport},
    coap::{Code, LINK_FORMAT, Message, Options, link},
    dtls::ClientCredentials,
};

/// The registration's lifetime if the URL has no `lt`. A registration is renewed after a third of its lifetime, so one
/// failed renewal does not end it.
const DEFAULT_LIFETIME_SECONDS: u32 = 90;
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(10);
/// The delay after the first failure. It doubles with each further failure, up to [`MAX_RETRY_DELAY`].
const FIRST_RETRY_DELAY: Duration = Duration::from_secs(1);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(30);
/// How long a stop waits for the removal of the registration.
const UNREGISTER_TIMEOUT: Duration = Duration::from_secs(1);
/// The longest endpoint name (RFC 9176 5).
const MAX_NAME_BYTES: usize = 63;

/// The URL of an external directory. If it has no path, the directory's registration resource is discovered.
#[derive(Clone, Debug)]
pub struct RemoteDirectory {
    target: Target,
    pub is_secure: bool,
    /// The parameter `lt` of the URL, in seconds.
    lifetime: Option<u32>,
}

/// Where the broker registers, and how it authenticates there.
#[derive(Clone)]
pub struct DirectoryConfig {
    pub directory: RemoteDirectory,
    /// A `coaps` directory needs credentials, and a `coap` directory takes none.
    pub credentials: Option<ClientCredentials>,
}

impl FromStr for RemoteDirectory {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_secure = text.trim().to_ascii_lowercase().starts_with("coaps:");
        let usage = "write it as coap://HOST[:PORT][/PATH] or coaps://HOST[:PORT][/PATH]";
        let target = Target::parse(text, if is_secure { COAPS } else { COAP }, usage)?;
        let mut lifetime = None;
        if let Some(digits) = target.query.iter().find_map(|part| part.strip_prefix(b"lt=")) {
            let seconds = str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok());
            lifetime =
                Some(seconds.filter(|seconds| *seconds > 0).ok_or("lt is no number from 1 to 4294967295")?);
        }
        Ok(Self { target, is_secure, lifetime })
    }
}

/// Registers the broker again and again, once [`Self::spawn`] has started it. A failure is logged and retried.
pub struct Registrar {
    directory: RemoteDirectory,
    credentials: Option<ClientCredentials>,
    /// Whether the last attempt has succeeded.
    is_registered: bool,
}

/// Stops a running [`Registrar`].
pub struct RegistrarHandle {
    stop: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

/// What one exchange with the directory is for.
#[derive(Clone, Copy, PartialEq)]
enum Operation {
    Register,
    Unregister,
}

impl RegistrarHandle {
    /// Returns when the registration is removed, or the attempt has timed out.
    pub async fn unregister(self) -> Result<(), JoinError> {
        drop(self.stop);
        self.task.await
    }
}

impl Registrar {
    /// Adds the endpoint name, the lifetime and the base to the directory's URL, unless that has them already.
    pub fn new(config: DirectoryConfig, hosts: &[String], listening: SocketAddr) -> Self {
        let DirectoryConfig { mut directory, credentials } = config;
        let port = listening.port();
        let host = host::first_concrete_name(hosts)
            .or((!listening.ip().is_unspecified()).then(|| listening.ip().to_string()))
            .unwrap_or_else(host::machine_name);
        let authority = match host.parse::<IpAddr>() {
            Ok(address) => SocketAddr::new(address, port).to_string(),
            Err(_) => format!("{host}:{port}"),
        };

        let mut defaults = Vec::new();
        // A directory that authenticates the broker takes the endpoint name from the credential.
        if credentials.is_none() {
            let mut name = format!("coapost-{port}-{host}");
            name.truncate(name.floor_char_boundary(MAX_NAME_BYTES));
            defaults.push(("ep=", name));
        }
        defaults.push(("lt=", DEFAULT_LIFETIME_SECONDS.to_string()));
        defaults.push(("base=", format!("coaps://{authority}")));
        let query = &mut directory.target.query;
        for (key, value) in defaults {
            if !query.iter().any(|part| part.starts_with(key.as_bytes())) {
                query.push(format!("{key}{value}").into());
            }
        }
        Self { directory, credentials, is_registered: false }
    }

    pub fn spawn(mut self) -> RegistrarHandle {
        let (stop, stopped) = oneshot::channel();
        let task = tokio::spawn(async move {
            tokio::select! {
                _ = stopped => {}
                () = self.stay_registered() => {}
            }
            if self.is_registered {
                let _ = timeout(UNREGISTER_TIMEOUT, self.connect_and_run(Operation::Unregister)).await;
            }
        });
        RegistrarHandle { stop, task }
    }

    async fn stay_registered(&mut self) {
        let lifetime =
            Duration::from_secs(self.directory.lifetime.unwrap_or(DEFAULT_LIFETIME_SECONDS).into());
        let mut retry_delay = FIRST_RETRY_DELAY;
        loop {
            let result = self.connect_and_run(Operation::Register).await;
            let was_registered = std::mem::replace(&mut self.is_registered, result.is_ok());
            let Target { host, port, .. } = &self.directory.target;
            match result {
                Ok(()) => {
                    if !was_registered {
                        tracing::info!(host, port, "registered at the directory");
                    }
                    retry_delay = FIRST_RETRY_DELAY;
                    sleep(lifetime / 3).await;
                }
                Err(error) => {
                    // By default a client's error calls its peer "the broker", which here would be misleading.
                    let reason = match error.downcast_ref::<ClientError>() {
                        Some(error) => error.describe("it"),
                        None => format!("{error:#}"),
                    };
                    tracing::warn!(
                        host,
                        port,
                        "cannot register at the directory, and will try again: {reason}"
                    );
                    sleep(retry_delay).await;
                    retry_delay = MAX_RETRY_DELAY.min(2 * retry_delay);
                }
            }
        }
    }

    /// Runs the operation over a new connection, since the directory may have restarted after the last operation.
    async fn connect_and_run(&self, operation: Operation) -> anyhow::Result<()> {
        let target = self.directory.target.clone();
        if let Some(credentials) = self.credentials.clone() {
            let mut client = Client::connect(target, credentials, RESPONSE_TIMEOUT).await?;
            let result = self.run(&mut client, operation).await;
            client.close().await;
            return result;
        }
        let mut result = Err(anyhow!("its name has no address"));
        for address in lookup_host((&*target.host, target.port)).await? {
            result = self.run_without_dtls(address, operation).await;
            if result.is_ok() {
                break;
            }
        }
        result
    }

    async fn run_without_dtls(&self, address: SocketAddr, operation: Operation) -> anyhow::Result<()> {
        self.run(&mut Client::new(UdpTransport::connect(address).await?, RESPONSE_TIMEOUT), operation).await
    }

    /// Registers the broker, and for `Unregister` then deletes that registration. A directory that has restarted may
    /// have given the earlier location to another endpoint, so that location is never used again.
    async fn run(&self, client: &mut Client<impl Transport>, operation: Operation) -> anyhow::Result<()> {
        let mut options = Options { format: Some(LINK_FORMAT), ..self.directory.target.options() };
        if options.path.is_empty() {
            options.path = discover_registration_path(client).await?;
        }
        let Message { options, .. } = client.send(Code::POST, &options, BROKER_LINKS.into()).await?;
        ensure!(!options.location.is_empty(), "its answer has no location");
        if operation == Operation::Unregister {
            client
                .send(Code::DELETE, &Options { path: options.location, ..Options::default() }, Bytes::new())
                .await?;
        }
        Ok(())
    }
}

/// Asks the directory's `/.well-known/core` for its registration resource. A link to another host is not followed.
async fn discover_registration_path(client: &mut Client<impl Transport>) -> anyhow::Result<Vec<Vec<u8>>> {
    let request = Options {
        path: link::decode_parts(".well-known/core", '/'),
        query: vec![b"rt=core.rd".into()],
        ..Options::default()
    };
    let links = link::parse(&client.get(&request).await?.payload)?;
    let resource = links
        .iter()
        .find(|link| is_absolute_path(&link.target) && link.values("rt").any(|rt| rt == "core.rd"));
    let path = resource.and_then(|link| link.target.strip_prefix('/'));
    let path = path.context("it lists no rt=core.rd of its own; put the path into --register-with")?;
    Ok(link::decode_parts(path, '/'))
}
