//! How a device finds the broker's resources (RFC 6690).

pub mod well_known;
