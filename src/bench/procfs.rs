//! What Linux's `/proc` tells about a server on this machine: its CPU time, its memory, and the datagrams that
//! were dropped at full sockets.

use std::{collections::HashMap, fs, iter, time::Duration};

use anyhow::Context;
use nix::unistd::{SysconfVar, sysconf};

/// What a set of processes has used so far.
#[derive(Clone, Copy)]
pub struct ProcessUsage {
    /// The CPU time of the processes and of all their descendants, such as a broker's private PostgreSQL.
    pub cpu_time: Duration,
    /// The resident memory of the processes alone.
    pub resident_bytes: u64,
}

/// Adds up the usage of the processes `pids`. It fails if one of them does not exist.
pub fn process_usage(pids: &[u32]) -> anyhow::Result<ProcessUsage> {
    let processes = all_processes()?;
    let mut ticks = 0;
    for (&pid, stat) in &processes {
        // The table is not read atomically, so a reused id could make a loop. `take` ends the walk even then.
        let ancestors = iter::successors(Some(pid), |pid| Some(processes.get(pid)?.parent));
        if ancestors.take(processes.len()).any(|ancestor| pids.contains(&ancestor)) {
            ticks += stat.cpu_ticks;
        }
    }
    let ticks_per_second = sysconf(SysconfVar::CLK_TCK)?.context("the system names no clock tick")?;
    let mut resident_bytes = 0;
    for &pid in pids {
        resident_bytes += read_resident_bytes(pid).with_context(|| format!("there is no process {pid}"))?;
    }
    Ok(ProcessUsage {
        cpu_time: Duration::from_secs_f64(ticks as f64 / ticks_per_second as f64),
        resident_bytes,
    })
}

/// Adds up the dropped datagrams of all open UDP sockets whose local or remote port is `port`. Those are the
/// server's sockets and the load generator's.
pub fn socket_drops(port: u16) -> Option<u64> {
    let ipv4 = fs::read_to_string("/proc/net/udp").ok()?;
    let ipv6 = fs::read_to_string("/proc/net/udp6").unwrap_or_default();
    let port_suffix = format!(":{port:04X}");
    // A line has a slot number, the local and the remote address in hexadecimal, and last the count of drops.
    let drops = |line: &str| {
        let mut fields = line.split_whitespace();
        let has_port = fields.by_ref().skip(1).take(2).any(|address| address.ends_with(&port_suffix));
        if has_port { fields.last()?.parse::<u64>().ok() } else { None }
    };
    Some(ipv4.lines().chain(ipv6.lines()).filter_map(drops).sum())
}

/// The part of `/proc/PID/stat` that is needed here.
struct ProcessStat {
    parent: u32,
    /// User and system time in clock ticks, including that of the children that have ended.
    cpu_ticks: u64,
}

fn all_processes() -> anyhow::Result<HashMap<u32, ProcessStat>> {
    let mut processes = HashMap::new();
    for entry in fs::read_dir("/proc").context("--pid needs Linux's /proc")?.flatten() {
        if let Some(pid) = entry.file_name().to_str().and_then(|name| name.parse().ok())
            && let Some(stat) = read_stat(pid)
        {
            processes.insert(pid, stat);
        }
    }
    Ok(processes)
}

fn read_stat(pid: u32) -> Option<ProcessStat> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    // The command's name is in parentheses and may hold anything, so the fields are counted from the closing
    // parenthesis, starting at 0. Field 1 is `ppid`, and 11 to 14 are `utime`, `stime`, `cutime` and `cstime`
    // (proc_pid_stat(5)).
    let (_, after_name) = stat.rsplit_once(") ")?;
    let fields: Vec<&str> = after_name.split(' ').collect();
    let cpu_ticks = fields.get(11..15)?.iter().map(|field| field.parse::<u64>().ok()).sum::<Option<_>>()?;
    Some(ProcessStat { parent: fields.get(1)?.parse().ok()?, cpu_ticks })
}

fn read_resident_bytes(pid: u32) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let field = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"))?;
    let kibibytes: u64 = field.trim().parse().ok()?;
    Some(kibibytes << 10)
}
