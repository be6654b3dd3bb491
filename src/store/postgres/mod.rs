//! The connection to PostgreSQL: opening and migrating the database, the private server and the master key.
//!
//! [`Store::open`] is the entry point. The other folders of the store declare their SQL through [`statement`], and
//! classify and log errors through [`failure`].

pub(super) mod advisory_locks;
pub(super) mod columns;
pub(super) mod combined;
mod connection;
pub(super) mod failure;
mod location;
mod ownership;
mod private;
mod setup;
pub(super) mod statement;
mod store;
#[cfg(test)]
pub(super) mod testing;
mod vault;

pub(super) use self::{
    connection::connect_checked,
    location::DatabaseAddress,
    private::{PrivateServer, client_program},
    vault::Vault,
};
pub use self::{location::Location, store::Store};

statement::check_statements!(connection, setup);
