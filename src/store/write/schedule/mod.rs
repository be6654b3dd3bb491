//! Decides which tenants' work goes into the next step. It does no I/O.
//!
//! Each tenant has a `backlog` of waiting work, and a `pace` that adapts its steps to what they have cost. The
//! [`Scheduler`] lets the tenants take turns by cost, and `capacity` keeps connections free for light work.

mod backlog;
mod capacity;
mod pace;
mod scheduler;
#[cfg(test)]
mod tests;

pub use self::scheduler::{Scheduler, StepEnd};
