//! Watches over a broker that is serving: renews its certificate, notices failures, and stops it in order.

use std::time::Duration;

use anyhow::anyhow;
use openssl::ssl::SslContext;
use tokio::{
    sync::{mpsc, oneshot, watch},
    task::{JoinHandle, JoinSet},
    time::{sleep, timeout},
};

use super::{
    certificate::CertificateSource,
    driver::StoppedDriver,
    input::{DriverSnapshot, Input, InputSender},
    registrar::RegistrarHandle,
    reporter::StatusReporter,
    state,
};
use crate::{
    store::{cluster::BrokerLock, control::trust::set_external_broker_ca, postgres::Store},
    util::time::Timestamp,
};

/// How often the server checks whether its certificate is due for renewal.
const RENEWAL_CHECK_INTERVAL: Duration = Duration::from_secs(3600);
/// The longest wait for a write that the broker can do without.
const OPTIONAL_WRITE_TIMEOUT: Duration = Duration::from_secs(2);

/// What a running broker can be told.
pub enum Control {
    Stop,
    /// Load the certificate again.
    Reload,
}

/// A broker that answers requests, as `BoundServer::start` returns it. The caller has to call [`Self::run`].
pub struct Server {
    pub(super) store: Store,
    pub(super) inputs: InputSender,
    pub(super) certificate: CurrentCertificate,
    /// The driver's thread returns the node here when it ends.
    pub(super) driver: oneshot::Receiver<std::io::Result<StoppedDriver>>,
    /// The task of the store's writer. It ends after the driver, and returns the broker's lock on the database.
    pub(super) writer: JoinHandle<anyhow::Result<BrokerLock>>,
    pub(super) reporter: JoinHandle<StatusReporter>,
    pub(super) registrar: Option<RegistrarHandle>,
    /// The tasks that never end by themselves. Dropping the set stops them.
    pub(super) background_tasks: JoinSet<()>,
}

/// The state of the certificate that the listeners present.
pub struct CurrentCertificate {
    pub source: CertificateSource,
    pub renew_at: Timestamp,
    /// The admin listener reads the expiry for its metrics.
    pub expiry: watch::Sender<Timestamp>,
    /// The Kafka listener reads the context for each new connection.
    pub tls: watch::Sender<SslContext>,
}

impl Server {
    /// Serves until it is told to stop or `controls` is closed, then finishes its commits and saves its sessions.
    /// It fails at once if any part of the broker ends early.
    pub async fn run(mut self, mut controls: mpsc::UnboundedReceiver<Control>) -> anyhow::Result<()> {
        let driver_stopped = || anyhow!("the UDP loop has stopped");
        loop {
            tokio::select! {
                control = controls.recv() => match control {
                    Some(Control::Reload) => self.reload_certificate().await,
                    Some(Control::Stop) | None => return self.stop().await,
                },
                () = sleep(RENEWAL_CHECK_INTERVAL) => {
                    if Timestamp::now() >= self.certificate.renew_at {
                        self.reload_certificate().await;
                    }
                }
                ended = &mut self.writer => return Err(ended?.err().unwrap_or_else(driver_stopped)),
                ended = &mut self.driver => return Err(ended?.err().map_or_else(driver_stopped, Into::into)),
                _ = self.background_tasks.join_next() => return Err(anyhow!("a task of the broker has stopped")),
            }
        }
    }

    async fn stop(self) -> anyhow::Result<()> {
        tracing::info!("stopping");
        if let Some(registrar) = self.registrar {
            registrar.unregister().await?;
        }
        let _ = self.inputs.send(Input::Stop);
        let StoppedDriver { mut node, kafka } = self.driver.await??;
        let mut lock = self.writer.await??;
        if let Ok(Ok(mut reporter)) = timeout(OPTIONAL_WRITE_TIMEOUT, self.reporter).await {
            let snapshot = DriverSnapshot { node: node.snapshot(), bus: None };
            let _ = timeout(OPTIONAL_WRITE_TIMEOUT, reporter.write(snapshot, &node.take_activity())).await;
        }
        drop(kafka);
        state::save_sessions(node, &mut lock).await
    }

    async fn reload_certificate(&mut self) {
        let loaded = match self.certificate.source.load(Timestamp::now()) {
            Ok(loaded) => loaded,
            Err(error) => return tracing::error!("keeping the old certificate: {error:#}"),
        };
        self.certificate.renew_at = loaded.renew_at;
        self.certificate.tls.send_replace(loaded.tls);
        self.certificate.expiry.send_replace(loaded.not_after);
        let _ = self.inputs.send(Input::Certificate(loaded.dtls));

        let stored =
            timeout(OPTIONAL_WRITE_TIMEOUT, set_external_broker_ca(&self.store, loaded.external_ca.as_ref()))
                .await;
        if !matches!(stored, Ok(Ok(()))) {
            tracing::warn!(
                "new identities still get the earlier ca.pem; send SIGHUP again when the database is back"
            );
        }
        tracing::info!(not_after = %loaded.not_after, "presenting a new certificate");
    }
}
