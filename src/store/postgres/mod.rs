//! The connection to PostgreSQL: opening and migrating the database, the private server and the master key.

pub mod columns;
pub mod database;
pub mod failure;
pub mod private;
pub mod statement;
#[cfg(test)]
pub mod testing;
pub mod vault;
