//! Small tools that know nothing of the broker: time, memory budgets, rates, fair queues, randomness, text and files.

pub mod atomic_file;
pub mod budget;
pub mod der;
pub mod fair_map;
pub mod fair_queue;
pub mod file;
pub mod random;
pub mod rate;
pub mod text;
pub mod time;
pub mod turns;
pub mod worker_pool;

#[cfg(test)]
pub mod released_format;
