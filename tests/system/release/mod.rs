//! Today's code against each release: its data directory, its command line, its metrics, its examples and its nodes.
//!
//! The file `commits` beside this one lists the released commits, one to a line. `scripts/build-releases` builds
//! each from git history, and every test here runs once for each. To add a release, add its line there, and pin its
//! migrations in `upgrades.rs`.

mod cluster;
mod data;
mod examples;
mod help;
mod installation;
mod json;
mod metrics;

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
};

use crate::support::*;

/// The binary under test.
const TODAY: &str = env!("CARGO_BIN_EXE_coapost");

/// A released commit, as `scripts/build-releases` has built it.
struct Release {
    commit: &'static str,
}

impl Release {
    fn all() -> Vec<Self> {
        let commits = include_str!("commits").split_whitespace();
        let releases: Vec<Self> = commits.map(|commit| Self { commit }).collect();
        assert!(!releases.is_empty());
        releases
    }

    #[track_caller]
    fn path(&self, name: &str) -> PathBuf {
        built(&format!("installed/releases/{}/{name}", self.commit))
    }

    #[track_caller]
    fn binary(&self) -> PathBuf {
        self.path("coapost")
    }

    /// Checks that today's binary has all that the release has. It may have more.
    #[track_caller]
    fn expect_kept(&self, released: &BTreeSet<String>, today: &BTreeSet<String>) {
        assert!(!released.is_empty(), "nothing was found in release {}", self.commit);
        let lost: Vec<_> = released.difference(today).collect();
        let added: Vec<_> = today.difference(released).collect();
        assert!(lost.is_empty(), "release {} has {lost:#?}\nOnly today's binary has {added:#?}", self.commit);
    }
}

/// An empty site whose commands and broker run `binary`.
fn site_of(binary: impl AsRef<Path>) -> Site {
    let mut site = Site::new();
    site.binary = binary.as_ref().into();
    site
}
