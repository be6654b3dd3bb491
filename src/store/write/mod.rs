//! The group commit, and the other work that changes topics, queues and streams.

pub mod append;
pub mod batch;
pub mod commands;
pub mod directory;
pub mod expiry;
pub mod fair;
pub mod fast_path;
pub mod health;
pub mod retention;
pub mod saved;
pub mod slow_path;
pub mod topics;
pub mod writer;
