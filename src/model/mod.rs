//! The plain values that every layer shares: identities, topic paths and filters, limits, records and routes.

pub mod filter;
pub mod format;
pub mod host_port;
pub mod identity;
pub mod limits;
pub mod origin;
pub mod path;
pub mod record;
pub mod route;
