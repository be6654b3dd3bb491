//! The resources whose bodies are arrays of records: paths with wildcards below `/ps` and `/mq`, and `/streams` with
//! its cursors.
//!
//! A plain GET on either gets one `page`. A GET with Observe starts a feed subscription, which `observe::feed` takes
//! over from there.

pub mod cursors;
mod observation;
pub mod page;
mod query;
pub mod streams;
pub mod wildcard;
