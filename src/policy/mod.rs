//! Who may do what to which topic. No rule means deny, and a deny beats every allow.

mod access;
mod diagnostic;
mod engine;
mod file;
mod pattern;

use std::fmt;

pub use self::{
    access::{Access, Denied, Permit},
    diagnostic::PolicyError,
    engine::{Decision, Policy, Subject},
    file::{MAX_FILE_BYTES, PolicyFile},
    pattern::Pattern,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Action {
    Discover,
    Create,
    Publish,
    Subscribe,
    Read,
    Remove,
    Replay,
}

impl Action {
    pub const ALL: [Self; 7] = [
        Self::Discover,
        Self::Create,
        Self::Publish,
        Self::Subscribe,
        Self::Read,
        Self::Remove,
        Self::Replay,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Discover => "discover",
            Self::Create => "create",
            Self::Publish => "publish",
            Self::Subscribe => "subscribe",
            Self::Read => "read",
            Self::Remove => "remove",
            Self::Replay => "replay",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|action| action.name().eq_ignore_ascii_case(name.trim()))
    }
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Allow,
    Deny,
}

/// Whom a rule is about.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Who {
    Any,
    Role(String),
    Device(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    pub name: String,
    pub effect: Effect,
    pub who: Vec<Who>,
    pub actions: Vec<Action>,
    pub topics: Vec<Pattern>,
}

#[cfg(test)]
mod tests;
