//! Counts what happens between the start and the end of a measurement. A failure never counts as an operation.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    fmt::Display,
    net::SocketAddr,
    time::{Duration, Instant},
};

use hdrhistogram::Histogram;
use tokio::{
    task::JoinSet,
    time::{sleep, timeout},
};

use super::{
    plan::{BenchPlan, Workload},
    procfs::{self, ProcessUsage},
    report::{Latency, Report, ServerUsage},
};

/// How many different error messages are counted separately. Any further ones are counted as "others".
const MAX_CAUSES: usize = 16;
/// The precision of the latency histogram in decimal digits.
const SIGNIFICANT_DIGITS: u8 = 3;

/// The counters that all sessions of a run share.
///
/// A workload calls [`Self::start`] after its warm-up and [`Self::stop`] at its end, and its sessions record their
/// operations all along. The sessions poll [`Self::is_stopped`] to know when to end.
pub struct Meter {
    pids: Vec<u32>,
    /// The server's port if the server is on loopback, where the kernel's counts of dropped datagrams can be read.
    loopback_port: Option<u16>,
    on_start: Option<fn()>,
    counters: RefCell<Counters>,
}

struct Counters {
    start: Option<Snapshot>,
    end: Option<Snapshot>,
    /// One entry in microseconds for each successful operation.
    latencies: Histogram<u64>,
    causes: BTreeMap<String, u64>,
    retransmissions: u64,
    non_confirmable: u64,
}

/// The system's running totals at one moment. The report has the differences between two snapshots.
#[derive(Clone, Copy)]
struct Snapshot {
    time: Instant,
    /// What the server's processes have used, if the plan names them and they still run.
    server: Option<ProcessUsage>,
    socket_drops: Option<u64>,
}

impl Meter {
    /// Fails if one of the plan's processes does not exist, so that the user hears of it before the run.
    pub fn new(plan: &BenchPlan, server: SocketAddr) -> anyhow::Result<Self> {
        let meter = Self {
            pids: plan.pids.clone(),
            loopback_port: server.ip().is_loopback().then_some(server.port()),
            on_start: plan.on_start,
            counters: RefCell::new(Counters {
                start: None,
                end: None,
                latencies: Histogram::new(SIGNIFICANT_DIGITS)?,
                causes: BTreeMap::new(),
                retransmissions: 0,
                non_confirmable: 0,
            }),
        };
        meter.snapshot()?;
        Ok(meter)
    }

    /// Lets `tasks` warm up, measures for the plan's duration, and then waits for the operations still under way.
    pub async fn measure(&self, plan: &BenchPlan, tasks: JoinSet<()>) -> anyhow::Result<()> {
        sleep(plan.warm_up).await;
        self.start()?;
        sleep(plan.duration).await;
        self.stop();
        tasks.join_all().await;
        Ok(())
    }

    /// Measures until all `tasks` have ended, with no warm-up. Each task that outlasts the plan's duration counts as a
    /// failure.
    pub async fn measure_to_end(&self, plan: &BenchPlan, mut tasks: JoinSet<()>) -> anyhow::Result<()> {
        self.start()?;
        let _ = timeout(plan.duration, async { while tasks.join_next().await.is_some() {} }).await;
        for _ in 0..tasks.len() {
            self.record_failure("a session has not finished within --duration");
        }
        self.stop();
        Ok(())
    }

    pub fn start(&self) -> anyhow::Result<()> {
        self.counters.borrow_mut().start = Some(Snapshot { time: Instant::now(), ..self.snapshot()? });
        if let Some(on_start) = self.on_start {
            on_start();
        }
        Ok(())
    }

    /// Ends the measurement. If a server process has ended meanwhile, that counts as a failure, and the report
    /// has no figures for the server.
    pub fn stop(&self) {
        let snapshot = self.snapshot().unwrap_or_else(|_| {
            self.record_failure("a process that --pid names has ended");
            Snapshot { time: Instant::now(), server: None, socket_drops: None }
        });
        self.counters.borrow_mut().end = Some(snapshot);
    }

    pub fn is_stopped(&self) -> bool {
        self.counters.borrow().end.is_some()
    }

    /// Counts an operation that took `latency`, if the measurement is running.
    pub fn record_success(&self, latency: Duration) {
        let mut counters = self.counters.borrow_mut();
        if counters.is_measuring() {
            let _ = counters.latencies.record(latency.as_micros() as u64);
        }
    }

    /// Counts a failed operation under its message, also before and after the measurement.
    pub fn record_failure(&self, error: impl Display) {
        let causes = &mut self.counters.borrow_mut().causes;
        let mut cause = error.to_string();
        if causes.len() >= MAX_CAUSES && !causes.contains_key(&cause) {
            cause = "others".into();
        }
        *causes.entry(cause).or_default() += 1;
    }

    /// Counts retransmissions, also before and after the measurement.
    pub fn record_retransmissions(&self, count: u64) {
        self.counters.borrow_mut().retransmissions += count;
    }

    /// Counts a non-confirmable notification, if the measurement is running.
    pub fn record_non_confirmable(&self) {
        let mut counters = self.counters.borrow_mut();
        if counters.is_measuring() {
            counters.non_confirmable += 1;
        }
    }

    pub fn report(&self, plan: &BenchPlan) -> Report {
        let counters = self.counters.borrow();
        let operations = counters.latencies.len();
        let seconds = counters.seconds().unwrap_or(0.0);
        Report {
            workload: plan.workload,
            sessions: plan.sessions,
            size: plan.size,
            seconds: round_to_hundredths(seconds),
            operations,
            per_second: round_to_hundredths(operations as f64 / seconds.max(1e-6)),
            errors: counters.causes.values().sum(),
            causes: counters.causes.clone(),
            retransmissions: counters.retransmissions,
            non_confirmable: counters.non_confirmable,
            latency_us: (operations > 0).then(|| Latency {
                p50: counters.latencies.value_at_quantile(0.5),
                p99: counters.latencies.value_at_quantile(0.99),
                max: counters.latencies.max(),
            }),
            socket_drops: counters.socket_drops(),
            server: counters.server_usage(plan.workload),
        }
    }

    fn snapshot(&self) -> anyhow::Result<Snapshot> {
        let time = Instant::now();
        let server = if self.pids.is_empty() { None } else { Some(procfs::process_usage(&self.pids)?) };
        Ok(Snapshot { time, server, socket_drops: self.loopback_port.and_then(procfs::socket_drops) })
    }
}

/// The figures that compare two snapshots are `None` for a run that was interrupted before its measurement.
impl Counters {
    fn is_measuring(&self) -> bool {
        self.start.is_some() && self.end.is_none()
    }

    fn seconds(&self) -> Option<f64> {
        Some((self.end?.time - self.start?.time).as_secs_f64())
    }

    fn socket_drops(&self) -> Option<u64> {
        Some(self.end?.socket_drops?.saturating_sub(self.start?.socket_drops?))
    }

    fn server_usage(&self, workload: Workload) -> Option<ServerUsage> {
        let before = self.start?.server?;
        let after = self.end?.server.filter(|usage| usage.resident_bytes > 0)?;
        let operations = self.latencies.len();
        let per_operation =
            |total: f64| (operations > 0).then(|| round_to_hundredths(total / operations as f64));
        let cpu_time = after.cpu_time.saturating_sub(before.cpu_time);
        let memory_growth = after.resident_bytes as f64 - before.resident_bytes as f64;
        Some(ServerUsage {
            cpu_us_each: per_operation(cpu_time.as_micros() as f64),
            memory_bytes: after.resident_bytes,
            memory_bytes_each: if workload == Workload::Idle { per_operation(memory_growth) } else { None },
        })
    }
}

fn round_to_hundredths(figure: f64) -> f64 {
    (figure * 100.0).round() / 100.0
}
