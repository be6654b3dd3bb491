//! Sessions and admission for every transport, without I/O.

mod activity;
mod admission;
mod control;
pub mod counters;
pub mod engine;
mod external;
mod forwarding;
mod grants;
pub mod restart;
#[cfg(any(test, feature = "fuzzing"))]
pub mod simulation;
pub mod snapshot;
mod sweep;
mod table;
mod throttle;

pub use self::{
    activity::ActivityBuffer,
    control::{ControlUpdate, CredentialLookup, LookupPurpose, TenantState},
    engine::NodeLimits,
    grants::SessionGrants,
};

#[cfg(test)]
mod tests;
