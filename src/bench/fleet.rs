//! The devices that the load comes from: their identities, their addresses and their topics.

use std::{
    cell::{Cell, RefCell},
    collections::HashSet,
    fs, io,
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    time::Instant,
};

use anyhow::{Context, ensure};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::net::UdpSocket;

use super::{Plan, Workload};
use crate::{
    client::{self, Client, ClientError, Transport},
    coap::{Code, Options},
    dtls::{ClientCredentials, Session},
    pki::IdentityDir,
};

/// How many handshakes are under way while sessions are being opened.
pub const OPENING: usize = 32;
/// How many sessions make or remove topics at once.
const MAKERS: usize = 128;
/// How many ports are tried for one that no sleeping session has.
const PORT_ATTEMPTS: usize = 1000;
/// In a URL's path, it stands for the name of each identity's directory.
const DEVICE: &[u8] = b"{device}";
const FORMAT: u16 = 42;

pub struct Identity {
    name: Vec<u8>,
    credentials: ClientCredentials,
}

/// Up to `most` identities. Each path is an identity directory, or holds some.
pub fn identities(paths: &[PathBuf], most: usize, offers_cid: bool) -> anyhow::Result<Vec<Identity>> {
    let is_identity =
        |path: &Path| ["cert.pem", "key.pem", "psk.key"].iter().any(|file| path.join(file).exists());
    let mut found = Vec::new();
    for path in paths {
        let entries = fs::read_dir(path).into_iter().flatten().flatten();
        let mut inside: Vec<_> = entries.map(|entry| entry.path()).filter(|path| is_identity(path)).collect();
        inside.sort();
        found.extend(if is_identity(path) || inside.is_empty() { vec![path.clone()] } else { inside });
    }
    let read = |path: PathBuf| {
        let mut credentials = client::credentials(&IdentityDir(path.clone()))?;
        credentials.offers_cid = offers_cid;
        let name = std::path::absolute(path)?.file_name().unwrap_or_default().as_encoded_bytes().into();
        Ok(Identity { name, credentials })
    };
    found.into_iter().take(most).map(read).collect()
}

/// Session `n` has identity `n` and topic `n`, each counted round and round.
pub struct Fleet {
    pub plan: Plan,
    pub has_created: Cell<bool>,
    pub server: SocketAddr,
    /// Where the next session comes from, if each can have a loopback address of its own.
    next_source: Cell<Option<u32>>,
    /// Where the sleeping sessions are. A new one there would end them.
    taken: RefCell<HashSet<SocketAddr>>,
}

impl Fleet {
    pub async fn new(plan: Plan) -> anyhow::Result<Self> {
        if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
            let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
            ensure!(
                plan.workload == Workload::Idle || plan.sessions as u64 + 64 <= most,
                "each session needs a socket, and this process may open {most} files"
            );
        }
        // The client finds out which of the host's addresses answers, and tells why if none does.
        let first = &plan.identities.first().context("there is no identity")?.credentials;
        let client = Client::connect(plan.target.clone(), first.clone(), plan.patience).await?;
        let server = client.transport().route().peer;
        client.close().await;
        let spreads = cfg!(target_os = "linux") && server.is_ipv4() && server.ip().is_loopback();
        let next_source = Cell::new(spreads.then(|| fastrand::u32(..)));
        Ok(Self { plan, server, next_source, taken: RefCell::default(), has_created: Cell::default() })
    }

    fn identity(&self, session: usize) -> Option<&Identity> {
        self.plan.identities.get(session.checked_rem(self.plan.identities.len())?)
    }

    /// The topics of a session that reads or publishes.
    pub fn topics_of(&self, session: usize) -> impl Iterator<Item = usize> + Clone + use<> {
        (session..self.plan.topics).step_by(self.plan.sessions)
    }

    pub fn options(&self, method: Code, topic: usize) -> Options {
        let name = self.identity(topic % self.plan.sessions).map(|identity| &identity.name);
        let above = self.plan.target.path.iter().filter(|segment| !segment.is_empty());
        let above = above.map(|segment| name.filter(|_| segment == DEVICE).unwrap_or(segment).clone());
        let (format, max_age) =
            if method == Code::PUT { (Some(FORMAT), self.plan.max_age) } else { (None, None) };
        let path = above.chain([format!("bench-{topic}").into()]).collect();
        Options { path, format, max_age, ..Options::default() }
    }

    /// A value that differs from those of other rounds, if it has room to.
    pub fn value(&self, round: u64) -> Bytes {
        round.to_le_bytes().into_iter().cycle().take(self.plan.size).collect()
    }

    pub async fn connect(&self, session: usize) -> Result<Client, ClientError> {
        let Plan { target, patience, .. } = &self.plan;
        let credentials = &self.identity(session).ok_or(ClientError::NoAnswer)?.credentials;
        let end = Instant::now() + *patience;
        let transport =
            async { Transport::shake_hands(self.fresh_socket().await?, target, credentials, end).await };
        let transport = transport.await.map_err(|error| self.unreachable(&error))??;
        Ok(Client::over(transport, target.clone(), credentials.clone(), *patience))
    }

    pub async fn connect_all(&self) -> anyhow::Result<Vec<Client>> {
        let connecting = stream::iter(0..self.plan.sessions).map(|session| self.connect(session));
        Ok(connecting.buffered(OPENING).try_collect().await?)
    }

    pub fn put_to_sleep(&self, client: Client) -> Session {
        self.taken.borrow_mut().insert(client.transport().route().local);
        client.into_transport().suspend()
    }

    pub async fn wake(&self, session: usize, asleep: Session) -> Result<Client, ClientError> {
        let credentials = self.identity(session).ok_or(ClientError::NoAnswer)?.credentials.clone();
        let socket = self.socket(asleep.route().local).await.map_err(|error| self.unreachable(&error))?;
        Ok(Client::over(
            Transport::resume(socket, asleep),
            self.plan.target.clone(),
            credentials,
            self.plan.patience,
        ))
    }

    async fn fresh_socket(&self) -> io::Result<UdpSocket> {
        for _ in 0..PORT_ATTEMPTS {
            let source = self.next_source.replace(self.next_source.get().map(|n| n.wrapping_add(1)));
            // From 127.1.0.0 to 127.254.255.255.
            let own = |n: u32| (Ipv4Addr::from_bits(0x7f01_0000 + n % 0xfe_0000), 0).into();
            let socket = self.socket(source.map_or(client::any_address(self.server), own)).await?;
            if !self.taken.borrow().contains(&socket.local_addr()?) {
                return Ok(socket);
            }
        }
        Err(io::Error::other("this machine has no port left; run the rest of the sessions from another"))
    }

    async fn socket(&self, local: SocketAddr) -> io::Result<UdpSocket> {
        let socket = UdpSocket::bind(local).await?;
        socket.connect(self.server).await.map(|()| socket)
    }

    fn unreachable(&self, error: &io::Error) -> ClientError {
        ClientError::Unreachable(format!("{}: {error}", self.server))
    }

    /// PUTs or DELETEs every topic, each with the identity of the session that uses it.
    pub async fn each_topic(&self, method: Code) -> anyhow::Result<()> {
        let Plan { sessions, topics, ref identities, .. } = self.plan;
        let makers = MAKERS.next_multiple_of(identities.len()).min(sessions);
        let make = async |maker: usize| {
            let mut client = self.connect(maker).await?;
            let mut outcome = Ok(());
            for topic in (maker..sessions).step_by(makers).flat_map(|session| self.topics_of(session)) {
                let options = self.options(method, topic);
                let body = if method == Code::PUT { self.value(0) } else { Bytes::new() };
                let done = client.persist(method, &options, body).await;
                self.has_created.update(|before| before || done.is_ok());
                // As a pattern inside an async closure, the constant makes an optimising rustc 1.95 report a cycle.
                let is_gone =
                    matches!(done, Err(ClientError::Response { code, .. }) if code == Code::NOT_FOUND);
                if let Some(error) = done.err().filter(|_| method == Code::PUT || !is_gone) {
                    let (verb, path) =
                        (if method == Code::PUT { "create" } else { "remove" }, options.path.join(&b'/'));
                    outcome = Err(explained(error)
                        .context(format!("cannot {verb} /{}", String::from_utf8_lossy(&path))));
                    break;
                }
            }
            client.close().await;
            outcome
        };
        stream::iter(0..makers.min(topics)).map(Ok).try_for_each_concurrent(MAKERS, make).await
    }
}

/// A session that is ended under a benchmark has nearly always met this limit.
pub fn explained(error: ClientError) -> anyhow::Error {
    match error {
        ClientError::Closed => anyhow::Error::from(error).context(
            "the sessions may be too many for their identities; give more of those, or raise `tenant set --max-device-sessions`",
        ),
        other => other.into(),
    }
}
