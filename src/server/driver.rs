//! The one thread that owns the node: it feeds it from the sockets and the store, and carries out its work.

use std::{
    sync::{Arc, Mutex, mpsc as blocking},
    thread,
    time::{Duration, Instant},
};

use tokio::sync::{mpsc, oneshot};

use super::{relay::Relay, sockets::Sockets};
use crate::{
    broker::{StoreJob, StoreReport},
    cluster::Signal,
    dtls::{self, HandshakeJobResult, ServerContext},
    kafka,
    node::{
        ActivityBuffer, ControlUpdate, CredentialLookup, counters::Counters, engine::Node, snapshot::Snapshot,
    },
    store::read::runner::QueryRunner,
    util::time::{Now, earliest},
};

/// How many inputs one turn takes.
const INPUTS: usize = 64;
/// A stop waits this long for acknowledgements that are on their way, and at most that long for commits.
const LINGER: Duration = Duration::from_millis(100);
const MAX_DRAIN: Duration = Duration::from_secs(6);
/// After this many acknowledgements and nothing else, those of a fan-out are coming in. Waking up for each would
/// cost more than sending its notification did, so the loop lets them gather for a moment.
const TRICKLE: u64 = 4;
const NAP: Duration = Duration::from_micros(200);
/// With nothing to do, the loop still turns this often.
const DOZE: Duration = Duration::from_secs(3600);

pub enum Input {
    Updates(Vec<ControlUpdate>),
    JobDone(HandshakeJobResult),
    Certificate(ServerContext),
    ExternalSession(kafka::NodeRequest),
    Cluster(Signal),
    Inspect(oneshot::Sender<Snapshot>),
    /// Also takes the journal.
    Collect(oneshot::Sender<(Snapshot, ActivityBuffer)>),
    Stop,
}

/// The channels have no bound of their own: the node counts what it has put into each, and stops there.
pub struct Driver {
    pub node: Node,
    pub inputs: mpsc::UnboundedReceiver<Input>,
    pub reports: mpsc::Receiver<Vec<StoreReport>>,
    pub store_jobs: mpsc::UnboundedSender<(Instant, Vec<StoreJob>)>,
    pub lister: QueryRunner,
    pub lookups: mpsc::UnboundedSender<CredentialLookup>,
    pub workers: blocking::Sender<dtls::HandshakeJob>,
    /// Only in a cluster.
    pub relay: Option<Relay>,
}

impl Driver {
    /// Runs until it is told to stop and has answered what it had taken on.
    pub async fn run(mut self, mut sockets: Sockets) -> Node {
        let mut timer = std::pin::pin!(tokio::time::sleep(DOZE));
        let (mut input, mut stop_by, mut busy_at) = (None, None, Instant::now());
        // How many acknowledgements have come in a row, with nothing else to do.
        let mut trickle = 0;
        loop {
            let now = Now::read();
            // Changes come first, so that no datagram is served under rights that are known to be gone.
            for _ in 0..INPUTS {
                let Some(next) = input.take().or_else(|| self.inputs.try_recv().ok()) else { break };
                self.take(next, now);
            }
            let Counters { datagrams_received, acknowledgements, .. } = self.node.counters;
            sockets.receive(|route, datagram| self.node.receive(route, datagram, now));
            let acknowledged = self.node.counters.acknowledgements - acknowledgements;
            self.node.work(now);
            if self.node.out.len() > 0
                || self.node.counters.datagrams_received - datagrams_received > acknowledged
            {
                trickle = 0;
            } else {
                trickle += acknowledged;
            }
            // A want comes before its load, so that no change falls between the two.
            let unsent = self.relay.as_mut().and_then(|relay| relay.dispatch(&mut self.node, now.instant));
            self.dispatch(now.instant);
            sockets.send(&mut self.node.out, &mut self.node.counters).await;

            let mut deadline =
                earliest(self.node.deadline(now.instant), unsent).unwrap_or(now.instant + DOZE);
            if self.node.draining {
                if stop_by.is_none() || self.node.broker.waiting() > 0 || self.node.broker.has_events() {
                    busy_at = now.instant;
                }
                let end = (busy_at + LINGER).min(*stop_by.get_or_insert(now.instant + MAX_DRAIN));
                if now.instant >= end {
                    return self.node;
                }
                deadline = deadline.min(end);
            }
            let takes_reports = !self.node.broker.has_events();
            if takes_reports && let Ok(reports) = self.reports.try_recv() {
                self.node.broker.report(reports);
                deadline = now.instant;
            }
            if deadline <= now.instant {
                // This is where the runtime learns of new datagrams.
                tokio::task::yield_now().await;
                continue;
            }
            if acknowledged > 0 && trickle >= TRICKLE {
                thread::sleep(NAP);
            }
            if timer.is_elapsed() || deadline < timer.deadline().into_std() {
                timer.as_mut().reset(deadline.into());
            }
            tokio::select! {
                () = sockets.readable() => {}
                Some(next) = self.inputs.recv() => input = Some(next),
                Some(reports) = self.reports.recv(), if takes_reports => self.node.broker.report(reports),
                () = &mut timer => {}
            }
        }
    }

    fn take(&mut self, input: Input, now: Now) {
        match input {
            Input::Updates(updates) => updates.into_iter().for_each(|update| self.node.update(update, now)),
            Input::JobDone(result) => self.node.job_done(result, now),
            Input::Certificate(context) => self.node.acceptor.set_context(context),
            Input::ExternalSession(ask) => self.node.serve_guest(ask, now),
            Input::Cluster(signal) => self.node.take_signal(signal, now),
            Input::Inspect(answer) => drop(answer.send(self.snapshot())),
            Input::Collect(answer) => {
                drop(answer.send((self.snapshot(), std::mem::take(&mut self.node.activity))))
            }
            Input::Stop => self.node.draining = true,
        }
    }

    fn snapshot(&self) -> Snapshot {
        Snapshot { link: self.relay.as_ref().map(|relay| relay.link.figures()), ..self.node.snapshot() }
    }

    /// A send fails only while the broker is stopping.
    fn dispatch(&mut self, now: Instant) {
        let jobs = self.node.broker.take_jobs();
        if !jobs.is_empty() {
            let _ = self.store_jobs.send((now, jobs));
        }

        self.node
            .broker
            .take_queries()
            .into_iter()
            .for_each(|(ticket, query)| self.lister.ask(ticket, query));
        self.node.lookups.drain(..).for_each(|lookup| drop(self.lookups.send(lookup)));
        self.node.jobs.drain(..).for_each(|job| drop(self.workers.send(job)));
    }
}

/// Starts the threads that run OpenSSL. One core is left to established traffic.
pub fn start_workers(
    done: &mpsc::UnboundedSender<Input>,
) -> std::io::Result<blocking::Sender<dtls::HandshakeJob>> {
    let (sender, jobs) = blocking::channel::<dtls::HandshakeJob>();
    let jobs = Arc::new(Mutex::new(jobs));
    for _ in 0..thread::available_parallelism().map_or(1, |cores| cores.get().max(2) - 1) {
        let (jobs, done) = (jobs.clone(), done.clone());
        thread::Builder::new().name("handshake".into()).spawn(move || {
            let next = || jobs.lock().ok()?.recv().ok();
            while let Some(job) = next() {
                let _ = done.send(Input::JobDone(job.run()));
            }
        })?;
    }
    Ok(sender)
}
