//! What the handlers of all resources share. Nothing here imports from a handler.

pub mod body;
pub mod context;
pub mod cost;
pub mod error;
pub mod links;
pub mod listing;
pub mod options;
pub mod pending;
pub mod permits;
pub mod records;
pub mod resource;
pub mod uri;
pub mod waiter;
