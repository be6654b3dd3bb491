//! Keeps one connection to some NATS server, and connects again whenever it is lost.

use std::{
    convert::Infallible,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use bytes::BytesMut;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    time::{sleep, timeout},
};

use super::{
    config::{NatsConfig, NatsServer},
    handshake::{ConfigMismatch, NatsConnection},
    outbox::{ConnectionId, NatsOutbox},
    protocol::{self, Delivery, Operation, ServerInfo},
};
use crate::util::text::printable;

/// The client gives up on a server that needs this long to accept a connection or one chunk of output, or that sends
/// nothing for this long.
const IO_TIMEOUT: Duration = Duration::from_secs(4);
/// How often the client sends PING, so that a healthy server is never silent for as long as [`IO_TIMEOUT`].
const PING_INTERVAL: Duration = Duration::from_secs(1);
/// The least time from the end of one round of connection attempts to the start of the next.
const RETRY_DELAY: Duration = Duration::from_millis(500);
/// A connection on which the server has refused something is replaced after this long, since the user's permissions may
/// have been corrected by then.
const RESTRICTED_CONNECTION_LIFETIME: Duration = Duration::from_secs(60);
/// The most servers that are remembered of those that a server announces. The rest are ignored.
const MAX_DISCOVERED_SERVERS: usize = 64;
/// The most bytes that are read before the messages in them are passed to the receiver.
const MAX_READ_BYTES: usize = 256 << 10;
/// How many bytes the server has to take within each [`IO_TIMEOUT`].
const WRITE_CHUNK_BYTES: usize = 1 << 20;

/// The NATS client. The broker calls [`connect`](Self::connect) when it starts, and the bus then calls
/// [`run`](Self::run).
pub struct NatsClient {
    config: NatsConfig,
    /// The other servers of the NATS cluster, as the current or last server has announced them.
    discovered: Vec<NatsServer>,
    /// The connection that `connect` has made, until `run` takes it over.
    initial_connection: Option<NatsConnection>,
    /// The cause that was last logged in the current outage, so that retries do not repeat it.
    logged_cause: Option<String>,
}

/// What a [`NatsClient`] passes its events to.
pub trait Receiver {
    /// Called for each new connection, which has no subscriptions yet.
    fn connected(&mut self, connection: ConnectionId);

    /// Called with the messages of one read. The client reads nothing more until this returns.
    fn receive(&mut self, deliveries: Vec<Delivery>) -> impl Future<Output = ()> + Send;
}

impl NatsClient {
    /// Tries each server once, and fails only if one of them shows that the configuration is wrong. A NATS that
    /// is merely unreachable must not keep the broker from starting.
    pub async fn connect(config: NatsConfig) -> anyhow::Result<Self> {
        let mut client =
            Self { config, discovered: Vec::new(), initial_connection: None, logged_cause: None };
        match client.connect_to_any().await {
            Ok(connection) => client.initial_connection = Some(connection),
            Err(error) if error.is::<ConfigMismatch>() => return Err(error),
            Err(error) => client.log_outage(&error),
        }
        Ok(client)
    }

    /// Serves one connection after another, and never returns.
    pub async fn run(mut self, outbox: &NatsOutbox, mut receiver: impl Receiver) {
        loop {
            let connection = match self.initial_connection.take() {
                Some(connection) => Ok(connection),
                None => self.connect_to_any().await,
            };
            let began = Instant::now();
            let Err(error) = match connection {
                Ok(connection) => self.serve(connection, outbox, &mut receiver).await,
                Err(error) => Err(error),
            };
            outbox.close();
            self.log_outage(&error);
            sleep(RETRY_DELAY.saturating_sub(began.elapsed())).await;
        }
    }

    /// Tries the configured servers and then the discovered ones, each in random order.
    ///
    /// If all fail, the error is the first [`ConfigMismatch`], which tells the operator most, or else the last error.
    async fn connect_to_any(&mut self) -> anyhow::Result<NatsConnection> {
        fastrand::shuffle(&mut self.config.servers);
        fastrand::shuffle(&mut self.discovered);
        let mut failure: Option<anyhow::Error> = None;
        for server in self.config.servers.iter().chain(&self.discovered) {
            let attempt = timeout(IO_TIMEOUT, NatsConnection::open(server, &self.config)).await;
            let error = match attempt.context("no answer").flatten() {
                Ok(connection) => return Ok(connection),
                Err(error) => error.context(format!("cannot connect to NATS at {server}")),
            };
            if failure.as_ref().is_none_or(|earlier| !earlier.is::<ConfigMismatch>()) {
                failure = Some(error);
            }
        }
        Err(failure.context("no NATS server is named")?)
    }

    fn log_outage(&mut self, error: &anyhow::Error) {
        let cause = Some(error.root_cause().to_string());
        if cause != self.logged_cause {
            self.logged_cause = cause;
            let error = format!("{error:#}");
            tracing::warn!(
                "{}; changes of other nodes come from the database, a second late",
                printable(&error)
            );
        }
    }

    /// Reads, writes and pings on one connection until it fails.
    async fn serve(
        &mut self,
        connection: NatsConnection,
        outbox: &NatsOutbox,
        receiver: &mut impl Receiver,
    ) -> anyhow::Result<Infallible> {
        let NatsConnection { server, socket, info, read_ahead } = connection;
        tracing::info!(%server, "connected to NATS");
        self.logged_cause = None;
        self.discover(&server, &info);
        receiver.connected(outbox.open(info.max_payload));
        let (read_half, write_half) = tokio::io::split(socket);
        let outcome = tokio::select! {
            outcome = self.read_loop(&server, read_half, read_ahead, outbox, receiver) => outcome,
            outcome = write_loop(write_half, outbox) => outcome,
            never = ping_loop(outbox) => match never {},
        };
        outcome.with_context(|| format!("lost NATS at {server}"))
    }

    /// Replaces the discovered servers with those that `server` has announced in `info`, if it has announced any.
    fn discover(&mut self, server: &NatsServer, info: &ServerInfo) {
        if !info.connect_urls.is_empty() {
            let peers = info.connect_urls.iter().filter_map(|address| server.peer(address));
            self.discovered = peers.take(MAX_DISCOVERED_SERVERS).collect();
        }
    }

    async fn read_loop(
        &mut self,
        server: &NatsServer,
        mut socket: impl AsyncRead + Unpin,
        mut buffer: BytesMut,
        outbox: &NatsOutbox,
        receiver: &mut impl Receiver,
    ) -> anyhow::Result<Infallible> {
        let mut restricted_since: Option<Instant> = None;
        loop {
            let mut deliveries = Vec::new();
            while let Some(operation) = protocol::parse(&mut buffer)? {
                match operation {
                    Operation::Message(delivery) => deliveries.push(delivery),
                    Operation::Ping => outbox.send_control(protocol::PONG),
                    Operation::Info(info) => self.discover(server, &info),
                    // The server keeps the connection open after a permissions error. Only the first is logged.
                    Operation::Error(message) if restricted_since.is_none() => {
                        restricted_since = Some(Instant::now());
                        outbox.mark_restricted();
                        tracing::error!("NATS says: {}", printable(&message));
                    }
                    Operation::Pong | Operation::Error(_) => {}
                }
            }
            receiver.receive(deliveries).await;
            ensure!(
                restricted_since.is_none_or(|since| since.elapsed() < RESTRICTED_CONNECTION_LIFETIME),
                "it has refused a message or a subscription"
            );
            buffer.reserve(MAX_READ_BYTES / 4);
            let mut limited = (&mut socket).take(MAX_READ_BYTES as u64);
            let length = timeout(IO_TIMEOUT, limited.read_buf(&mut buffer))
                .await
                .context("it has fallen silent")??;
            ensure!(length > 0, "it has closed the connection");
        }
    }
}

async fn write_loop(mut socket: impl AsyncWrite + Unpin, outbox: &NatsOutbox) -> anyhow::Result<Infallible> {
    let mut buffer = Vec::new();
    loop {
        outbox.take_pending(&mut buffer).await;
        for chunk in buffer.chunks(WRITE_CHUNK_BYTES) {
            timeout(IO_TIMEOUT, socket.write_all(chunk)).await.context("it takes nothing more")??;
        }
    }
}

async fn ping_loop(outbox: &NatsOutbox) -> Infallible {
    loop {
        sleep(PING_INTERVAL).await;
        outbox.send_control(protocol::PING);
    }
}
