//! `coapost bench`: turns the flags into a plan for the load generator in `crate::bench`, and prints its report.

use std::{fmt::Write, path::PathBuf, time::Duration};

use anyhow::{bail, ensure};
use bytesize::ByteSize;
use clap::{Args, ValueEnum, value_parser};

use super::{
    arguments::{max_age_seconds, parse_duration, parse_nonzero_duration, parse_size},
    exit::NegativeAnswer,
    terminal::{self, Terminal},
};
use crate::{
    bench::{self, BenchPlan, Outcome, Report, Workload},
    client::Target,
    model::limits::PAYLOAD_CEILING,
    util::text::counted,
};

/// How many identities the handshake workload goes through, if it is given that many, so that the server cannot
/// keep them all in a cache.
const HANDSHAKE_IDENTITIES: usize = 1000;

#[derive(Args)]
#[command(
    after_help = "It creates the topics bench-0, bench-1 and so on below the URL, and removes those at the end, \
    also after Ctrl-C. Their parents stay. \
    Give it a tenant of its own, without limits:\n\n  \
    coapost tenant add load\n  \
    coapost tenant set load --publish-rate 0 --tenant-publish-rate 0 --max-device-sessions 0\n  \
    coapost policy allow load --who any --action all --topic '#'\n  \
    coapost device add load generator --out generator\n  \
    coapost bench publish coaps://localhost/ps --identity generator\n\n\
    It exits with 1 if any operation failed."
)]
pub struct Bench {
    workload: WorkloadArg,
    /// Where the topics go, such as coaps://localhost/ps/load; {device} stands for the name of an identity's
    /// directory
    url: Target,
    /// An identity directory, or a directory of them as `device import --out` writes it; may be repeated
    #[arg(long, env = "COAPOST_IDENTITY", value_name = "DIR", required = true)]
    identity: Vec<PathBuf>,
    /// How many sessions work at once [default: 64 for read, 128 for publish, 100 for notify, 32 for handshake, 1000 for idle]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=10_000_000))]
    sessions: Option<u32>,
    /// How many topics read and publish go through [default: one for each session]
    #[arg(long, value_name = "N")]
    topics: Option<u32>,
    /// The size of each value
    #[arg(long, default_value = "64", value_parser = parse_size)]
    size: u64,
    /// Publish with this Max-Age
    #[arg(long, value_name = "DURATION", value_parser = parse_nonzero_duration)]
    max_age: Option<Duration>,
    /// Operations a second, or for notify publishes a second [default: as fast as the server answers]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// How long to measure, or how long idle sessions sleep
    #[arg(long, default_value = "10s", value_parser = parse_nonzero_duration)]
    duration: Duration,
    /// How long the load runs before that
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = parse_duration)]
    warm_up: Duration,
    /// How long to wait for a handshake and for each answer
    #[arg(long, value_name = "DURATION", default_value = "15s", value_parser = parse_nonzero_duration)]
    timeout: Duration,
    /// A server process on this machine: reports its memory, and its CPU time with that of its children; may be
    /// repeated
    #[arg(long)]
    pid: Vec<u32>,
    /// Do not offer a Connection ID
    #[arg(long)]
    no_connection_id: bool,
    /// Leave the topics, and idle sessions, behind
    #[arg(long)]
    keep: bool,
    /// Use the topics that an earlier run has kept, and leave them
    #[arg(long)]
    existing: bool,
}

/// [`Workload`] as an argument, with its help text.
#[derive(Clone, Copy, ValueEnum)]
enum WorkloadArg {
    /// Each session GETs its topics, one request at a time
    Read,
    /// Each session PUTs to its topics, one confirmable request at a time
    Publish,
    /// All sessions observe one topic, and the next value is published when the last has reached them all
    Notify,
    /// Full handshakes, as many at a time as there are sessions
    Handshake,
    /// Each session subscribes to a topic of its own and falls silent
    Idle,
}

impl From<WorkloadArg> for Workload {
    fn from(argument: WorkloadArg) -> Self {
        match argument {
            WorkloadArg::Read => Self::Read,
            WorkloadArg::Publish => Self::Publish,
            WorkloadArg::Notify => Self::Notify,
            WorkloadArg::Handshake => Self::Handshake,
            WorkloadArg::Idle => Self::Idle,
        }
    }
}

impl Bench {
    /// Runs the load and prints the report. The command fails if an operation failed, or if none succeeded.
    pub async fn run(self, terminal: &Terminal) -> anyhow::Result<()> {
        let Outcome { report, cleanup_error } = bench::run(self.into_plan()?).await?;
        terminal.show(&report, &describe(&report)?)?;
        if let Some(error) = cleanup_error {
            terminal::remark(&format!("topics were left behind: {}", crate::library::Error(error)));
        }
        if report.errors > 0 {
            let message = format!("{} failed", counted(report.errors as usize, "operation"));
            return Err(NegativeAnswer::Message(message).into());
        }
        if report.operations == 0 {
            return Err(NegativeAnswer::Message("no operation ended within --duration".into()).into());
        }
        Ok(())
    }

    /// Fills in the workload's defaults, checks that the flags go together, and loads the identities.
    fn into_plan(self) -> anyhow::Result<BenchPlan> {
        let Self { size, rate, warm_up, duration, timeout, existing, keep, .. } = self;
        let workload = Workload::from(self.workload);
        let sessions = self.sessions.unwrap_or(match workload {
            Workload::Read => 64,
            Workload::Publish => 128,
            Workload::Notify => 100,
            Workload::Handshake => 32,
            Workload::Idle => 1000,
        });
        let topics = match (workload, self.topics) {
            (Workload::Read | Workload::Publish, Some(topics)) => {
                ensure!(
                    topics >= sessions,
                    "--topics is less than the {sessions} sessions, which each need one"
                );
                topics
            }
            (_, Some(_)) => bail!("--topics goes with read and publish"),
            (Workload::Handshake, None) => 0,
            (Workload::Notify, None) => 1,
            (_, None) => sessions,
        };
        ensure!(size <= PAYLOAD_CEILING, "--size is larger than any broker takes ({PAYLOAD_CEILING} bytes)");
        ensure!(size > 0 || workload != Workload::Notify, "notify tells values apart, so --size cannot be 0");
        ensure!(rate.is_none() || workload != Workload::Idle, "--rate does not go with idle");
        ensure!(
            workload != Workload::Handshake || !(keep || existing || self.max_age.is_some()),
            "handshake uses no topics, so --keep, --existing and --max-age do not go with it"
        );
        ensure!(self.url.query.is_empty(), "the URL may not have a query");

        let sessions = sessions as usize;
        let max_identities =
            if workload == Workload::Handshake { sessions.max(HANDSHAKE_IDENTITIES) } else { sessions };
        let mut identities = bench::load_identities(&self.identity, max_identities)?;
        for identity in &mut identities {
            identity.credentials.offers_cid = !self.no_connection_id;
        }
        Ok(BenchPlan {
            workload,
            target: self.url,
            identities,
            sessions,
            topics: topics as usize,
            size: size as usize,
            max_age: self.max_age.map(max_age_seconds),
            rate,
            warm_up,
            duration,
            timeout,
            pids: self.pid,
            topics_exist: existing,
            keep,
        })
    }
}

/// Formats the report as a table of figures, followed by one line for each kind of error.
fn describe(report: &Report) -> anyhow::Result<String> {
    let (plural, singular) = match report.workload {
        Workload::Read => ("reads", "read"),
        Workload::Publish => ("publishes", "publish"),
        Workload::Notify => ("notifications", "notification"),
        Workload::Handshake => ("handshakes", "handshake"),
        Workload::Idle => ("idle sessions", "session"),
    };
    let mut throughput = format!("{} in {:.1} s", report.operations, report.seconds);
    if report.workload != Workload::Idle {
        write!(throughput, ", {:.0} a second", report.per_second)?;
    }
    let mut rows = vec![(plural, throughput)];
    if let Some(latency) = &report.latency_us {
        let milliseconds = |microseconds: u64| format!("{:.2} ms", microseconds as f64 / 1000.0);
        let [p50, p99, max] = [latency.p50, latency.p99, latency.max].map(milliseconds);
        rows.push(("latency", format!("median {p50}, p99 {p99}, longest {max}")));
    }
    if let Some(server) = &report.server {
        if let Some(cpu) = server.cpu_us_each {
            rows.push(("server CPU", format!("{cpu:.1} µs for each {singular}")));
        }
        let mut memory = ByteSize(server.memory_bytes).to_string();
        if let Some(growth) = server.memory_bytes_each {
            write!(memory, ", {growth:.0} bytes more for each {singular}")?;
        }
        rows.push(("server memory", memory));
    }
    rows.push(("retransmissions", report.retransmissions.to_string()));
    if let Some(drops) = report.socket_drops {
        rows.push(("socket drops", drops.to_string()));
    }
    rows.push(("errors", report.errors.to_string()));
    let mut text = terminal::columns(rows.into_iter().map(|(name, value)| [name.into(), value]))?;
    for (cause, count) in &report.causes {
        writeln!(text, "  {count} times: {cause}")?;
    }
    Ok(text)
}
