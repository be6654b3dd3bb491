//! The simulated devices that the load comes from: their sessions, their addresses and their topics.

use std::{
    cell::{Cell, RefCell},
    collections::HashSet,
    io,
    net::{Ipv4Addr, SocketAddr},
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::net::UdpSocket;

use super::{
    identities::Identity,
    plan::{BenchPlan, Workload},
};
use crate::{
    client::{Client, ClientError, DtlsTransport, HandshakeError, connected_socket, unspecified_address},
    coap::{Code, Options},
    dtls::Session,
};

/// How many handshakes are under way at once while sessions are being opened.
pub const CONCURRENT_HANDSHAKES: usize = 32;
/// A keepalive interval so long that an observer never pings.
pub const NO_KEEPALIVE: Duration = Duration::from_secs(u32::MAX as u64);
/// How many sessions create or remove topics at once.
const CONCURRENT_SETUP_SESSIONS: usize = 128;
/// How many sockets are opened in search of a port that no suspended session has, before the session fails.
const MAX_PORT_ATTEMPTS: usize = 1000;
/// How many file descriptors are left for other things than the sessions' sockets.
const SPARE_FILES: u64 = 64;
/// A segment of the URL's path that stands for the name of each identity's directory.
const DEVICE_PLACEHOLDER: &[u8] = b"{device}";
/// The content format of the values: application/octet-stream.
const OCTET_STREAM: u16 = 42;

/// Opens the sessions of one run, and builds their requests.
///
/// Sessions and topics are numbered from 0. Topic `t` belongs to session `t % sessions`, and session `s` uses
/// identity `s % identities`.
pub struct Fleet {
    pub plan: BenchPlan,
    /// The address, among those of the URL's host, that answered the first handshake.
    pub server: SocketAddr,
    sockets: SocketSource,
    has_created_topics: Cell<bool>,
}

impl Fleet {
    /// Raises the limit on open files, and makes one handshake to find the server's address. If no address
    /// answers, the error says why.
    pub async fn new(plan: BenchPlan) -> anyhow::Result<Self> {
        if let Ok((_, max_files)) = getrlimit(Resource::RLIMIT_NOFILE) {
            let _ = setrlimit(Resource::RLIMIT_NOFILE, max_files, max_files);
            // Idle sessions give up their sockets while they sleep.
            ensure!(
                plan.workload == Workload::Idle || plan.sessions as u64 + SPARE_FILES <= max_files,
                "each session needs a socket, and this process may open {max_files} files"
            );
        }
        let credentials = plan.identities.first().context("there is no identity")?.credentials.clone();
        let client = Client::connect(plan.target.clone(), credentials, plan.timeout).await?;
        let server = client.transport().route().peer;
        client.close().await;
        Ok(Self { plan, server, sockets: SocketSource::new(server), has_created_topics: Cell::new(false) })
    }

    /// Opens session number `session` on a new socket.
    pub async fn connect(&self, session: usize) -> Result<Client, ClientError> {
        let BenchPlan { target, timeout, .. } = &self.plan;
        let credentials = &self.identity(session).ok_or(ClientError::NoAnswer)?.credentials;
        let deadline = Instant::now() + *timeout;
        let socket = self.sockets.open().await.map_err(|error| self.unreachable(error))?;
        match DtlsTransport::handshake(socket, target, credentials, deadline).await {
            Ok(transport) => {
                Ok(Client::from_session(transport, target.clone(), credentials.clone(), *timeout))
            }
            Err(HandshakeError::Network(error)) => Err(self.unreachable(error)),
            Err(HandshakeError::Aborted(error)) => Err(ClientError::Handshake(error)),
        }
    }

    /// Opens all of the plan's sessions and returns them in order. It then pings each, because a later handshake
    /// with the same identity may have made the broker end an earlier session.
    pub async fn connect_all(&self) -> anyhow::Result<Vec<Client>> {
        let handshakes = stream::iter(0..self.plan.sessions).map(|session| self.connect(session));
        let mut clients: Vec<Client> = handshakes.buffered(CONCURRENT_HANDSHAKES).try_collect().await?;
        for client in &mut clients {
            client.ping().await.map_err(with_session_limit_hint)?;
        }
        Ok(clients)
    }

    /// Closes a client's socket and keeps its DTLS state, so that there can be more sessions than open files.
    pub fn suspend(&self, client: Client) -> Session {
        self.sockets.reserve(client.transport().route().local);
        client.into_transport().suspend()
    }

    /// Continues the suspended session number `session` from the address that it had before.
    pub async fn resume(&self, session: usize, state: Session) -> Result<Client, ClientError> {
        let credentials = self.identity(session).ok_or(ClientError::NoAnswer)?.credentials.clone();
        let socket = connected_socket(state.route().local, self.server)
            .await
            .map_err(|error| self.unreachable(error))?;
        let transport = DtlsTransport::resume(socket, state);
        Ok(Client::from_session(transport, self.plan.target.clone(), credentials, self.plan.timeout))
    }

    /// The numbers of the topics that belong to `session`.
    pub fn topics_of(&self, session: usize) -> impl Iterator<Item = usize> + Clone + use<> {
        (session..self.plan.topics).step_by(self.plan.sessions)
    }

    /// The options of a request by `session` for the plan's URL.
    pub fn url_options(&self, session: usize) -> Options {
        let identity = self.identity(session);
        let mut path = Vec::new();
        for segment in self.plan.target.path.iter().filter(|segment| !segment.is_empty()) {
            path.push(match identity {
                Some(identity) if segment == DEVICE_PLACEHOLDER => identity.name.clone(),
                _ => segment.clone(),
            });
        }
        Options { path, query: self.plan.target.query.clone(), ..Options::default() }
    }

    /// The options of a request for topic number `topic`.
    pub fn options(&self, method: Code, topic: usize) -> Options {
        let mut path = self.url_options(topic % self.plan.sessions).path;
        path.push(format!("bench-{topic}").into());
        if method == Code::PUT {
            Options { path, format: Some(OCTET_STREAM), max_age: self.plan.max_age, ..Options::default() }
        } else {
            Options { path, ..Options::default() }
        }
    }

    /// A value of the plan's size that repeats the bytes of `round`, so that successive values differ.
    pub fn value(&self, round: u64) -> Bytes {
        round.to_le_bytes().into_iter().cycle().take(self.plan.size).collect()
    }

    pub async fn create_topics(&self) -> anyhow::Result<()> {
        self.request_all_topics(Code::PUT).await
    }

    /// Removes the plan's topics. A topic that does not exist is no error.
    pub async fn remove_topics(&self) -> anyhow::Result<()> {
        self.request_all_topics(Code::DELETE).await
    }

    /// Whether [`Self::create_topics`] has created at least one topic, even if it failed later.
    pub fn has_created_topics(&self) -> bool {
        self.has_created_topics.get()
    }

    /// Sends a PUT or a DELETE for every topic, each with the identity of the session that the topic belongs to.
    async fn request_all_topics(&self, method: Code) -> anyhow::Result<()> {
        let BenchPlan { sessions, topics, ref identities, .. } = self.plan;
        // Worker `w` sends the requests for the sessions `w`, `w + workers` and so on. Those all have the worker's
        // identity, because `workers` is a multiple of the number of identities, or else the number of sessions.
        let workers = CONCURRENT_SETUP_SESSIONS.next_multiple_of(identities.len()).min(sessions);
        let work = async |worker: usize| {
            let mut client = self.connect(worker).await?;
            let mut outcome = Ok(());
            for topic in (worker..sessions).step_by(workers).flat_map(|session| self.topics_of(session)) {
                outcome = self.request_topic(&mut client, method, topic).await;
                if outcome.is_err() {
                    break;
                }
            }
            client.close().await;
            outcome
        };
        stream::iter(0..workers.min(topics))
            .map(Ok)
            .try_for_each_concurrent(CONCURRENT_SETUP_SESSIONS, work)
            .await
    }

    async fn request_topic(&self, client: &mut Client, method: Code, topic: usize) -> anyhow::Result<()> {
        let creates = method == Code::PUT;
        let options = self.options(method, topic);
        let body = if creates { self.value(0) } else { Bytes::new() };
        match client.request_with_retries(method, &options, body).await {
            Ok(_) => {
                self.has_created_topics.update(|before| before || creates);
                Ok(())
            }
            // The response code is compared in a match guard. If the constant is used as a pattern in code that an
            // async closure runs, rustc 1.95 can report a cycle error in an optimised build.
            Err(ClientError::Response { code, .. }) if !creates && code == Code::NOT_FOUND => Ok(()),
            Err(error) => {
                let verb = if creates { "create" } else { "remove" };
                let path = options.path.join(&b'/');
                let context = format!("cannot {verb} /{}", String::from_utf8_lossy(&path));
                Err(with_session_limit_hint(error).context(context))
            }
        }
    }

    fn identity(&self, session: usize) -> Option<&Identity> {
        self.plan.identities.get(session.checked_rem(self.plan.identities.len())?)
    }

    fn unreachable(&self, cause: io::Error) -> ClientError {
        ClientError::unreachable(self.server, cause)
    }
}

/// Adds advice if the broker has ended a session. Under a benchmark, the cause is nearly always the tenant's
/// limit on sessions for each device.
pub fn with_session_limit_hint(error: ClientError) -> anyhow::Error {
    match error {
        ClientError::Closed => anyhow::Error::from(error).context(
            "the sessions may be too many for their identities; give more of those, or raise `tenant set --max-device-sessions`",
        ),
        other => other.into(),
    }
}

/// Opens the sockets of new sessions.
///
/// Against an IPv4 loopback server on Linux, each socket gets a source address of its own in 127.0.0.0/8, as
/// real devices have. Otherwise the system chooses the address.
struct SocketSource {
    server: SocketAddr,
    /// The number of the next loopback source address, if sockets get their own.
    next_loopback: Cell<Option<u32>>,
    /// The addresses of suspended sessions. A handshake from one of them would replace that session at the server.
    reserved: RefCell<HashSet<SocketAddr>>,
}

impl SocketSource {
    fn new(server: SocketAddr) -> Self {
        let uses_own_addresses = cfg!(target_os = "linux") && server.is_ipv4() && server.ip().is_loopback();
        let next_loopback = Cell::new(uses_own_addresses.then(|| fastrand::u32(..)));
        Self { server, next_loopback, reserved: RefCell::default() }
    }

    fn reserve(&self, address: SocketAddr) {
        self.reserved.borrow_mut().insert(address);
    }

    async fn open(&self) -> io::Result<UdpSocket> {
        for _ in 0..MAX_PORT_ATTEMPTS {
            let socket = connected_socket(self.next_local_address(), self.server).await?;
            if !self.reserved.borrow().contains(&socket.local_addr()?) {
                return Ok(socket);
            }
        }
        Err(io::Error::other("this machine has no port left; run the rest of the sessions from another"))
    }

    fn next_local_address(&self) -> SocketAddr {
        let Some(number) = self.next_loopback.get() else { return unspecified_address(self.server) };
        self.next_loopback.set(Some(number.wrapping_add(1)));
        // The addresses run from 127.1.0.0 to 127.254.255.255.
        (Ipv4Addr::from_bits(0x7f01_0000 + number % 0xfe_0000), 0).into()
    }
}
