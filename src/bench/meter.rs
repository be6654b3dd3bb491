//! Counts what happens between the start and the end of a measurement. An error is never an operation.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    time::{Duration, Instant},
};

use hdrhistogram::Histogram;
use serde::Serialize;

use super::{Plan, Workload, fleet::Fleet, procfs};
use crate::client::ClientError;

/// How many different errors are told apart.
const MAX_CAUSES: usize = 16;

#[derive(Serialize)]
pub struct Report {
    pub workload: Workload,
    pub sessions: usize,
    pub size: usize,
    pub seconds: f64,
    pub operations: u64,
    pub per_second: f64,
    pub errors: u64,
    pub causes: BTreeMap<String, u64>,
    pub retransmissions: u64,
    /// Notifications that asked for no acknowledgement.
    pub non_confirmable: u64,
    pub latency_us: Option<Latency>,
    /// Only for a server on loopback.
    pub socket_drops: Option<u64>,
    pub server: Option<Server>,
}

#[derive(Serialize)]
pub struct Latency {
    pub p50: u64,
    pub p99: u64,
    pub max: u64,
}

#[derive(Serialize)]
pub struct Server {
    pub cpu_us_each: Option<f64>,
    pub memory_bytes: u64,
    pub memory_bytes_each: Option<f64>,
}

#[derive(Clone, Copy)]
struct Mark {
    time: Instant,
    server: procfs::Reading,
    drops: Option<u64>,
}

pub struct Meter {
    pids: Vec<u32>,
    local_port: Option<u16>,
    tally: RefCell<Tally>,
}

struct Tally {
    start: Option<Mark>,
    end: Option<Mark>,
    latencies: Histogram<u64>,
    causes: BTreeMap<String, u64>,
    retransmissions: u64,
    non_confirmable: u64,
}

impl Meter {
    pub fn new(fleet: &Fleet) -> anyhow::Result<Self> {
        let (latencies, causes) = (Histogram::new(3)?, BTreeMap::new());
        let meter = Self {
            pids: fleet.plan.pids.clone(),
            local_port: fleet.server.ip().is_loopback().then_some(fleet.server.port()),
            tally: Tally {
                start: None,
                end: None,
                latencies,
                causes,
                retransmissions: 0,
                non_confirmable: 0,
            }
            .into(),
        };
        meter.mark().map(|_| meter)
    }

    fn mark(&self) -> anyhow::Result<Mark> {
        let time = Instant::now();
        let server =
            if self.pids.is_empty() { procfs::Reading::default() } else { procfs::processes(&self.pids)? };
        Ok(Mark { time, server, drops: self.local_port.and_then(procfs::socket_drops) })
    }

    pub fn start(&self) -> anyhow::Result<()> {
        self.tally.borrow_mut().start = Some(Mark { time: Instant::now(), ..self.mark()? });
        Ok(())
    }

    /// A server that has gone meanwhile counts as an error, and has no figures.
    pub fn stop(&self) {
        let mark = self.mark().unwrap_or_else(|_| {
            self.record(Err(&ClientError::Unexpected("a process that --pid names has ended")));
            Mark { time: Instant::now(), server: procfs::Reading::default(), drops: None }
        });
        self.tally.borrow_mut().end = Some(mark);
    }

    pub fn is_over(&self) -> bool {
        self.tally.borrow().end.is_some()
    }

    fn count(&self, change: impl FnOnce(&mut Tally)) {
        let mut tally = self.tally.borrow_mut();
        if tally.start.is_some() && tally.end.is_none() {
            change(&mut tally);
        }
    }

    /// Counts an operation that took `latency`, or its failure. A failure counts outside the measurement too.
    pub fn record(&self, outcome: Result<Duration, &ClientError>) {
        match outcome {
            Ok(latency) => self.count(|tally| _ = tally.latencies.record(latency.as_micros() as u64)),
            Err(error) => {
                let (causes, cause) = (&mut self.tally.borrow_mut().causes, error.to_string());
                let has_room = causes.len() < MAX_CAUSES || causes.contains_key(&cause);
                *causes.entry(if has_room { cause } else { "others".into() }).or_default() += 1;
            }
        }
    }

    pub fn retransmitted(&self, count: u64) {
        self.tally.borrow_mut().retransmissions += count;
    }

    pub fn non_confirmable(&self) {
        self.count(|tally| tally.non_confirmable += 1);
    }

    pub fn report(&self, plan: &Plan) -> Report {
        let Tally { start, end, ref latencies, ref causes, retransmissions, non_confirmable } =
            *self.tally.borrow();
        let (marks, operations) = (start.zip(end), latencies.len());
        let seconds = marks.map_or(0.0, |(start, end)| (end.time - start.time).as_secs_f64());
        let rounded = |figure: f64| (figure * 100.0).round() / 100.0;
        let each = |total: f64| (operations > 0).then(|| rounded(total / operations as f64));
        let server = marks.filter(|(_, end)| end.server.memory > 0).map(
            |(Mark { server: start, .. }, Mark { server: end, .. })| Server {
                cpu_us_each: each(end.cpu.saturating_sub(start.cpu).as_micros() as f64),
                memory_bytes: end.memory,
                memory_bytes_each: each(end.memory as f64 - start.memory as f64)
                    .filter(|_| plan.workload == Workload::Idle),
            },
        );
        Report {
            workload: plan.workload,
            sessions: plan.sessions,
            size: plan.size,
            seconds: rounded(seconds),
            operations,
            per_second: rounded(operations as f64 / seconds.max(1e-6)),
            errors: causes.values().sum(),
            causes: causes.clone(),
            retransmissions,
            non_confirmable,
            latency_us: (operations > 0).then(|| Latency {
                p50: latencies.value_at_quantile(0.5),
                p99: latencies.value_at_quantile(0.99),
                max: latencies.max(),
            }),
            socket_drops: marks.and_then(|(start, end)| Some(end.drops?.saturating_sub(start.drops?))),
            server,
        }
    }
}
