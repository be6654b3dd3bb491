//! Faults under load. What was acknowledged is compared with what is stored.

pub mod ledger;
mod network;
mod outages;
mod rows;
