//! Who may do what to which topic. No rule means deny, and a deny beats every allow.

mod access;
mod compare;
mod diagnostic;
pub mod edit;
mod engine;
mod explain;
mod file;
mod pattern;
mod rule;

pub use self::{
    access::{Access, Denied, Permit, Scope},
    compare::{Comparison, Difference},
    diagnostic::PolicyError,
    engine::{Decision, Policy, Subject},
    file::{MAX_FILE_BYTES, PolicyFile, parse_action, parse_actions, parse_who},
    pattern::Pattern,
    rule::{Action, Effect, Rule, Sealed, Sealing, Who},
};

#[cfg(test)]
mod tests;
