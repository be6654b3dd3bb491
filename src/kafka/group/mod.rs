//! Consumer groups.

pub mod by_name;
pub mod consumer_group;
