//! Starts a broker: opens its ports, takes its lock on the database, and connects its threads and tasks.

use std::{net::SocketAddr, sync::Arc};

use anyhow::Context;
use tokio::{
    net::TcpListener,
    sync::{mpsc, watch},
    task::JoinSet,
};

use super::{
    certificate::CertificateSource,
    config::{ClusterConfig, ServerConfig},
    driver::Driver,
    host,
    http::{self, AdminEndpoints},
    input::{DriverSnapshot, Input},
    kafka_bridge::KafkaBridge,
    registrar::{Registrar, RegistrarHandle},
    relay::ClusterRelay,
    reporter::StatusReporter,
    running::{CurrentCertificate, Server},
    sockets::{self, BoundSocket},
    state::StateLoader,
    workers::HandshakeWorkers,
};
use crate::{
    cluster::{BusConfig, ClusterBus, nats},
    kafka,
    model::host_port::HostPort,
    node::{ActivityBuffer, Node},
    store::{
        cluster::{NodeConfig, StatusWriter, cluster_secret},
        control::{ChangeFeed, trust::set_external_broker_ca},
        postgres::Store,
        read::{QueryRunner, StreamStore},
        write::{RetentionTask, Writer},
    },
    util::time::{Now, Timestamp},
};

/// How many batches of the store's reports may wait for the node. When the channel is full, the store's writer pauses.
const MAX_QUEUED_REPORTS: usize = 4;

/// A broker that has bound its ports and connected to NATS, but has not touched the database yet. So a port that is in
/// use is reported before the broker creates or starts a PostgreSQL server of its own.
pub struct BoundServer {
    config: ServerConfig,
    sockets: Vec<BoundSocket>,
    admin_listener: Option<TcpListener>,
    kafka_listener: Option<TcpListener>,
    /// Both of these are set only in a cluster.
    node_config: Option<NodeConfig>,
    nats: Option<nats::NatsClient>,
}

impl BoundServer {
    pub async fn new(mut config: ServerConfig) -> anyhow::Result<Self> {
        let admin_listener = listen(config.admin_listen).await?;
        let kafka_listener = listen(config.kafka_listen).await?;
        let sockets = sockets::bind(&config.listen, config.socket_buffer)?;
        let cluster = config.cluster.take();
        let mut server =
            Self { config, sockets, admin_listener, kafka_listener, node_config: None, nats: None };
        if let Some(ClusterConfig { nats, node }) = cluster {
            server.node_config = Some(NodeConfig { node, kafka: server.kafka_address_in_cluster()? });
            server.nats = Some(nats::NatsClient::connect(nats).await?);
        }
        Ok(server)
    }

    /// The addresses of the UDP sockets, with the ports that the system has chosen.
    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.sockets.iter().map(|socket| socket.address).collect()
    }

    pub fn admin_address(&self) -> Option<SocketAddr> {
        self.admin_listener.as_ref()?.local_addr().ok()
    }

    pub fn kafka_address(&self) -> Option<SocketAddr> {
        self.kafka_listener.as_ref()?.local_addr().ok()
    }

    /// Loads the broker's state, and returns when the broker answers requests.
    pub async fn start(mut self, store: &Store) -> anyhow::Result<Server> {
        let source = self.certificate_source(store);
        let loaded = source.load(Timestamp::now())?;
        let certificate = CurrentCertificate {
            source,
            renew_at: loaded.renew_at,
            expiry: watch::Sender::new(loaded.not_after),
            tls: watch::Sender::new(loaded.tls),
        };
        let nats = match self.nats.take() {
            Some(client) => Some((client, cluster_secret(store).await?)),
            None => None,
        };

        // A node that starts again with the same host name and addresses gets its old number back.
        let addresses = self.addresses();
        let location = format!("{} {addresses:?}", host::machine_name());
        let (writer, first_reports) = Writer::start(store, &location, self.node_config.take()).await?;
        set_external_broker_ca(store, loaded.external_ca.as_ref()).await?;

        let mut node = Node::new(loaded.dtls, self.config.limits, Now::read().instant);
        if nats.is_some() {
            node.join_cluster(writer.node());
            tracing::info!(node = writer.node().0, "joined the cluster");
        }
        node.broker().queue_reports(first_reports);
        let mut feed = ChangeFeed::new(store);
        let anchors = watch::Sender::new(Arc::default());
        let loader = StateLoader { node: &mut node, feed: &mut feed, anchors: &anchors };
        loader.load(&writer).await.context("cannot load the broker's state from the database")?;

        let mut reporter = StatusReporter::new(StatusWriter::new(writer.lock()), &addresses);
        reporter.write(DriverSnapshot { node: node.snapshot(), bus: None }, &ActivityBuffer::default()).await;
        let registrar = self.start_registrar();

        let (inputs, input_receiver) = mpsc::unbounded_channel();
        let (store_jobs, job_receiver) = mpsc::unbounded_channel();
        let (lookups, lookup_receiver) = mpsc::unbounded_channel();
        let (reports, report_receiver) = mpsc::channel(MAX_QUEUED_REPORTS);
        let streams = StreamStore::new(store);
        let handshake_workers = HandshakeWorkers::start(&inputs)?;

        let mut background_tasks = JoinSet::new();
        background_tasks.spawn(feed.run(
            lookup_receiver,
            writer.freshness(),
            forward_as(Input::Updates, &inputs),
        ));
        background_tasks.spawn(store.clone().supervise());
        background_tasks.spawn(RetentionTask::new(store).run());
        if let Some(listener) = self.admin_listener {
            let endpoints =
                AdminEndpoints::new(inputs.clone(), writer.health(), certificate.expiry.subscribe());
            background_tasks.spawn(http::serve(listener, endpoints));
        }
        if let Some(listener) = self.kafka_listener {
            let context = kafka::ListenerContext {
                send_to_node: Box::new(forward_as(Input::Kafka, &inputs)),
                streams: streams.clone(),
                tls: certificate.tls.subscribe(),
                anchors: anchors.subscribe(),
                handshake_workers: handshake_workers.pool.clone(),
                advertised_listener: self.config.kafka_advertise,
                fallback_host: host::first_concrete_name(&self.config.hosts),
                cluster: writer
                    .membership()
                    .map(|membership| kafka::ClusterView { this_node: writer.node(), membership }),
            };
            background_tasks.spawn(kafka::serve(listener, context));
        }
        let mut bus = None;
        if let Some((client, secret)) = nats {
            let on_signal = Box::new(forward_as(Input::Cluster, &inputs));
            let (new_bus, connection) = ClusterBus::new(BusConfig {
                client,
                secret: &secret,
                node: writer.node(),
                reports: reports.clone(),
                freshness: writer.freshness(),
                on_signal,
            })?;
            background_tasks.spawn(connection);
            bus = Some(new_bus);
        }

        let driver = Driver {
            node,
            inputs: input_receiver,
            store_reports: report_receiver,
            queries: QueryRunner::new(streams, reports.clone(), store_jobs.downgrade()),
            store_jobs,
            lookups,
            handshake_workers,
            anchors,
            kafka: KafkaBridge::default(),
            relay: bus.clone().map(ClusterRelay::new),
            drain: None,
        };
        let writer = tokio::spawn(writer.connect().await?.run(job_receiver, reports, move |committed| {
            if let Some(bus) = &bus {
                bus.announce(committed);
            }
        }));
        let reporter = tokio::spawn(reporter.run(inputs.clone()));
        let driver = driver.spawn(self.sockets)?;
        Ok(Server {
            store: store.clone(),
            inputs,
            certificate,
            driver,
            writer,
            reporter,
            registrar,
            background_tasks,
        })
    }

    /// The address to which other nodes send Kafka clients. A name from `--host` is no use for that, because all
    /// nodes may share it.
    fn kafka_address_in_cluster(&self) -> anyhow::Result<Option<HostPort>> {
        let Some(address) = self.kafka_address() else { return Ok(None) };
        let bound = (!address.ip().is_unspecified())
            .then(|| HostPort { host: address.ip().to_string(), port: address.port() });
        let advice = "Kafka clients have to reach each node of a cluster by itself; name this one with --kafka-advertise HOST:PORT";
        self.config.kafka_advertise.clone().or(bound).map(Some).context(advice)
    }

    fn certificate_source(&self, store: &Store) -> CertificateSource {
        if let Some(files) = self.config.external_certificate.clone() {
            return CertificateSource::External(files);
        }
        let mut names = self.config.hosts.clone();
        names.extend(self.config.kafka_advertise.iter().map(|advertised| advertised.host.clone()));
        let mut addresses = self.addresses();
        addresses.extend(self.kafka_address());
        CertificateSource::Own {
            authority: store.authority().clone(),
            hosts: host::certificate_names(&names, &addresses),
        }
    }

    fn start_registrar(&self) -> Option<RegistrarHandle> {
        let directory = self.config.register_with.clone()?;
        let listening = self.sockets.first()?.address;
        Some(Registrar::new(directory, &self.config.hosts, listening).spawn())
    }
}

async fn listen(address: Option<SocketAddr>) -> anyhow::Result<Option<TcpListener>> {
    let Some(address) = address else { return Ok(None) };
    TcpListener::bind(address).await.map(Some).with_context(|| format!("cannot listen on {address}"))
}

/// A callback that sends its argument to the driver, as the input that `wrap` makes of it.
fn forward_as<T>(wrap: fn(T) -> Input, inputs: &mpsc::UnboundedSender<Input>) -> impl Fn(T) + use<T> {
    let inputs = inputs.clone();
    move |value| {
        let _ = inputs.send(wrap(value));
    }
}
