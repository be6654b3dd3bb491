//! Sessions and admission for every transport, without I/O.

mod activity;
mod changes;
mod control;
pub mod counters;
pub mod engine;
mod external;
mod forwarding;
mod grants;
mod handshakes;
pub mod restart;
mod sessions;
#[cfg(any(test, feature = "fuzzing"))]
pub mod simulation;
pub mod snapshot;
mod throttle;

pub use self::{
    activity::ActivityBuffer,
    control::{ControlUpdate, CredentialLookup, LookupPurpose, TenantState},
    engine::NodeLimits,
    grants::SessionGrants,
};

#[cfg(test)]
mod tests;
