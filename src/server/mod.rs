//! The running broker: sockets, threads and the clock around the I/O-free [`node::Node`].

mod certificate;
mod driver;
mod http;
mod metrics;
mod registrar;
mod relay;
mod reporter;
mod sockets;

use std::{net::SocketAddr, path::PathBuf, thread, time::Duration};

use anyhow::{Context, anyhow};
use openssl::ssl::SslContext;
use tokio::{
    net::TcpListener,
    sync::{mpsc, oneshot, watch},
    task::{JoinHandle, JoinSet},
    time::{sleep, timeout},
};

use self::{
    certificate::{Presented, Source},
    driver::{Driver, Input},
    registrar::Registrar,
    relay::Relay,
    reporter::Reporter,
    sockets::{Bound, Sockets},
};
pub use self::{registrar::RemoteDirectory, sockets::SOCKET_BUFFER};
use crate::{
    cluster::{ClusterBus, nats},
    dtls::ClientCredentials,
    kafka,
    model::identity::NodeId,
    node::{ActivityBuffer, ControlUpdate, NodeLimits, engine::Node, restart::Chunk},
    store::{
        cluster::lock::NodeConfig,
        control::feed::ChangeFeed,
        postgres::database::Store,
        read::{logs::StreamStore, runner::QueryRunner},
        write::writer::Writer,
    },
    util::time::{Now, Timestamp},
};

/// How many rounds of the store's reports may wait for the node before the store pauses.
const REPORT_QUEUE: usize = 4;
/// How often the certificate's age is looked at.
const RENEWAL_CHECK: Duration = Duration::from_secs(3600);
/// How long the broker waits for a write that it can do without.
const BRIEFLY: Duration = Duration::from_secs(2);
const SAVE_TIMEOUT: Duration = Duration::from_secs(60);

pub struct ServerConfig {
    pub listen: Vec<SocketAddr>,
    pub socket_buffer: usize,
    pub hosts: Vec<String>,
    pub admin_listen: Option<SocketAddr>,
    pub kafka_listen: Option<SocketAddr>,
    /// The host and the port that Kafka clients are told to connect to.
    pub kafka_advertise: Option<(String, u16)>,
    /// The files of a certificate and its key, in place of the broker's own.
    pub brought: Option<(PathBuf, PathBuf)>,
    pub limits: NodeLimits,
    /// An outside directory, and what the broker proves itself with there.
    pub register_with: Option<(RemoteDirectory, Option<ClientCredentials>)>,
    pub cluster: Option<ClusterConfig>,
}

/// What makes a broker a node of a cluster.
pub struct ClusterConfig {
    pub nats: nats::Access,
    /// Without one, the database assigns it.
    pub node: Option<NodeId>,
}

/// A broker that has its ports, and has touched nothing else yet.
pub struct BoundServer {
    settings: ServerConfig,
    sockets: Vec<Bound>,
    admin: Option<TcpListener>,
    kafka: Option<TcpListener>,
    cluster: Option<(nats::Client, NodeConfig)>,
}

/// What a running broker can be told.
pub enum Control {
    Stop,
    /// Load the certificate again.
    Reload,
}

/// A broker that answers requests.
pub struct Server {
    source: Source,
    renew_at: Timestamp,
    certificate_expiry: watch::Sender<Timestamp>,
    tls: watch::Sender<SslContext>,
    inputs: mpsc::UnboundedSender<Input>,
    node: oneshot::Receiver<std::io::Result<Node>>,
    writer: JoinHandle<anyhow::Result<Writer>>,
    reporter: JoinHandle<Reporter>,
    /// It leaves the directory when the sender is dropped.
    registrar: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
    store: Store,
    /// None of them ends while the node runs. They are stopped by being dropped.
    tasks: JoinSet<()>,
}

impl BoundServer {
    pub async fn new(mut settings: ServerConfig) -> anyhow::Result<Self> {
        let (admin, kafka) = (listen(settings.admin_listen).await?, listen(settings.kafka_listen).await?);
        let (sockets, membership) =
            (sockets::bind(&settings.listen, settings.socket_buffer)?, settings.cluster.take());
        let mut prepared = Self { sockets, settings, admin, kafka, cluster: None };
        if let Some(ClusterConfig { nats, node }) = membership {
            let candidate = NodeConfig { node, kafka: prepared.own_kafka_address()? };
            prepared.cluster = Some((nats::Client::connect(nats).await?, candidate));
        }
        Ok(prepared)
    }

    /// Where other nodes send Kafka clients. A name in `--host` may be one that all nodes share.
    fn own_kafka_address(&self) -> anyhow::Result<Option<(String, u16)>> {
        let Some(address) = self.kafka_address() else { return Ok(None) };
        let bound = (!address.ip().is_unspecified()).then(|| (address.ip().to_string(), address.port()));
        let why = "Kafka clients have to reach each node of a cluster by itself; name this one with --kafka-advertise HOST:PORT";
        self.settings.kafka_advertise.clone().or(bound).map(Some).context(why)
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.sockets.iter().map(|socket| socket.address).collect()
    }

    pub fn admin_address(&self) -> Option<SocketAddr> {
        self.admin.as_ref()?.local_addr().ok()
    }

    pub fn kafka_address(&self) -> Option<SocketAddr> {
        self.kafka.as_ref()?.local_addr().ok()
    }

    fn hosts(&self) -> Vec<String> {
        let advertised = self.settings.kafka_advertise.iter().map(|(host, _)| host);
        let named: Vec<String> = self.settings.hosts.iter().chain(advertised).cloned().collect();
        certificate::hosts(&named, &[self.addresses(), Vec::from_iter(self.kafka_address())].concat())
    }

    pub async fn start(mut self, store: &Store) -> anyhow::Result<Server> {
        let source = match self.settings.brought.clone() {
            Some((certificate, key)) => Source::Brought { certificate, key },
            None => Source::Own { authority: store.authority().clone(), hosts: self.hosts() },
        };
        let Presented { context, tls, not_after, renew_at, top } = source.load(Timestamp::now())?;
        let (nats, candidate) = self.cluster.take().unzip();
        let nats = match nats {
            Some(client) => Some((client, store.cluster_secret().await?)),
            None => None,
        };
        let place = format!("{} {:?}", machine_name(), self.addresses());
        let ((writer, first_reports), mut feed) =
            (Writer::claim(store, &place, candidate).await?, ChangeFeed::new(store));
        store.set_broker_trust(top.as_ref()).await?;
        let mut node = Node::new(context, self.settings.limits, Now::read().instant);
        if nats.is_some() {
            node.join_cluster(writer.node());
            tracing::info!(node = writer.node().0, "joined the cluster");
        }
        node.broker.report(first_reports);
        load(&mut node, &mut feed, &writer)
            .await
            .context("cannot load the broker's state from the database")?;

        let mut reporter = Reporter::new(writer.recorder(), &self.addresses());
        reporter.write(node.snapshot(), &ActivityBuffer::default()).await;

        let registrar = self.settings.register_with.clone().zip(self.addresses().first()).map(
            |((directory, credentials), address)| {
                let (stop, stopped) = oneshot::channel();
                (
                    stop,
                    tokio::spawn(
                        Registrar::new(directory, credentials, &self.settings.hosts, *address).run(stopped),
                    ),
                )
            },
        );
        let (inputs, input_queue) = mpsc::unbounded_channel();
        let (store_jobs, job_queue) = mpsc::unbounded_channel();
        let (lookups, lookup_queue) = mpsc::unbounded_channel();
        let (reports, report_queue) = mpsc::channel(REPORT_QUEUE);
        let certificate_expiry = watch::Sender::new(not_after);
        let (mut tasks, updates) = (JoinSet::new(), inputs.clone());
        tasks.spawn(
            feed.run(lookup_queue, writer.freshness(), move |batch| {
                drop(updates.send(Input::Updates(batch)))
            }),
        );
        tasks.spawn(store.clone().supervise());
        if let Some(listener) = self.admin {
            tasks.spawn(http::serve(
                listener,
                http::Probe::new(inputs.clone(), writer.health(), certificate_expiry.subscribe()),
            ));
        }
        tasks.spawn(store.clone().enforce_retention());
        let (logs, tls, asks) = (StreamStore::new(store), watch::Sender::new(tls), inputs.clone());
        if let Some(listener) = self.kafka {
            let surroundings = kafka::ListenerContext {
                node: Box::new(move |ask| drop(asks.send(Input::ExternalSession(ask)))),
                logs: logs.clone(),
                tls: tls.subscribe(),
                anchors: node.guests.anchors.subscribe(),
                advertised: self.settings.kafka_advertise,
                host: self.settings.hosts.into_iter().find(|host| !host.starts_with('*')),
                cluster: writer.membership().map(|membership| (writer.node(), membership)),
            };
            tasks.spawn(kafka::serve(listener, surroundings));
        }
        let lister = QueryRunner::new((store.clone(), logs), reports.clone(), store_jobs.downgrade());
        let mut link = None;
        if let Some((client, secret)) = nats {
            let signals = inputs.clone();
            let signal = Box::new(move |signal| drop(signals.send(Input::Cluster(signal))));
            let (own, running) = ClusterBus::new(
                client,
                (&secret, writer.node()),
                (reports.clone(), writer.freshness()),
                signal,
            )?;
            tasks.spawn(running);
            link = Some(own);
        }
        let relay = link.clone().map(Relay::new);
        let writer = tokio::spawn(
            writer.run(job_queue, reports, move |done| link.iter().for_each(|link| link.announce(done))),
        );
        let reporter = tokio::spawn(reporter.run(inputs.clone()));
        let workers = driver::start_workers(&inputs)?;
        let node = start_thread(
            Driver {
                node,
                inputs: input_queue,
                reports: report_queue,
                store_jobs,
                lister,
                lookups,
                workers,
                relay,
            },
            self.sockets,
        )?;
        Ok(Server {
            source,
            renew_at,
            certificate_expiry,
            tls,
            inputs,
            node,
            writer,
            reporter,
            registrar,
            tasks,
            store: store.clone(),
        })
    }
}

fn machine_name() -> String {
    nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned()
}

async fn listen(address: Option<SocketAddr>) -> anyhow::Result<Option<TcpListener>> {
    let Some(address) = address else { return Ok(None) };
    TcpListener::bind(address).await.map(Some).with_context(|| format!("cannot listen on {address}"))
}

/// Gives a new node the tenants, and then the sessions of the last clean stop.
async fn load(node: &mut Node, feed: &mut ChangeFeed, writer: &Writer) -> anyhow::Result<()> {
    let mut chunk: Option<Chunk> = None;
    loop {
        let (mut updates, mut answers) = (vec![], vec![]);
        feed.step(&mut chunk.as_ref().map(Chunk::lookups).unwrap_or_default(), &mut updates).await?;
        for update in updates {
            match update {
                ControlUpdate::Answer(_, answer) => answers.push(answer),
                change => node.update(change, Now::read()),
            }
        }
        chunk.into_iter().for_each(|chunk| node.restore(chunk, std::mem::take(&mut answers), Now::read()));
        let Some(bytes) = writer.take_saved_sessions().await? else { break };
        let decoded = bytes.and_then(|bytes| Chunk::decode(&bytes, Timestamp::now()));
        chunk =
            decoded.inspect_err(|error| tracing::warn!("some saved sessions are not restored: {error}")).ok();
    }
    if node.counters.restored_sessions > 0 {
        tracing::info!(
            sessions = node.counters.restored_sessions,
            "restored the sessions of the last clean stop"
        );
    }
    Ok(())
}

fn start_thread(
    driver: Driver,
    sockets: Vec<Bound>,
) -> std::io::Result<oneshot::Receiver<std::io::Result<Node>>> {
    let (done, node) = oneshot::channel();
    thread::Builder::new().name("udp".into()).spawn(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let _ = done
            .send(runtime.and_then(|runtime| {
                runtime.block_on(async { Ok(driver.run(Sockets::new(sockets)?).await) })
            }));
    })?;
    Ok(node)
}

impl Server {
    /// Serves until it is told to stop or `controls` is closed, then finishes its commits and saves its sessions.
    pub async fn run(mut self, mut controls: mpsc::UnboundedReceiver<Control>) -> anyhow::Result<()> {
        loop {
            tokio::select! {
                control = controls.recv() => match control {
                    Some(Control::Reload) => self.reload_certificate().await,
                    Some(Control::Stop) | None => break,
                },
                () = sleep(RENEWAL_CHECK) => {
                    if Timestamp::now() >= self.renew_at {
                        self.reload_certificate().await;
                    }
                }
                ended = &mut self.writer => return Err(ended?.err().unwrap_or_else(|| anyhow!("the UDP loop has stopped"))),
                ended = &mut self.node => return Err(ended?.err().map_or_else(|| anyhow!("the UDP loop has stopped"), Into::into)),
                _ = self.tasks.join_next() => return Err(anyhow!("a task of the broker has stopped")),
            }
        }
        tracing::info!("stopping");
        if let Some((stop, registrar)) = self.registrar {
            drop(stop);
            registrar.await?;
        }
        let _ = self.inputs.send(Input::Stop);
        let (node, mut writer) = (self.node.await??, self.writer.await??);
        if let Ok(Ok(mut reporter)) = timeout(BRIEFLY, self.reporter).await {
            let _ = timeout(BRIEFLY, reporter.write(node.snapshot(), &node.activity)).await;
        }
        let sessions = node.sessions.len();
        if sessions > 0 {
            let saved = timeout(SAVE_TIMEOUT, writer.save_sessions(node.save(Now::read()))).await;
            let saved = saved.unwrap_or_else(|_| Err(anyhow!("the database does not answer")));
            saved.context("cannot save the sessions, so devices will shake hands again")?;
            tracing::info!(sessions, "saved the sessions");
        }
        Ok(())
    }

    async fn reload_certificate(&mut self) {
        match self.source.load(Timestamp::now()) {
            Ok(Presented { context, tls, not_after, renew_at, top }) => {
                self.tls.send_replace(tls);
                self.renew_at = renew_at;
                self.certificate_expiry.send_replace(not_after);
                let _ = self.inputs.send(Input::Certificate(context));
                if !matches!(timeout(BRIEFLY, self.store.set_broker_trust(top.as_ref())).await, Ok(Ok(()))) {
                    tracing::warn!(
                        "new identities still get the earlier ca.pem; send SIGHUP again when the database is back"
                    );
                }
                tracing::info!(%not_after, "presenting a new certificate");
            }
            Err(error) => tracing::error!("keeping the old certificate: {error:#}"),
        }
    }
}
