//! Tenants, devices, credentials and policies: how operators change them, and how brokers learn of that.

pub mod admission;
pub mod audit;
pub mod backup;
pub mod credentials;
pub mod devices;
pub mod feed;
pub mod policies;
pub mod streams;
pub mod tenants;
pub mod topics;
pub mod transaction;
pub mod trust;
pub mod verdict;
