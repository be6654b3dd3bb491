//! `coapost bench`.

use std::{path::PathBuf, time::Duration};

use anyhow::ensure;
use bytesize::ByteSize;
use clap::{Args, value_parser};

use super::{
    config::{parse_duration, parse_size, parse_wait},
    terminal::{self, Terminal},
};
use crate::{
    bench::{self, Plan, Report, Workload},
    client::Target,
    model::limits::PAYLOAD_CEILING,
    store::control::verdict::no,
};

/// How many identities take turns in handshakes, so that the server cannot have them all at hand.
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
    workload: Workload,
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
    #[arg(long, value_name = "DURATION", value_parser = parse_wait)]
    max_age: Option<Duration>,
    /// Operations a second, or for notify publishes a second [default: as fast as the server answers]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// How long to measure, or how long idle sessions sleep
    #[arg(long, default_value = "10s", value_parser = parse_wait)]
    duration: Duration,
    /// How long the load runs before that
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = parse_duration)]
    warm_up: Duration,
    /// How long to wait for a handshake and for each answer
    #[arg(long, value_name = "DURATION", default_value = "15s", value_parser = parse_wait)]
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

impl Bench {
    pub async fn run(self, terminal: &Terminal) -> anyhow::Result<()> {
        let (report, left) = bench::run(self.plan()?).await?;
        terminal.show(&report, &describe(&report)?)?;
        if let Some(error) = left {
            terminal::remark(&format!("topics were left behind: {}", crate::library::Error(error)));
        }
        match (report.errors, report.operations) {
            (0, 0) => Err(no("no operation ended within --duration")),
            (0, _) => Ok(()),
            (errors, _) => Err(no(format!("{} failed", terminal::counted(errors as usize, "operation")))),
        }
    }

    fn plan(self) -> anyhow::Result<Plan> {
        let Self { workload, size, rate, warm_up, duration, existing, keep, .. } = self;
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
            (_, Some(_)) => anyhow::bail!("--topics goes with read and publish"),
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
        let most_identities =
            if workload == Workload::Handshake { HANDSHAKE_IDENTITIES } else { 0 }.max(sessions as usize);
        Ok(Plan {
            workload,
            identities: bench::identities(&self.identity, most_identities, !self.no_connection_id)?,
            target: self.url,
            sessions: sessions as usize,
            topics: topics as usize,
            size: size as usize,
            max_age: self.max_age.map(|duration| duration.as_secs_f64().ceil() as u32),
            rate,
            warm_up,
            duration,
            patience: self.timeout,
            pids: self.pid,
            existing,
            keep,
        })
    }
}

fn describe(report: &Report) -> anyhow::Result<String> {
    let Report { operations, seconds, per_second, .. } = report;
    let (noun, one) = match report.workload {
        Workload::Read => ("reads", "read"),
        Workload::Publish => ("publishes", "publish"),
        Workload::Notify => ("notifications", "notification"),
        Workload::Handshake => ("handshakes", "handshake"),
        Workload::Idle => ("idle sessions", "session"),
    };
    let milliseconds = |microseconds: u64| format!("{:.2} ms", microseconds as f64 / 1000.0);
    let rate =
        if report.workload == Workload::Idle { String::new() } else { format!(", {per_second:.0} a second") };
    let mut rows = vec![(noun, format!("{operations} in {seconds:.1} s{rate}"))];
    rows.extend(report.latency_us.as_ref().map(|latency| {
        let [p50, p99, max] = [latency.p50, latency.p99, latency.max].map(milliseconds);
        ("latency", format!("median {p50}, p99 {p99}, longest {max}"))
    }));
    if let Some(server) = &report.server {
        rows.extend(server.cpu_us_each.map(|cpu| ("server CPU", format!("{cpu:.1} µs for each {one}"))));
        let growth = server.memory_bytes_each.map(|bytes| format!(", {bytes:.0} bytes more for each {one}"));
        rows.push((
            "server memory",
            format!("{}{}", ByteSize(server.memory_bytes), growth.unwrap_or_default()),
        ));
    }
    rows.push(("retransmissions", report.retransmissions.to_string()));
    rows.extend(report.socket_drops.map(|drops| ("socket drops", drops.to_string())));
    rows.push(("errors", report.errors.to_string()));
    let table = terminal::columns(rows.into_iter().map(|(name, value)| [name.into(), value]))?;
    Ok(report.causes.iter().fold(table, |text, (cause, count)| format!("{text}  {count} times: {cause}\n")))
}
