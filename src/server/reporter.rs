//! Writes the node's figures and its activity buffer to the database, for `status`, `audit` and `device show`.

use std::{
    collections::VecDeque,
    net::SocketAddr,
    time::{Duration, Instant},
};

use tokio::{
    sync::oneshot,
    time::{sleep, timeout},
};

use super::{
    host::machine_name,
    input::{DriverSnapshot, Input, InputSender},
};
use crate::{
    node::{ActivityBuffer, Snapshot},
    store::cluster::{BrokerReport, Load, StatusWriter},
};

const INTERVAL: Duration = Duration::from_millis(500);
/// A rate is the average over this many intervals.
const RATE_WINDOW: usize = 10;
const WRITE_TIMEOUT: Duration = Duration::from_secs(5);

/// Writes the node's status to the database. The server calls [`Self::write`] once before the node starts and once
/// after it has stopped. In between, [`Self::run`] does so in every interval.
pub struct StatusReporter {
    writer: StatusWriter,
    /// The fields of the report that never change.
    template: BrokerReport,
    /// The latest snapshots with their times, oldest first.
    history: VecDeque<(Instant, Snapshot)>,
}

impl StatusReporter {
    pub fn new(writer: StatusWriter, listening: &[SocketAddr]) -> Self {
        let template = BrokerReport {
            host: machine_name(),
            pid: std::process::id(),
            version: env!("CARGO_PKG_VERSION").into(),
            listen: listening.iter().map(SocketAddr::to_string).collect(),
            ..BrokerReport::default()
        };
        Self { writer, template, history: VecDeque::new() }
    }

    /// Reports until the driver has stopped.
    pub async fn run(mut self, inputs: InputSender) -> Self {
        loop {
            tokio::select! {
                () = sleep(INTERVAL) => {}
                () = inputs.closed() => return self,
            }
            let (sender, answer) = oneshot::channel();
            let _ = inputs.send(Input::SnapshotAndActivity(sender));
            let Ok((snapshot, activity)) = answer.await else { return self };
            self.write(snapshot, &activity).await;
        }
    }

    /// Writes one status report together with `activity`. While the database is down, `activity` is lost, but its
    /// denials are in the log too.
    pub async fn write(&mut self, snapshot: DriverSnapshot, activity: &ActivityBuffer) {
        let report = self.report(&snapshot);
        self.history.push_back((Instant::now(), snapshot.node));
        if self.history.len() > RATE_WINDOW {
            self.history.pop_front();
        }
        if let Ok(Err(error)) = timeout(WRITE_TIMEOUT, self.writer.write(report, activity)).await {
            tracing::debug!("cannot record the broker's status: {error}");
        }
    }

    fn report(&self, snapshot: &DriverSnapshot) -> BrokerReport {
        let node = &snapshot.node;
        let mut tenants = Vec::new();
        for (id, tenant) in &node.tenants {
            let publishes =
                |snapshot: &Snapshot| snapshot.tenants.get(id).map_or(0, |tenant| tenant.activity.publishes);
            let load = Load {
                sessions: tenant.sessions as u64,
                subscriptions: tenant.activity.subscriptions,
                publishes_per_second: self.rate(node, publishes),
            };
            if load != Load::default() {
                tenants.push((*id, load));
            }
        }
        let handshakes =
            |snapshot: &Snapshot| snapshot.counters.full_handshakes + snapshot.counters.resumed_handshakes;
        BrokerReport {
            load: Load {
                sessions: node.sessions as u64,
                subscriptions: node.subscriptions as u64,
                publishes_per_second: self.rate(node, |snapshot| snapshot.publishes),
            },
            nats: snapshot.bus.is_some_and(|bus| bus.is_connected),
            requests_per_second: self.rate(node, |snapshot| snapshot.counters.requests),
            handshakes_per_second: self.rate(node, handshakes),
            tenants,
            ..self.template.clone()
        }
    }

    /// How much `counter` has grown in a second, from the oldest snapshot to `current`, rounded to one decimal.
    fn rate(&self, current: &Snapshot, counter: impl Fn(&Snapshot) -> u64) -> f64 {
        let Some((time, oldest)) = self.history.front() else { return 0.0 };
        let growth = counter(current).saturating_sub(counter(oldest));
        let per_second = growth as f64 / time.elapsed().as_secs_f64().max(0.001);
        (per_second * 10.0).round() / 10.0
    }
}
