//! The state that one node keeps in memory.

pub mod cache;
pub mod feeds;
pub mod pending_commands;
