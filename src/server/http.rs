//! The admin listener: read-only HTTP with `/healthz`, `/readyz` and `/metrics`, for probes and Prometheus.

use std::{convert::Infallible, sync::Arc, time::Duration};

use bytes::Bytes;
use http_body_util::Full;
use hyper::{Method, Request, Response, StatusCode, header, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{
    net::{TcpListener, TcpStream},
    sync::{Mutex, Semaphore, oneshot, watch},
    time::{Instant, sleep, sleep_until, timeout},
};

use super::{
    input::{DriverSnapshot, Input, InputSender},
    metrics::{self, ServerStatus},
};
use crate::util::time::Timestamp;

/// The most open connections. A further one waits in the system's backlog.
const MAX_CONNECTIONS: usize = 64;
/// A connection serves one request, and is closed after this time at the latest.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REQUEST_BYTES: usize = 16 << 10;
/// If the driver takes longer than this to answer, it counts as stuck.
const DRIVER_TIMEOUT: Duration = Duration::from_secs(2);
/// The least time between two snapshots. The driver's work for a snapshot grows with the number of tenants.
const SNAPSHOT_INTERVAL: Duration = Duration::from_millis(25);
/// The pause after a failed `accept`, such as when the process has too many open files.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

/// Answers the requests of the admin listener. Each answer needs a snapshot from the driver, so `/healthz` fails if
/// the process lives but serves no device.
#[derive(Clone)]
pub struct AdminEndpoints {
    inputs: InputSender,
    database_up: watch::Receiver<bool>,
    certificate_expiry: watch::Receiver<Timestamp>,
    /// The latest snapshot. It stays locked while the driver is asked for a new one, so the driver's queue holds at
    /// most one such request.
    latest: Arc<Mutex<Option<TimedSnapshot>>>,
}

struct TimedSnapshot {
    /// When the driver was asked for the snapshot.
    requested: Instant,
    snapshot: Arc<DriverSnapshot>,
}

/// Accepts connections. It never returns.
pub async fn serve(listener: TcpListener, endpoints: AdminEndpoints) {
    let connections = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(permit) = connections.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(ACCEPT_RETRY_DELAY).await;
            continue;
        };
        let endpoints = endpoints.clone();
        tokio::spawn(async move {
            endpoints.serve_connection(stream).await;
            drop(permit);
        });
    }
}

impl AdminEndpoints {
    pub fn new(
        inputs: InputSender,
        database_up: watch::Receiver<bool>,
        certificate_expiry: watch::Receiver<Timestamp>,
    ) -> Self {
        Self { inputs, database_up, certificate_expiry, latest: Arc::default() }
    }

    async fn serve_connection(&self, stream: TcpStream) {
        let service = service_fn(|request: Request<_>| async move {
            let (status, text) = self.answer(request.method(), request.uri().path()).await;
            let mut response = Response::new(Full::new(Bytes::from(text)));
            *response.status_mut() = status;
            let content_type = header::HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8");
            response.headers_mut().insert(header::CONTENT_TYPE, content_type);
            Ok::<_, Infallible>(response)
        });
        let connection = http1::Builder::new()
            .keep_alive(false)
            .max_buf_size(MAX_REQUEST_BYTES)
            .serve_connection(TokioIo::new(stream), service);
        let _ = timeout(CONNECTION_TIMEOUT, connection).await;
    }

    async fn answer(&self, method: &Method, path: &str) -> (StatusCode, String) {
        if !matches!(path, "/healthz" | "/readyz" | "/metrics") {
            return (StatusCode::NOT_FOUND, "try /healthz, /readyz or /metrics\n".into());
        }
        if !matches!(*method, Method::GET | Method::HEAD) {
            return (StatusCode::METHOD_NOT_ALLOWED, "this listener is read-only\n".into());
        }
        let unavailable = |reason: &str| (StatusCode::SERVICE_UNAVAILABLE, format!("{reason}\n"));
        let Ok(Some(snapshot)) = timeout(DRIVER_TIMEOUT, self.snapshot()).await else {
            return unavailable("the UDP loop does not answer");
        };
        let status = ServerStatus {
            database_up: *self.database_up.borrow(),
            certificate_expiry: *self.certificate_expiry.borrow(),
        };
        match path {
            "/metrics" => match metrics::encode(&snapshot, &status) {
                Ok(text) => (StatusCode::OK, text),
                Err(std::fmt::Error) => unavailable("no metrics"),
            },
            "/readyz" if snapshot.node.draining => unavailable("the broker is stopping"),
            "/readyz" if !status.database_up => unavailable("the database is not reachable"),
            _ => (StatusCode::OK, "ok\n".into()),
        }
    }

    /// Returns a snapshot from after this call began, or `None` if the driver has stopped. Calls that wait at the same
    /// time share one.
    async fn snapshot(&self) -> Option<Arc<DriverSnapshot>> {
        let arrived = Instant::now();
        let mut latest = self.latest.clone().lock_owned().await;
        if let Some(TimedSnapshot { requested, snapshot }) = &*latest {
            if *requested > arrived {
                return Some(snapshot.clone());
            }
            sleep_until(*requested + SNAPSHOT_INTERVAL).await;
        }
        let requested = Instant::now();
        let (sender, answer) = oneshot::channel();
        self.inputs.send(Input::Snapshot(sender)).ok()?;
        // The task outlives the caller's timeout, so the lock is held until the driver has really taken the request.
        let waiting = tokio::spawn(async move {
            let snapshot = Arc::new(answer.await.ok()?);
            *latest = Some(TimedSnapshot { requested, snapshot: snapshot.clone() });
            Some(snapshot)
        });
        waiting.await.ok()?
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn healthz_fails_when_the_process_lives_but_the_udp_loop_does_not_answer() {
        let (inputs, stuck) = tokio::sync::mpsc::unbounded_channel();
        let endpoints =
            AdminEndpoints::new(inputs, watch::channel(true).1, watch::channel(Timestamp::NEVER).1);
        for _ in 0..2 * MAX_CONNECTIONS {
            assert_eq!(endpoints.answer(&Method::GET, "/healthz").await.0, StatusCode::SERVICE_UNAVAILABLE);
        }
        assert_eq!(stuck.len(), 1);
    }
}
