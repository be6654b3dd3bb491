//! Writes: what a request wants to change, the rules that decide whether it may, and the outcome.
//!
//! The API builds a [`Change`], and the broker wraps it in a [`Write`] for the store. On its slow path the store
//! applies the write to a [`WriteSet`] inside a transaction, and it reports a [`WriteResult`] after the commit.

mod condition;
mod configuration;
mod outcome;
mod producer;
mod publication;
mod request;
mod sealing;
mod topic_rows;
mod write_set;

#[cfg(any(test, feature = "fuzzing"))]
pub use self::write_set::NewCommand;
pub use self::{
    condition::Condition,
    configuration::{Configuration, ConfigureMode, Properties},
    outcome::{WriteError, WriteOutcome, WriteResult},
    producer::{Producer, ProducerSequence, StoredBatch},
    publication::{NewRecord, Publication},
    request::{Change, ProduceBatch, RemovalScope, Write},
    topic_rows::Usage,
    write_set::WriteSet,
};
