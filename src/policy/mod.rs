//! Authorization: which device may do what to which topic. No matching rule means deny, and a deny beats every
//! allow.
//!
//! [`PolicyFile::parse`] compiles a tenant's TOML into a [`Policy`]. Each session holds an [`Access`], which pairs
//! its device with that policy. A successful check returns a [`Permit`] or a [`Scope`], and the broker's operations
//! ask for one, so that a check cannot be forgotten.
//!
//! A check is an intersection of sets of patterns. `bitset` has the sets, `index` has one for each segment that a
//! pattern names, and `engine` adds those for devices, roles and actions.
//!
//! `compare`, `explain` and `edit` serve the operator's commands, and take no part in a check.

mod access;
mod bitset;
mod compare;
mod diagnostic;
pub mod edit;
mod engine;
mod explain;
mod file;
mod index;
mod pattern;
mod region;
mod rule;
mod seals;
mod table_limit;

pub use self::{
    access::{Access, Denied, Permit, Scope},
    compare::{DeviceSet, compare},
    diagnostic::PolicyError,
    engine::{Policy, Subject},
    file::{Decision, MAX_FILE_BYTES, PolicyFile, parse_action, parse_actions, parse_who},
    pattern::Pattern,
    rule::{Action, Rule, RuleEffect, Sealed, Sealing, Who},
};

#[cfg(test)]
mod tests;
