//! Writes and their rules.

pub mod producer;
pub mod sealing;
pub mod write_set;
