//! The handlers of requests.

pub mod fetch;
pub mod membership;
pub mod metadata;
pub mod offsets;
pub mod produce;
