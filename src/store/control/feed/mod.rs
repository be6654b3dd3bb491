//! The change feed: brings a running broker up to date with what operators did, and looks up credentials.
//!
//! One task does both, and reads the latest changes before each batch of lookups. So a change is either reflected in a
//! lookup's answer or delivered after that answer, and no session can be admitted in between and miss the change.

mod admission;
mod change_feed;
mod credential_rows;
mod notifications;
mod tenant_cache;

pub use self::change_feed::ChangeFeed;

crate::store::postgres::statement::check_statements!(credential_rows, tenant_cache);
