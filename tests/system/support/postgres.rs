//! Signals for the processes of a site's private PostgreSQL, with which a test makes the database hang or
//! die.

use std::fs;

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};

use super::Site;

/// Returns the id of PostgreSQL's main process.
pub fn postmaster(site: &Site) -> Pid {
    let file = fs::read_to_string(site.path("data/postgres/data/postmaster.pid")).unwrap();
    Pid::from_raw(file.lines().next().unwrap().parse().unwrap())
}

/// A private PostgreSQL whose processes are all stopped with SIGSTOP. Dropping this lets them continue.
pub struct FrozenDatabase {
    /// The postmaster and its children.
    pub pids: Vec<Pid>,
}

impl FrozenDatabase {
    /// Stops the postmaster first, so that it starts no new child while its children are listed.
    pub fn new(site: &Site) -> Self {
        let parent = postmaster(site);
        kill(parent, Signal::SIGSTOP).unwrap();
        let is_child = |pid: &i32| {
            fs::read_to_string(format!("/proc/{pid}/status"))
                .is_ok_and(|status| status.contains(&format!("PPid:\t{parent}\n")))
        };
        let all_pids =
            fs::read_dir("/proc").unwrap().filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
        let frozen = Self { pids: all_pids.filter(is_child).map(Pid::from_raw).chain([parent]).collect() };
        assert!(frozen.pids.len() > 3);
        frozen.signal(Signal::SIGSTOP);
        frozen
    }

    /// Kills all the processes at the same point, as a loss of power would.
    pub fn kill(mut self) {
        self.signal(Signal::SIGKILL);
        self.pids.clear();
    }

    fn signal(&self, signal: Signal) {
        for pid in &self.pids {
            // A backend may have ended since it was listed.
            let _ = kill(*pid, signal);
        }
    }
}

impl Drop for FrozenDatabase {
    fn drop(&mut self) {
        self.signal(Signal::SIGCONT);
    }
}
