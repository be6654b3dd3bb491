//! Sealed payloads: groups, a dishonest broker, nonces, and what the broker enforces.

mod dishonest_broker;
mod enforced;
mod groups;
mod nonces;

use crate::support::*;

/// A tenant with the sealing group `g`. Its members are `owner`, the publisher `p` and the reader `r`, and
/// all have pinned the owner. They act through the commands of the binary.
pub struct SealingGroup {
    pub tenant: Tenant,
    /// A device outside the group that may read and write every topic. It stands in for a dishonest broker,
    /// since it can change whatever the members are shown.
    pub tamperer: Device,
}

impl SealingGroup {
    pub fn new() -> Self {
        Self::on(Tenant::open(), "")
    }

    /// Sets the group up in `tenant`, and passes `flags` to `group create`.
    pub fn on(tenant: Tenant, flags: &str) -> Self {
        tenant.apply_policy(&(allow("any", "all", "#") + &allow("any", "all", "$keys/#")));
        tenant.enroll("owner", "");
        let group = Self { tamperer: tenant.device("liar"), tenant };
        group.run_as_owner(&format!("create URL g {flags}"));
        group.add_member("p", "--publisher");
        group.add_member("r", "");
        group
    }

    /// Enrols a device, adds it with `flags` for `group add`, and has it pin the owner.
    pub fn add_member(&self, name: &str, flags: &str) {
        self.tenant.enroll(name, "");
        self.run_as_owner(&format!("add URL g --member TENANT/{name}/cert.pem {flags}"));
        self.run_as(name, "group export-key URL g --topic t --owner TENANT/owner/cert.pem").ok();
    }

    /// Runs a `group` subcommand as the owner, and checks that it succeeds.
    #[track_caller]
    pub fn run_as_owner(&self, line: &str) -> String {
        self.run_as("owner", &format!("group {line} --yes")).ok()
    }

    /// Runs a command with the identity of `who`.
    pub fn run_as(&self, who: &str, line: &str) -> Finished {
        self.tenant.run(&format!("{line} --identity TENANT/{who}"))
    }

    /// Starts a command with the identity of `who` and with `--group g`, and leaves it running.
    pub fn start(&self, who: &str, line: &str) -> Process {
        Process::start(&mut self.tenant.command(&format!("{line} --group g --identity TENANT/{who}")))
    }

    /// Seals and publishes `text` as `who`, and returns the sealed payload that the broker has stored.
    #[track_caller]
    pub fn publish(&mut self, who: &str, topic: &str, text: &str) -> Vec<u8> {
        self.run_as(who, &format!("pub URL/ps/{topic} {text} --group g")).ok();
        self.stored(topic)
    }

    /// Reads and opens the value of `topic` as `who`.
    pub fn read(&self, who: &str, topic: &str) -> Finished {
        self.run_as(who, &format!("get URL/ps/{topic} --group g"))
    }

    /// Returns the value of `topic` as the broker has it, without opening it.
    pub fn stored(&mut self, topic: &str) -> Vec<u8> {
        self.tamperer.download(get(&format!("/ps/{topic}")))
    }

    /// Replaces the value of `topic` with `bytes`, as the tamperer.
    pub fn overwrite(&mut self, topic: &str, bytes: &[u8]) {
        let answer = self.tamperer.upload(put(&format!("/ps/{topic}"), ""), bytes, 512);
        assert!(answer.code().starts_with("2."), "{answer:?}");
    }

    /// Runs a shell command in the directory that holds the identities.
    pub fn shell(&self, line: &str) {
        run(self.tenant.site.program("sh").args(["-c", &format!("cd {} && {line}", self.tenant.name)])).ok();
    }

    /// Returns the directory in which `who` keeps its state of the group.
    pub fn state_directory(&self, who: &str) -> std::path::PathBuf {
        self.tenant.dial(who).identity.join("groups/g")
    }
}

/// Returns a copy of `bytes` with the last bit flipped.
fn corrupted(bytes: &[u8]) -> Vec<u8> {
    let mut copy = bytes.to_vec();
    *copy.last_mut().unwrap() ^= 1;
    copy
}
