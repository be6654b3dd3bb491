//! A broker inside another program.

use std::{net::SocketAddr, path::Path};

use tokio::{sync::mpsc, task::JoinHandle};

use super::{Error, error::Publicly, parse_topic};
use crate::{
    admin::preset,
    node::NodeLimits,
    policy::Subject,
    server::{BoundServer, Control, ServerConfig},
    store::postgres::database::{Location, Store},
};

/// A running broker on a private PostgreSQL, as `coapost serve` has it. It needs a Tokio runtime, handles no
/// signals, and logs through `tracing`. The `coapost` command works on its data directory too.
///
/// The `ensure_` calls add what is missing and leave what is there, so they can run at every start.
pub struct Broker {
    store: Store,
    address: SocketAddr,
    controls: mpsc::UnboundedSender<Control>,
    running: JoinHandle<anyhow::Result<()>>,
}

impl Broker {
    /// Returns when it answers requests. Port 0 stands for a free one.
    pub async fn start(data_dir: impl AsRef<Path>, listen: SocketAddr) -> Result<Self, Error> {
        let data_dir = std::path::absolute(data_dir).publicly()?;
        let settings = ServerConfig {
            socket_buffer: crate::server::SOCKET_BUFFER,
            listen: vec![listen],
            hosts: vec![],
            admin_listen: None,
            kafka_listen: None,
            kafka_advertise: None,
            brought: None,
            register_with: None,
            cluster: None,
            limits: NodeLimits::default(),
        };
        let prepared = BoundServer::new(settings).await.publicly()?;
        let address = prepared.addresses().first().copied().unwrap_or(listen);
        let location = Location {
            master_key_file: data_dir.join("master.key"),
            data_dir,
            database_url: None,
            named_in: None,
        };
        let store = Store::open(&location).await.publicly()?;
        let server = prepared.start(&store).await;
        if server.is_err() {
            store.close().await;
        }
        let ((controls, received), server, own) =
            (mpsc::unbounded_channel(), server.publicly()?, store.clone());
        let running = tokio::spawn(async move {
            let outcome = server.run(received).await;
            own.close().await;
            outcome
        });
        Ok(Self { store, address, controls, running })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// A tenant with a CA of its own. `policy` is the text of a policy file, and is applied only to a new tenant.
    pub async fn ensure_tenant(&self, name: &str, policy: &str) -> Result<(), Error> {
        preset::tenant(&self.store, name, policy).await.map(drop).publicly()
    }

    /// A device, with an identity in the directory `identity`. Someone else's identity there is moved aside.
    pub async fn ensure_device(
        &self,
        tenant: &str,
        name: &str,
        roles: &[&str],
        identity: impl AsRef<Path>,
    ) -> Result<(), Error> {
        let roles: Vec<String> = roles.iter().map(ToString::to_string).collect();
        preset::device(&self.store, tenant, Subject { name, roles: &roles }, identity.as_ref())
            .await
            .publicly()
    }

    /// A topic with its parents and, if it is new, a first value.
    pub async fn ensure_topic(
        &self,
        tenant: &str,
        topic: &str,
        format: u16,
        value: Option<&[u8]>,
    ) -> Result<(), Error> {
        preset::topic(
            &self.store,
            tenant,
            &parse_topic(topic)?,
            format,
            value.map(bytes::Bytes::copy_from_slice),
        )
        .await
        .publicly()
    }

    /// Finishes its commits, saves its sessions and stops. Dropped, it does the same in the background.
    pub async fn stop(self) -> Result<(), Error> {
        drop(self.controls);
        self.running.await.publicly()?.publicly()
    }
}
