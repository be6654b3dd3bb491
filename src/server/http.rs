//! The admin listener: read-only HTTP for probes and Prometheus.

use std::{convert::Infallible, sync::Arc, time::Duration};

use bytes::Bytes;
use http_body_util::Full;
use hyper::{Method, Request, Response, StatusCode, header, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{
    net::TcpListener,
    sync::{Semaphore, mpsc, oneshot, watch},
    time::{sleep, timeout},
};

use super::{
    driver::Input,
    metrics::{self, ServerStatus},
};
use crate::{node::snapshot::Snapshot, util::time::Timestamp};

const MAX_CONNECTIONS: usize = 64;
/// Each connection serves one request, within this time.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(5);
/// How long the UDP loop may take to answer before it counts as stuck.
const LOOP_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Probe {
    inputs: mpsc::UnboundedSender<Input>,
    database_up: watch::Receiver<bool>,
    certificate_expiry: watch::Receiver<Timestamp>,
    /// Held until the loop has taken the question, so that a stuck loop collects no more than a few.
    questions: Arc<Semaphore>,
}

impl Probe {
    pub fn new(
        inputs: mpsc::UnboundedSender<Input>,
        database_up: watch::Receiver<bool>,
        certificate_expiry: watch::Receiver<Timestamp>,
    ) -> Self {
        Self { inputs, database_up, certificate_expiry, questions: Arc::new(Semaphore::new(MAX_CONNECTIONS)) }
    }

    /// Goes through the UDP loop, so `None` means that the broker is not answering.
    pub async fn snapshot(&self) -> Option<Snapshot> {
        let (question, (ask, answer)) =
            (self.questions.clone().try_acquire_owned().ok()?, oneshot::channel());
        self.inputs.send(Input::Inspect(ask)).ok()?;
        let answered = tokio::spawn(async move { (answer.await.ok(), question).0 });
        timeout(LOOP_TIMEOUT, answered).await.ok()?.ok()?
    }

    async fn answer(&self, method: &Method, path: &str) -> (StatusCode, String) {
        if !matches!(path, "/healthz" | "/readyz" | "/metrics") {
            return (StatusCode::NOT_FOUND, "try /healthz, /readyz or /metrics\n".into());
        }
        if !matches!(*method, Method::GET | Method::HEAD) {
            return (StatusCode::METHOD_NOT_ALLOWED, "this listener is read-only\n".into());
        }
        let unavailable = |why: &str| (StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n"));
        let Some(snapshot) = self.snapshot().await else {
            return unavailable("the UDP loop does not answer");
        };
        let surroundings = ServerStatus {
            database_up: *self.database_up.borrow(),
            certificate_expiry: *self.certificate_expiry.borrow(),
        };
        match path {
            "/metrics" => metrics::encode(&snapshot, &surroundings)
                .map_or_else(|_| unavailable("no metrics"), |text| (StatusCode::OK, text)),
            "/readyz" if snapshot.draining => unavailable("the broker is stopping"),
            "/readyz" if !surroundings.database_up => unavailable("the database is not reachable"),
            _ => (StatusCode::OK, "ok\n".into()),
        }
    }
}

pub async fn serve(listener: TcpListener, probe: Probe) {
    let connections = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(slot) = connections.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let probe = probe.clone();
        tokio::spawn(async move {
            let service = service_fn(|request: Request<_>| {
                let probe = &probe;
                async move {
                    let (status, text) = probe.answer(request.method(), request.uri().path()).await;
                    let mut response = Response::new(Full::new(Bytes::from(text)));
                    *response.status_mut() = status;
                    let plain = header::HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8");
                    response.headers_mut().insert(header::CONTENT_TYPE, plain);
                    Ok::<_, Infallible>(response)
                }
            });
            let connection = http1::Builder::new()
                .keep_alive(false)
                .max_buf_size(16 << 10)
                .serve_connection(TokioIo::new(stream), service);
            let _ = timeout(CONNECTION_TIMEOUT, connection).await;
            drop(slot);
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn healthz_fails_when_the_process_lives_but_the_udp_loop_does_not_answer() {
        let (inputs, stuck) = mpsc::unbounded_channel();
        let probe = Probe::new(inputs, watch::channel(true).1, watch::channel(Timestamp::NEVER).1);
        for _ in 0..2 * MAX_CONNECTIONS {
            assert_eq!(probe.answer(&Method::GET, "/healthz").await.0, StatusCode::SERVICE_UNAVAILABLE);
        }
        assert_eq!(stuck.len(), MAX_CONNECTIONS);
    }
}
