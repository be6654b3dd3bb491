//! Keeps the broker's entry points registered at an outside resource directory (RFC 9176).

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
    time::{sleep, timeout},
};

use crate::{
    api::{BROKER_LINKS, registration::is_absolute_path},
    client::{COAP, COAPS, Channel, Client, Plain, Target},
    coap::{Code, LINK_FORMAT, Message, Options, link},
    dtls::ClientCredentials,
};

/// In seconds. It is refreshed after a third, so one failed refresh does not end it.
const LIFETIME: u32 = 90;
const PATIENCE: Duration = Duration::from_secs(10);
/// The first and the longest pause after a failure.
const PAUSES: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(30));
/// How long a stop waits for the removal.
const FAREWELL: Duration = Duration::from_secs(1);
const MAX_NAME_BYTES: usize = 63;

/// An outside directory. Without a path, its registration resource is discovered.
#[derive(Clone, Debug)]
pub struct RemoteDirectory {
    target: Target,
    pub is_secure: bool,
    lifetime: Option<u32>,
}

impl FromStr for RemoteDirectory {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_secure = text.trim().to_ascii_lowercase().starts_with("coaps:");
        let form = "write it as coap://HOST[:PORT][/PATH] or coaps://HOST[:PORT][/PATH]";
        let target = Target::parse(text, if is_secure { COAPS } else { COAP }, form)?;
        let seconds = |text: &[u8]| str::from_utf8(text).ok()?.parse().ok().filter(|seconds| *seconds > 0);
        let lifetime = target.query.iter().find_map(|part| part.strip_prefix(b"lt="));
        let lifetime =
            lifetime.map(|text| seconds(text).ok_or("lt is no number from 1 to 4294967295")).transpose()?;
        Ok(Self { target, is_secure, lifetime })
    }
}

pub struct Registrar {
    directory: RemoteDirectory,
    credentials: Option<ClientCredentials>,
    /// Whether the last attempt has worked.
    is_registered: bool,
}

impl Registrar {
    /// The directory's own query overrides the name, the lifetime and the base.
    pub fn new(
        mut directory: RemoteDirectory,
        credentials: Option<ClientCredentials>,
        hosts: &[String],
        listening: SocketAddr,
    ) -> Self {
        let host = hosts.iter().find(|host| !host.starts_with('*')).cloned();
        let host = host
            .or((!listening.ip().is_unspecified()).then(|| listening.ip().to_string()))
            .unwrap_or_else(super::machine_name);
        let authority = match host.parse::<IpAddr>() {
            Ok(address) => SocketAddr::new(address, listening.port()).to_string(),
            Err(_) => format!("{host}:{}", listening.port()),
        };
        let mut name = format!("coapost-{}-{host}", listening.port());
        name.truncate(name.floor_char_boundary(MAX_NAME_BYTES));
        // A directory that has checked a credential knows the name.
        let name = credentials.is_none().then_some(("ep=", name));
        let query = &mut directory.target.query;
        for (key, value) in
            name.into_iter().chain([("lt=", LIFETIME.to_string()), ("base=", format!("coaps://{authority}"))])
        {
            if query.iter().all(|part| !part.starts_with(key.as_bytes())) {
                query.push(format!("{key}{value}").into());
            }
        }
        Self { directory, credentials, is_registered: false }
    }

    /// A failure is logged and tried again. The registration is removed once `stop` is closed.
    pub async fn run(mut self, stop: oneshot::Receiver<()>) {
        tokio::select! {
            _ = stop => {}
            () = self.keep() => {}
        }
        if self.is_registered {
            let _ = timeout(FAREWELL, self.visit(Code::DELETE)).await;
        }
    }

    async fn keep(&mut self) {
        let (mut pause, interval) =
            (PAUSES.0, Duration::from_secs(self.directory.lifetime.unwrap_or(LIFETIME).into()) / 3);
        loop {
            match self.visit(Code::POST).await {
                Ok(()) => {
                    let Target { host, port, .. } = &self.directory.target;
                    if !std::mem::replace(&mut self.is_registered, true) {
                        tracing::info!(host, port, "registered at the directory");
                    }
                    pause = PAUSES.0;
                    sleep(interval).await;
                }
                Err(error) => {
                    self.is_registered = false;
                    let (Target { host, port, .. }, why) = (&self.directory.target, format!("{error:#}"));
                    let why = why.replace("the broker", "it");
                    tracing::warn!(host, port, "cannot register at the directory, and will try again: {why}");
                    sleep(pause).await;
                    pause = PAUSES.1.min(2 * pause);
                }
            }
        }
    }

    /// Each visit has a session of its own, since the directory may have restarted meanwhile.
    async fn visit(&self, method: Code) -> anyhow::Result<()> {
        let target = self.directory.target.clone();
        if let Some(credentials) = self.credentials.clone() {
            let mut client = Client::connect(target, credentials, PATIENCE).await?;
            let outcome = self.ask(&mut client, method).await;
            client.close().await;
            return outcome;
        }
        let mut outcome = Err(anyhow!("its name has no address"));
        for address in lookup_host((&*target.host, target.port)).await? {
            outcome =
                async { self.ask(&mut Client::on(Plain::to(address).await?, PATIENCE), method).await }.await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    /// It registers in full each time. A directory that has restarted may have given the old location to someone else.
    async fn ask(&self, client: &mut Client<impl Channel>, method: Code) -> anyhow::Result<()> {
        let mut options = Options { format: Some(LINK_FORMAT), ..self.directory.target.options() };
        if options.path.is_empty() {
            options.path = discover(client).await?;
        }
        let Message { options, .. } = client.send(Code::POST, &options, BROKER_LINKS.into()).await?;
        ensure!(!options.location.is_empty(), "its answer has no location");
        if method == Code::DELETE {
            client
                .send(method, &Options { path: options.location, ..Options::default() }, Bytes::new())
                .await?;
        }
        Ok(())
    }
}

/// A link to another host is not followed.
async fn discover(client: &mut Client<impl Channel>) -> anyhow::Result<Vec<Vec<u8>>> {
    let (path, query) = (link::decode_parts(".well-known/core", '/'), vec![b"rt=core.rd".into()]);
    let links = link::parse(&client.get(&Options { path, query, ..Options::default() }).await?.payload)?;
    let found = links
        .iter()
        .find(|link| is_absolute_path(&link.target) && link.values("rt").any(|rt| rt == "core.rd"));
    let path = found.and_then(|link| link.target.strip_prefix('/'));
    Ok(link::decode_parts(
        path.context("it lists no rt=core.rd of its own; put the path into --register-with")?,
        '/',
    ))
}
