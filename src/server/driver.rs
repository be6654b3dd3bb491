//! The thread that owns the node. It feeds the node from the sockets and the store, and carries out the node's work.

use std::{
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use tokio::sync::{mpsc, oneshot, watch};

use super::{
    input::{DriverSnapshot, Input},
    kafka_bridge::KafkaBridge,
    relay::{self, ClusterRelay},
    sockets::{BoundSocket, Sockets},
    workers::HandshakeWorkers,
};
use crate::{
    broker::{StoreJob, StoreReport},
    node::{ControlUpdate, CredentialLookup, Node},
    pki::Anchors,
    store::read::QueryRunner,
    util::time::{Now, earliest},
};

/// The most inputs that one turn handles.
const INPUTS_PER_TURN: usize = 64;
/// The most messages that one turn takes from `store_reports`. Each message is a list of reports.
const REPORTS_PER_TURN: usize = 64;
/// While stopping, the driver runs for this long after the last request was answered, to receive the acknowledgements
/// that are still on their way.
const DRAIN_LINGER: Duration = Duration::from_millis(100);
/// The longest time for which the driver keeps running after it was told to stop.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(6);
/// This many empty ACKs in a row, with nothing to send, mean that the ACKs of a fan-out are arriving. Waking up for
/// each would cost more than sending its notification did, so the thread sleeps briefly and reads them in batches.
const ACK_RUN_LENGTH: u64 = 4;
const ACK_BATCH_DELAY: Duration = Duration::from_micros(200);
/// The longest wait of a node that has nothing to do.
const MAX_WAIT: Duration = Duration::from_secs(3600);

/// The node with its channels to everything else. [`Self::spawn`] runs it.
///
/// The channels out of the driver are unbounded, because the node or the receiver limits what waits in each. A send
/// fails only while the broker is stopping, so that error is ignored.
pub struct Driver {
    pub node: Node,
    pub inputs: mpsc::UnboundedReceiver<Input>,
    pub store_reports: mpsc::Receiver<Vec<StoreReport>>,
    /// The jobs of one turn go to the group commit together, with the time at which they were queued.
    pub store_jobs: mpsc::UnboundedSender<(Instant, Vec<StoreJob>)>,
    pub queries: QueryRunner,
    pub lookups: mpsc::UnboundedSender<CredentialLookup>,
    pub handshake_workers: HandshakeWorkers,
    /// The Kafka listener verifies certificates itself, and reads the current trust anchors here.
    pub anchors: watch::Sender<Arc<Anchors>>,
    pub kafka: KafkaBridge,
    /// This is set only in a cluster.
    pub relay: Option<ClusterRelay>,
    /// This is set once the driver is told to stop.
    pub drain: Option<Drain>,
}

/// What is left of a driver after its stop.
pub struct StoppedDriver {
    pub node: Node,
    /// The Kafka connections stay open until this is dropped, and can finish reads that they have begun.
    pub kafka: KafkaBridge,
}

/// The times that decide when a stopping driver returns. Until then it *drains*: it answers the requests that the node
/// has accepted, and takes no new ones.
pub struct Drain {
    /// The last time at which a request was waiting for the store or for its answer.
    last_busy: Instant,
    timeout_at: Instant,
}

impl Driver {
    /// Starts the thread. The receiver gets the node back once the driver has stopped.
    pub fn spawn(
        self,
        sockets: Vec<BoundSocket>,
    ) -> std::io::Result<oneshot::Receiver<std::io::Result<StoppedDriver>>> {
        let (sender, stopped_node) = oneshot::channel();
        let run = move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            runtime.block_on(async { Ok(self.run(Sockets::new(sockets)?).await) })
        };
        thread::Builder::new().name("udp".into()).spawn(move || {
            let _ = sender.send(run());
        })?;
        Ok(stopped_node)
    }

    /// Runs one turn after another, until it is told to stop and has answered the requests that it had accepted.
    async fn run(mut self, mut sockets: Sockets) -> StoppedDriver {
        let mut timer = std::pin::pin!(tokio::time::sleep(MAX_WAIT));
        // The input that has ended the last wait.
        let mut first_input = None;
        let mut acks_in_a_row = 0;
        let started = Instant::now();
        self.node.set_stopwatch(Box::new(move || started.elapsed()));
        loop {
            let now = Now::read();
            // Inputs come first, so that no datagram is served under rights that are known to be withdrawn.
            self.handle_inputs(first_input.take(), now);
            let only_acks = self.receive_and_work(&mut sockets, now);
            acks_in_a_row = only_acks.map_or(0, |count| acks_in_a_row + count);

            // The NATS subscription to a topic is requested before the topic's load goes to the store, so that no
            // change can fall between the two.
            let relay_deadline =
                self.relay.as_mut().and_then(|relay| relay.dispatch(&mut self.node, now.instant));
            self.dispatch(now);
            let sent = sockets.send(&mut self.node.outbox().datagrams).await;
            self.node.counters().datagrams_sent += sent.datagrams;
            self.node.counters().send_errors += sent.errors;

            let mut deadline =
                earliest(self.node.deadline(now.instant), relay_deadline).unwrap_or(now.instant + MAX_WAIT);
            if let Some(end) = self.drain_deadline(now.instant) {
                if now.instant >= end {
                    return StoppedDriver { node: self.node, kafka: self.kafka };
                }
                deadline = deadline.min(end);
            }
            if self.take_reports() {
                deadline = now.instant;
            }
            if deadline <= now.instant {
                // The runtime polls the sockets only when this task yields.
                tokio::task::yield_now().await;
                continue;
            }

            if only_acks.is_some_and(|count| count > 0) && acks_in_a_row >= ACK_RUN_LENGTH {
                thread::sleep(ACK_BATCH_DELAY);
            }
            // A timer that fires too early only causes an idle turn, which is cheaper than resetting it each time.
            if timer.is_elapsed() || deadline < timer.deadline().into_std() {
                timer.as_mut().reset(deadline.into());
            }
            let takes_reports = self.node.broker().accepts_reports();
            tokio::select! {
                () = sockets.readable() => {}
                Some(input) = self.inputs.recv() => first_input = Some(input),
                Some(reports) = self.store_reports.recv(), if takes_reports => self.node.broker().queue_reports(reports),
                () = &mut timer => {}
            }
        }
    }

    fn handle_inputs(&mut self, mut first: Option<Input>, now: Now) {
        for _ in 0..INPUTS_PER_TURN {
            let Some(input) = first.take().or_else(|| self.inputs.try_recv().ok()) else { break };
            self.handle_input(input, now);
            self.kafka.deliver_events(&mut self.node, now);
        }
    }

    fn handle_input(&mut self, input: Input, now: Now) {
        match input {
            Input::Updates(updates) => {
                for update in updates {
                    apply_update(&mut self.node, &self.anchors, update, now);
                    // A Kafka connection reads on another thread, so it has to lose a right before the next update.
                    self.kafka.deliver_events(&mut self.node, now);
                }
            }
            Input::HandshakeJobDone(result) => self.node.handshake_job_done(result, now),
            Input::Certificate(context) => self.node.set_certificate(context),
            Input::Kafka(request) => self.kafka.handle_request(&mut self.node, request, now),
            Input::Cluster(signal) => relay::handle_signal(&mut self.node, signal, now),
            Input::Snapshot(answer) => {
                let _ = answer.send(self.snapshot());
            }
            Input::SnapshotAndActivity(answer) => {
                let _ = answer.send((self.snapshot(), self.node.take_activity()));
            }
            Input::Stop => {
                self.node.start_draining();
                self.drain
                    .get_or_insert(Drain { last_busy: now.instant, timeout_at: now.instant + DRAIN_TIMEOUT });
            }
        }
    }

    /// Passes the store's reports to the broker, and returns whether there were any. While the broker has no room for
    /// them, the channel fills up and the store pauses.
    fn take_reports(&mut self) -> bool {
        let broker = self.node.broker();
        let mut count = 0;
        while count < REPORTS_PER_TURN
            && broker.accepts_reports()
            && let Ok(reports) = self.store_reports.try_recv()
        {
            broker.queue_reports(reports);
            count += 1;
        }
        count > 0
    }

    /// Passes the datagrams that have arrived to the node, and lets the node work. If nothing but empty ACKs has
    /// arrived and there is nothing to send, it returns the number of those ACKs.
    fn receive_and_work(&mut self, sockets: &mut Sockets, now: Now) -> Option<u64> {
        let datagrams_before = self.node.counters().datagrams_received;
        let acks_before = self.node.counters().acknowledgements;
        sockets.receive(|route, datagram| self.node.receive(route, datagram, now));
        let datagrams = self.node.counters().datagrams_received - datagrams_before;
        let acks = self.node.counters().acknowledgements - acks_before;
        self.node.work(now);
        (datagrams <= acks && self.node.outbox().datagrams.len() == 0).then_some(acks)
    }

    /// Hands the node's work to the store, to the handshake threads and to the Kafka connections.
    fn dispatch(&mut self, now: Now) {
        let jobs = self.node.broker().take_jobs();
        if !jobs.is_empty() {
            let _ = self.store_jobs.send((now.instant, jobs));
        }
        for (id, query) in self.node.broker().take_queries() {
            self.queries.spawn(id, query);
        }
        for lookup in self.node.outbox().lookups.drain(..) {
            let _ = self.lookups.send(lookup);
        }
        for job in self.node.outbox().handshake_jobs.drain(..) {
            self.handshake_workers.submit(job);
        }
        self.kafka.deliver_events(&mut self.node, now);
    }

    /// The time at which a driver that is stopping returns, unless further work arrives.
    fn drain_deadline(&mut self, now: Instant) -> Option<Instant> {
        let drain = self.drain.as_mut()?;
        let broker = self.node.broker();
        if broker.waiting_count() > 0 || broker.has_events() {
            drain.last_busy = now;
        }
        Some(drain.timeout_at.min(drain.last_busy + DRAIN_LINGER))
    }

    fn snapshot(&self) -> DriverSnapshot {
        DriverSnapshot {
            node: self.node.snapshot(),
            bus: self.relay.as_ref().map(|relay| relay.bus.status()),
        }
    }
}

/// Passes an update to the node, and new trust anchors to the Kafka listener too.
pub fn apply_update(node: &mut Node, anchors: &watch::Sender<Arc<Anchors>>, update: ControlUpdate, now: Now) {
    if let ControlUpdate::Anchors(new) = &update {
        anchors.send_replace(new.clone());
    }
    node.update(update, now);
}
