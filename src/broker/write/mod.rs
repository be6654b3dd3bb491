//! Writes: what a request wants to change, the rules that decide whether it may, and the outcome.
//!
//! The API builds a [`Change`], and the broker wraps it in a [`Write`] for the store. The store has two ways to commit
//! it. Its *fast path* commits ordinary publishes with one SQL statement. Its *slow path* takes all other writes: it
//! reads their rows in a transaction, and applies each write to a [`WriteSet`]. Either way the store reports a
//! [`WriteResult`] after the commit.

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
