//! The change feed: brings a running broker up to date with what operators did, and looks up credentials.
//!
//! One task does both, and catches up before each lookup. So a change either shows in a lookup's answer or is
//! delivered after it, and no session is admitted unnoticed between the two.

mod admission;
mod change_feed;
mod credential_rows;
mod notifications;
mod tenant_cache;

pub use self::change_feed::ChangeFeed;

crate::store::postgres::statement::check_statements!(credential_rows, tenant_cache);
