//! Writes: what a request wants to change, the rules that decide whether it may, and the outcome.
//!
//! The API builds a [`Change`], and the broker wraps it in a [`Write`] for the store. The store has two ways to commit
//! it. Its *fast path* commits ordinary publishes with one SQL statement. Its *slow path* takes all other writes: it
//! reads their rows, lets a [`CommitPlanner`] decide on each write, and stores the [`RowChanges`]. Either way the store
//! reports a [`WriteResult`] after the commit.

mod condition;
mod configuration;
mod directory_rows;
mod outcome;
mod planner;
mod producer;
mod producer_rows;
mod publication;
mod queue_rows;
mod request;
mod row_changes;
mod sealing;
mod topic_rows;
mod write_set;

pub use self::{
    condition::Condition,
    configuration::{Configuration, ConfigureMode, Properties},
    directory_rows::BindingRow,
    outcome::{WriteError, WriteOutcome, WriteResult},
    planner::{CommitPlanner, DueCommand, DueTopic},
    producer::{Producer, ProducerKey, ProducerSequence, StoredBatch},
    publication::{NewRecord, Publication},
    queue_rows::Recipient,
    request::{Change, ProduceBatch, RemovalScope, Write},
    row_changes::{RowChanges, TopicAction, Usage},
    write_set::MAX_REMOVED,
};
