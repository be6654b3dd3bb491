//! A tenant's policy: checking a file, showing and changing the stored policy, and asking what it allows.
//!
//! A policy is stored as the text that was applied, with its comments, and every change makes a new version.

mod change;
mod check;
mod explain;
mod origin;
mod preview;
mod view;

pub use self::{
    change::{
        ApplyRequest, ChangeOutcome, EditOptions, Mode, NewRule, add_rule, apply, plan_rollback,
        plan_rule_removal, remove_rule, roll_back,
    },
    check::CheckedPolicy,
    explain::{AccessQuery, Decision, explain, who_can},
    preview::{Preview, RightsChange},
    view::{history, show},
};
