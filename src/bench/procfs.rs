//! What Linux tells about a server on this machine: its CPU time, its memory, and datagrams lost to full sockets.

use std::{collections::HashMap, fs, time::Duration};

use anyhow::Context;
use nix::unistd::{SysconfVar, sysconf};

#[derive(Clone, Copy, Default)]
pub struct Reading {
    /// Of the named processes and all that they have started.
    pub cpu: Duration,
    /// Resident bytes of the named processes alone.
    pub memory: u64,
}

pub fn processes(pids: &[u32]) -> anyhow::Result<Reading> {
    let entries = fs::read_dir("/proc").context("--pid needs Linux's /proc")?.flatten();
    let all = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let all: HashMap<u32, (u32, u64)> = all.filter_map(|pid| Some((pid, parent_and_ticks(pid)?))).collect();
    let line = |pid: u32| std::iter::successors(Some(pid), |pid| Some(all.get(pid)?.0)).take(all.len());
    let counted = all.iter().filter(|(pid, _)| line(**pid).any(|above| pids.contains(&above)));
    let ticks: u64 = counted.map(|(_, (_, ticks))| ticks).sum();
    let per_second = sysconf(SysconfVar::CLK_TCK)?.context("the system names no clock tick")?;
    let memory = pids.iter().map(|pid| resident(*pid).with_context(|| format!("there is no process {pid}")));
    Ok(Reading {
        cpu: Duration::from_secs_f64(ticks as f64 / per_second as f64),
        memory: memory.sum::<anyhow::Result<_>>()?,
    })
}

/// The ticks are user and system time, with those of its children that have ended (proc_pid_stat(5)).
fn parent_and_ticks(pid: u32) -> Option<(u32, u64)> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let fields: Vec<&str> = stat.rsplit_once(") ")?.1.split(' ').collect();
    let ticks = fields.get(11..15)?.iter().map(|field| field.parse::<u64>().ok()).sum::<Option<_>>()?;
    Some((fields.get(1)?.parse().ok()?, ticks))
}

fn resident(pid: u32) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"))?;
    kibibytes.trim().parse::<u64>().ok().map(|size| size << 10)
}

/// By the open sockets at either end of which is `port`.
pub fn socket_drops(port: u16) -> Option<u64> {
    let (four, six) = (fs::read_to_string("/proc/net/udp").ok()?, fs::read_to_string("/proc/net/udp6"));
    let port = format!(":{port:04X}");
    let drops = |line: &str| {
        let mut fields = line.split_whitespace();
        let is_ours = fields.by_ref().skip(1).take(2).any(|end| end.ends_with(&port));
        fields.last().filter(|_| is_ours)?.parse::<u64>().ok()
    };
    Some(four.lines().chain(six.unwrap_or_default().lines()).filter_map(drops).sum())
}
