//! The operator's use cases.

pub mod enrol;
pub mod preset;
