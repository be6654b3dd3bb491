//! The load generator behind `coapost bench`. It runs many sessions on one thread, against any CoAP server that
//! creates resources on PUT.
//!
//! The command line builds a [`BenchPlan`] and calls [`run`]. That function sets up the simulated devices ([`fleet`]),
//! creates the topics, runs one of the [`workloads`] while [`meter`] counts the operations and their latencies, removes
//! the topics, and returns a [`Report`]. The workloads in [`scripted`] use no topics of their own.

mod fleet;
mod identities;
mod meter;
mod pacer;
mod plan;
mod procfs;
mod report;
mod runner;
mod scripted;
mod workloads;

pub use self::{
    identities::load_identities,
    plan::{BenchPlan, UrlWorkload, Workload},
    report::Report,
    runner::{Outcome, run},
};
