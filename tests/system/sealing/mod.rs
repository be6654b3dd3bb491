//! Sealed payloads: groups, a broker that lies, nonces, and what the broker enforces.

mod dishonest_broker;
mod enforced;
mod groups;
mod nonces;

use crate::support::*;

/// A tenant with the group `g`: its `owner`, the publisher `p` and the reader `r`, who have all pinned the owner.
pub struct SealingGroup {
    pub tenant: Tenant,
    /// It may read and write every topic, so it can do whatever a broker could to what members are shown.
    pub tamperer: Device,
}

impl SealingGroup {
    pub fn new() -> Self {
        Self::on(Tenant::open(), "")
    }

    /// `flags` are those of `group create`.
    pub fn on(tenant: Tenant, flags: &str) -> Self {
        tenant.apply_policy(&(allow("any", "all", "#") + &allow("any", "all", "$keys/#")));
        tenant.enroll("owner", "");
        let group = Self { tamperer: tenant.device("liar"), tenant };
        group.run_as_owner(&format!("create URL g {flags}"));
        group.add_member("p", "--publisher");
        group.add_member("r", "");
        group
    }

    pub fn add_member(&self, name: &str, flags: &str) {
        self.tenant.enroll(name, "");
        self.run_as_owner(&format!("add URL g --member TENANT/{name}/cert.pem {flags}"));
        self.run_as(name, "group export-key URL g --topic t --owner TENANT/owner/cert.pem").ok();
    }

    #[track_caller]
    pub fn run_as_owner(&self, line: &str) -> String {
        self.run_as("owner", &format!("group {line} --yes")).ok()
    }

    pub fn run_as(&self, who: &str, line: &str) -> Finished {
        self.tenant.run(&format!("{line} --identity TENANT/{who}"))
    }

    pub fn start(&self, who: &str, line: &str) -> Process {
        Process::start(&mut self.tenant.command(&format!("{line} --group g --identity TENANT/{who}")))
    }

    /// Returns what the broker then holds.
    #[track_caller]
    pub fn publish(&mut self, who: &str, topic: &str, text: &str) -> Vec<u8> {
        self.run_as(who, &format!("pub URL/ps/{topic} {text} --group g")).ok();
        self.stored(topic)
    }

    pub fn read(&self, who: &str, topic: &str) -> Finished {
        self.run_as(who, &format!("get URL/ps/{topic} --group g"))
    }

    pub fn stored(&mut self, topic: &str) -> Vec<u8> {
        self.tamperer.download(get(&format!("/ps/{topic}")))
    }

    pub fn overwrite(&mut self, topic: &str, bytes: &[u8]) {
        let answer = self.tamperer.upload(put(&format!("/ps/{topic}"), ""), bytes, 512);
        assert!(answer.code().starts_with("2."), "{answer:?}");
    }

    /// In the directory that holds the identities.
    pub fn shell(&self, line: &str) {
        run(self.tenant.site.program("sh").args(["-c", &format!("cd {} && {line}", self.tenant.name)])).ok();
    }

    pub fn state_directory(&self, who: &str) -> std::path::PathBuf {
        self.tenant.dial(who).identity.join("groups/g")
    }
}

fn corrupted(bytes: &[u8]) -> Vec<u8> {
    let mut copy = bytes.to_vec();
    *copy.last_mut().unwrap() ^= 1;
    copy
}
