//! Faults under load. What was acknowledged is compared with what is stored.

pub mod load;
mod network;
mod outages;
mod rows;
