//! A broker inside another program.

use std::{net::SocketAddr, path::Path};

use tokio::{sync::mpsc, task::JoinHandle};

use super::{
    error::{Error, IntoPublic},
    local,
    topic::parse_topic,
};
use crate::{
    admin::{Operator, preset},
    node::NodeLimits,
    policy::Subject,
    server::{BoundServer, Control, ServerConfig},
    store::postgres::{Location, Store},
};

/// A running broker with a private PostgreSQL server in its data directory, like the one that `coapost serve` runs. It
/// needs a Tokio runtime, handles no signals, and logs through `tracing`. The `coapost` command works on its data
/// directory too.
///
/// The `ensure_` calls add what is missing and leave what is there, so they can run at every start.
pub struct Broker {
    store: Store,
    address: SocketAddr,
    /// Nothing is ever sent here. The server stops when this sender is dropped.
    controls: mpsc::UnboundedSender<Control>,
    running: JoinHandle<anyhow::Result<()>>,
}

impl Broker {
    /// Starts a broker, and returns once it answers requests. Port 0 stands for a free port.
    pub async fn start(data_dir: impl AsRef<Path>, listen: SocketAddr) -> Result<Self, Error> {
        let data_dir = std::path::absolute(data_dir).into_public()?;
        let settings = ServerConfig {
            socket_buffer: crate::server::SOCKET_BUFFER,
            listen: vec![listen],
            hosts: vec![],
            admin_listen: None,
            kafka_listen: None,
            kafka_advertise: None,
            external_certificate: None,
            register_with: None,
            cluster: None,
            limits: NodeLimits::default(),
        };
        let bound = BoundServer::new(settings).await.into_public()?;
        let address = bound.addresses().first().copied().unwrap_or(listen);
        let location = Location {
            master_key_file: data_dir.join("master.key"),
            data_dir,
            database_url: None,
            url_config_file: None,
        };
        let store = Store::open(&location).await.into_public()?;
        let started = bound.start(&store).await;
        if started.is_err() {
            store.close().await;
        }
        let server = started.into_public()?;
        let (controls, control_receiver) = mpsc::unbounded_channel();
        let store_to_close = store.clone();
        let running = tokio::spawn(async move {
            let outcome = server.run(control_receiver).await;
            store_to_close.close().await;
            outcome
        });
        Ok(Self { store, address, controls, running })
    }

    /// The address that the broker listens on.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Adds a tenant with a CA of its own, unless it exists. `policy` is the text of a policy file, and is applied
    /// only to a new tenant.
    pub async fn ensure_tenant(&self, name: &str, policy: &str) -> Result<(), Error> {
        preset::ensure_tenant(&self.operator(), name, policy).await.map(drop).into_public()
    }

    /// Adds a device unless it exists, and makes sure that the directory `identity` holds that device's key and
    /// certificate. If the directory holds any other identity, the directory is first renamed to `NAME.oldN`.
    pub async fn ensure_device(
        &self,
        tenant: &str,
        name: &str,
        roles: &[&str],
        identity: impl AsRef<Path>,
    ) -> Result<(), Error> {
        let roles: Vec<String> = roles.iter().map(ToString::to_string).collect();
        local::ensure_device(&self.operator(), tenant, Subject { name, roles: &roles }, identity.as_ref())
            .await
            .into_public()
    }

    /// Adds a topic with its parents and a first value, unless it exists. `format` is a CoAP content format.
    pub async fn ensure_topic(
        &self,
        tenant: &str,
        topic: &str,
        format: u16,
        value: Option<&[u8]>,
    ) -> Result<(), Error> {
        preset::ensure_topic(
            &self.operator(),
            tenant,
            &parse_topic(topic)?,
            format,
            value.map(bytes::Bytes::copy_from_slice),
        )
        .await
        .into_public()
    }

    /// Finishes pending commits, saves the sessions and stops. A broker that is dropped does so in the background.
    pub async fn stop(self) -> Result<(), Error> {
        drop(self.controls);
        self.running.await.into_public()?.into_public()
    }

    fn operator(&self) -> Operator<'_> {
        Operator::new(&self.store, local::operator_name())
    }
}
