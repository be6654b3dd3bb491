//! A client for core NATS, with one connection and no state for each subscription.
//!
//! A node has a subscription for each topic that it wants. `async-nats` gives each a channel of its own, at 7 KB: four
//! times what a sleeping device's whole session takes.

mod config;
mod credentials;
mod handshake;
mod outbox;
pub mod protocol;

use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use bytes::BytesMut;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    time::{sleep, timeout},
};

use self::{
    config::Server,
    handshake::{Connection, Refused},
    protocol::{Info, Operation},
};
pub use self::{
    config::{Access, Files},
    outbox::{Lane, Outbox},
    protocol::Delivery,
};
use crate::util::text::printable;

/// How long the server may take to accept a connection, to take what is sent, or to say anything.
const PATIENCE: Duration = Duration::from_secs(4);
const PING_INTERVAL: Duration = Duration::from_secs(1);
/// The pause after all servers have failed.
const RETRY: Duration = Duration::from_millis(500);
/// A connection on which the server has refused something is made anew after this long, as its rights may have changed.
const PROBATION: Duration = Duration::from_secs(60);
/// The most further servers that are remembered of those that one names.
const MAX_DISCOVERED: usize = 64;
const READ_BYTES: usize = 256 << 10;

pub trait Receiver {
    /// The connection has no subscription yet.
    fn connected(&mut self, connection: u64);
    /// Nothing more is read until it returns.
    fn take(&mut self, deliveries: Vec<Delivery>) -> impl Future<Output = ()> + Send;
}

pub struct Client {
    access: Access,
    discovered: Vec<Server>,
    first: Option<Connection>,
    /// What has been logged about the current outage.
    complaint: String,
}

impl Client {
    /// A NATS that is away does not keep the broker from starting. One that turns it away does.
    pub async fn connect(access: Access) -> anyhow::Result<Self> {
        let mut client = Self { access, discovered: vec![], first: None, complaint: String::new() };
        match client.try_all().await {
            Ok(connection) => client.first = Some(connection),
            Err(error) if error.is::<Refused>() => return Err(error),
            Err(error) => client.complain(&error),
        }
        Ok(client)
    }

    /// It never returns.
    pub async fn run(mut self, outbox: &Outbox, mut receiver: impl Receiver) {
        loop {
            let connection = match self.first.take() {
                Some(connection) => Ok(connection),
                None => self.try_all().await,
            };
            let began = Instant::now();
            let Err(error) = async { self.serve(connection?, outbox, &mut receiver).await }.await;
            outbox.close();
            self.complain(&error);
            sleep(RETRY.saturating_sub(began.elapsed())).await;
        }
    }

    /// The servers that were given come first. If all fail, a refusal tells more than a silence.
    async fn try_all(&mut self) -> anyhow::Result<Connection> {
        fastrand::shuffle(&mut self.access.servers);
        fastrand::shuffle(&mut self.discovered);
        let mut failure: Option<anyhow::Error> = None;
        for server in self.access.servers.iter().chain(&self.discovered) {
            let attempt =
                timeout(PATIENCE, Connection::open(server, &self.access)).await.context("no answer");
            match attempt.flatten().with_context(|| format!("cannot connect to NATS at {server}")) {
                Ok(connection) => return Ok(connection),
                Err(error) => failure = failure.filter(|earlier| earlier.is::<Refused>()).or(Some(error)),
            }
        }
        Err(failure.context("no NATS server is named")?)
    }

    fn complain(&mut self, error: &anyhow::Error) {
        let why = error.root_cause().to_string();
        if std::mem::replace(&mut self.complaint, why) != self.complaint {
            tracing::warn!(
                "{}; changes of other nodes come from the database, a second late",
                printable(&format!("{error:#}"))
            );
        }
    }

    async fn serve(
        &mut self,
        Connection { server, stream, info, buffer }: Connection,
        outbox: &Outbox,
        receiver: &mut impl Receiver,
    ) -> anyhow::Result<std::convert::Infallible> {
        tracing::info!(%server, "connected to NATS");
        self.complaint.clear();
        self.discover(&server, &info);
        receiver.connected(outbox.open(info.max_payload));
        let (reading, writing) = tokio::io::split(stream);
        let outcome = tokio::select! {
            outcome = self.read(&server, (reading, buffer), outbox, receiver) => outcome,
            outcome = write(writing, outbox) => outcome,
            () = ping(outbox) => bail!("stopped"),
        };
        outcome.with_context(|| format!("lost NATS at {server}"))
    }

    fn discover(&mut self, from: &Server, info: &Info) {
        if !info.connect_urls.is_empty() {
            self.discovered = info
                .connect_urls
                .iter()
                .filter_map(|address| from.peer(address))
                .take(MAX_DISCOVERED)
                .collect();
        }
    }

    async fn read(
        &mut self,
        server: &Server,
        (mut stream, mut buffer): (impl AsyncRead + Unpin, BytesMut),
        outbox: &Outbox,
        receiver: &mut impl Receiver,
    ) -> anyhow::Result<std::convert::Infallible> {
        let mut refused: Option<Instant> = None;
        loop {
            let mut deliveries = Vec::new();
            while let Some(operation) = protocol::parse(&mut buffer)? {
                match operation {
                    Operation::Message(delivery) => deliveries.push(delivery),
                    Operation::Ping => outbox.control(protocol::PONG),
                    Operation::Info(info) => self.discover(server, &info),
                    Operation::Error(why) if refused.is_none() => {
                        refused = Some(Instant::now());
                        outbox.restrict();
                        tracing::error!("NATS says: {}", printable(&why));
                    }
                    Operation::Pong | Operation::Error(_) => {}
                }
            }
            receiver.take(deliveries).await;
            ensure!(
                refused.is_none_or(|at| at.elapsed() < PROBATION),
                "it has refused a message or a subscription"
            );
            buffer.reserve(READ_BYTES / 4);
            let read = timeout(PATIENCE, (&mut stream).take(READ_BYTES as u64).read_buf(&mut buffer)).await;
            ensure!(read.context("it has fallen silent")?? > 0, "it has closed the connection");
        }
    }
}

async fn write(
    mut stream: impl AsyncWrite + Unpin,
    outbox: &Outbox,
) -> anyhow::Result<std::convert::Infallible> {
    let mut bytes = Vec::new();
    loop {
        outbox.take(&mut bytes).await;
        for part in bytes.chunks(1 << 20) {
            timeout(PATIENCE, stream.write_all(part)).await.context("it takes nothing more")??;
        }
    }
}

async fn ping(outbox: &Outbox) {
    loop {
        sleep(PING_INTERVAL).await;
        outbox.control(protocol::PING);
    }
}
