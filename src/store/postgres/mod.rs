//! The connection to PostgreSQL: opening and migrating the database, the private server and the master key.
//!
//! [`Store::open`] is the way in. The other folders of the store declare their SQL through [`statement`], and
//! classify and log errors through [`failure`].

pub(super) mod advisory_locks;
pub(super) mod columns;
mod connection;
pub(super) mod failure;
mod location;
mod ownership;
pub mod private;
mod setup;
pub(super) mod statement;
mod store;
#[cfg(test)]
pub(super) mod testing;
pub mod vault;

pub(super) use self::store::STREAM_POOL_SIZE;
pub use self::{location::Location, store::Store};

statement::check_statements!(connection, setup);
// compat-begin
pub mod database {
    pub use super::{Location, Store, connection::connect_checked as connect_first};

    pub async fn reach(
        location: &Location,
    ) -> anyhow::Result<(
        sqlx::postgres::PgConnectOptions,
        Option<std::sync::Arc<super::private::PrivateServer>>,
    )> {
        let super::location::Endpoint { options, private } = location.resolve().await?;
        Ok((options, private))
    }
}
// compat-end
