//! All SQL. PostgreSQL holds everything that outlives the process.

pub mod cluster;
pub mod control;
pub mod postgres;
pub mod read;
pub mod write;
