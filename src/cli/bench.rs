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
    bench::{self, BenchPlan, Outcome, Report, UrlWorkload, Workload},
    client::Target,
    coap::Code,
    model::limits::PAYLOAD_CEILING,
    util::text::counted,
};

/// How many identities the handshake workload goes through, if it is given that many, so that the server cannot
/// keep them all in a cache.
const HANDSHAKE_IDENTITIES: usize = 1000;

#[derive(Args)]
#[command(
    after_help = "It creates the topics bench-0, bench-1 and so on below the URL, and removes those at the end, \
    also after Ctrl-C. Their parents stay. The workloads request, observe and actuate take the URL as it is. \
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
    /// How many sessions work at once [default: 64 for read, 128 for publish, 100 for notify, 32 for
    /// handshake, 1000 for idle, 1 for the others]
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
    /// Print a line to stderr when the measurement begins
    #[arg(long)]
    announce: bool,
    #[command(flatten)]
    script: ScriptArgs,
}

/// The flags of the workloads that take the URL as it is.
#[derive(Args)]
struct ScriptArgs {
    /// For request: the method [default: get]
    #[arg(long, ignore_case = true)]
    method: Option<MethodArg>,
    /// For request: the payload
    #[arg(long, value_name = "TEXT", requires = "method")]
    payload: Option<String>,
    /// For request: the number of the payload's content format
    #[arg(long, value_name = "N", requires = "payload")]
    format: Option<u16>,
    /// For request: end when each session has sent this many, with no warm-up and within --duration
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// For observe: how many times each session subscribes [default: 1]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    subscriptions: Option<u32>,
    /// For observe and actuate: end when all have had a value that holds this text, within --duration
    #[arg(long, value_name = "TEXT")]
    until: Option<String>,
}

#[derive(Clone, Copy, ValueEnum)]
enum MethodArg {
    Get,
    Post,
    Put,
    Delete,
}

impl ScriptArgs {
    /// Checks that the flags go with the workload.
    fn into_script(self, workload: Workload) -> anyhow::Result<UrlWorkload> {
        let Self { method, payload, format, count, subscriptions, until } = self;
        ensure!(
            workload == Workload::Request || (method.is_none() && count.is_none()),
            "--method, --payload, --format and --count go with request"
        );
        ensure!(
            workload == Workload::Observe || subscriptions.is_none(),
            "--subscriptions goes with observe"
        );
        let last_value = until.unwrap_or_default().into_bytes();
        ensure!(
            matches!(workload, Workload::Observe | Workload::Actuate) != last_value.is_empty(),
            "observe and actuate need --until, and no other workload takes it"
        );
        let method = match method {
            None | Some(MethodArg::Get) => Code::GET,
            Some(MethodArg::Post) => Code::POST,
            Some(MethodArg::Put) => Code::PUT,
            Some(MethodArg::Delete) => Code::DELETE,
        };
        ensure!(method != Code::GET || payload.is_none(), "a GET has no --payload");
        let payload = payload.unwrap_or_default().into();
        Ok(UrlWorkload {
            method,
            payload,
            format,
            count,
            subscriptions: subscriptions.unwrap_or(1),
            last_value,
        })
    }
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
    /// Each session sends one request to the URL again and again, one at a time
    Request,
    /// Each session observes the URL, which may have wildcards, while something else publishes
    Observe,
    /// Each session registers an actuator for the URL's topic, and answers the commands that something else publishes
    Actuate,
}

impl From<WorkloadArg> for Workload {
    fn from(argument: WorkloadArg) -> Self {
        match argument {
            WorkloadArg::Read => Self::Read,
            WorkloadArg::Publish => Self::Publish,
            WorkloadArg::Notify => Self::Notify,
            WorkloadArg::Handshake => Self::Handshake,
            WorkloadArg::Idle => Self::Idle,
            WorkloadArg::Request => Self::Request,
            WorkloadArg::Observe => Self::Observe,
            WorkloadArg::Actuate => Self::Actuate,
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
            Workload::Request | Workload::Observe | Workload::Actuate => 1,
        });
        let takes_url_as_is = matches!(workload, Workload::Request | Workload::Observe | Workload::Actuate);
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
            (_, None) if takes_url_as_is => 0,
            (_, None) => sessions,
        };
        ensure!(size <= PAYLOAD_CEILING, "--size is larger than any broker takes ({PAYLOAD_CEILING} bytes)");
        ensure!(size > 0 || workload != Workload::Notify, "notify tells values apart, so --size cannot be 0");
        ensure!(rate.is_none() || workload != Workload::Idle, "--rate does not go with idle");
        ensure!(
            workload != Workload::Handshake || !(keep || existing || self.max_age.is_some()),
            "handshake uses no topics, so --keep, --existing and --max-age do not go with it"
        );
        ensure!(
            !takes_url_as_is || !(keep || existing),
            "this workload creates no topics, so --keep and --existing do not go with it"
        );
        ensure!(
            !matches!(workload, Workload::Observe | Workload::Actuate)
                || (rate.is_none() && self.max_age.is_none()),
            "observe and actuate publish nothing, so --rate and --max-age do not go with them"
        );
        ensure!(takes_url_as_is || self.url.query.is_empty(), "the URL may not have a query");
        let script = self.script.into_script(workload)?;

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
            script,
            on_start: self.announce.then_some(|| terminal::remark("measuring")),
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
        Workload::Request => ("requests", "request"),
        Workload::Observe => ("subscriptions", "subscription"),
        Workload::Actuate => ("actuators", "actuator"),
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
