//! Puts the node's figures and its journal into the database, for `status`, `audit` and `device show`.

use std::{
    collections::VecDeque,
    net::SocketAddr,
    time::{Duration, Instant},
};

use tokio::{
    sync::{mpsc, oneshot},
    time::{sleep, timeout},
};

use super::{driver::Input, machine_name};
use crate::{
    node::{ActivityBuffer, snapshot::Snapshot},
    store::cluster::report::{BrokerReport, Load, StatusWriter},
};

const INTERVAL: Duration = Duration::from_millis(500);
/// Rates are averages over this many intervals.
const WINDOW: usize = 10;
const WRITE_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Reporter {
    recorder: StatusWriter,
    /// The part of each report that never changes.
    identity: BrokerReport,
    earlier: VecDeque<(Instant, Snapshot)>,
}

impl Reporter {
    pub fn new(recorder: StatusWriter, listening: &[SocketAddr]) -> Self {
        let identity = BrokerReport {
            host: machine_name(),
            pid: std::process::id(),
            version: env!("CARGO_PKG_VERSION").into(),
            listen: listening.iter().map(SocketAddr::to_string).collect(),
            ..BrokerReport::default()
        };
        Self { recorder, identity, earlier: VecDeque::new() }
    }

    /// Works until the node has stopped.
    pub async fn run(mut self, inputs: mpsc::UnboundedSender<Input>) -> Self {
        loop {
            tokio::select! {
                () = sleep(INTERVAL) => {}
                () = inputs.closed() => return self,
            }
            let (ask, answer) = oneshot::channel();
            let _ = inputs.send(Input::Collect(ask));
            let Ok((snapshot, activity)) = answer.await else { return self };
            self.write(snapshot, &activity).await;
        }
    }

    /// While the database is away, the journal is dropped. The log still has its refusals.
    pub async fn write(&mut self, snapshot: Snapshot, activity: &ActivityBuffer) {
        let report = self.report(&snapshot);
        self.earlier.push_back((Instant::now(), snapshot));
        self.earlier.drain(..self.earlier.len().saturating_sub(WINDOW));
        if let Ok(Err(error)) = timeout(WRITE_TIMEOUT, self.recorder.write(report, activity)).await {
            tracing::debug!("cannot record the broker's status: {error}");
        }
    }

    fn report(&self, now: &Snapshot) -> BrokerReport {
        let rate = |count: &dyn Fn(&Snapshot) -> u64| {
            let per_second = |(when, then): &(Instant, Snapshot)| {
                count(now).saturating_sub(count(then)) as f64 / when.elapsed().as_secs_f64().max(0.001)
            };
            (self.earlier.front().map_or(0.0, per_second) * 10.0).round() / 10.0
        };
        let tenants = now.tenants.iter().map(|(id, (sessions, activity))| {
            let publishes_per_second =
                rate(&|snapshot| snapshot.tenants.get(id).map_or(0, |(_, activity)| activity.publishes));
            (
                *id,
                Load {
                    sessions: *sessions as u64,
                    subscriptions: activity.subscriptions,
                    publishes_per_second,
                },
            )
        });
        let publishes_per_second = rate(&|snapshot| snapshot.publishes);
        BrokerReport {
            load: Load {
                sessions: now.sessions as u64,
                subscriptions: now.subscriptions as u64,
                publishes_per_second,
            },
            nats: now.link.is_some_and(|link| link.is_connected),
            requests_per_second: rate(&|snapshot| snapshot.counters.requests),
            handshakes_per_second: rate(&|snapshot| {
                snapshot.counters.full_handshakes + snapshot.counters.resumed_handshakes
            }),
            tenants: tenants.filter(|(_, load)| *load != Load::default()).collect(),
            ..self.identity.clone()
        }
    }
}
