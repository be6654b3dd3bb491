//! Moves rows between the database and the broker's [`CommitPlanner`](crate::broker::CommitPlanner), in one round trip
//! for each direction.
//!
//! [`keys`] says which rows a tenant's writes need, and [`transfer`] has the two statements. Each other file has one
//! table's part of them: `select` adds its queries to the read, `fill` hands their rows to the planners in a
//! [`snapshot`], and `store` adds its clauses to the write.

mod bindings;
mod by_tenant;
mod commands;
pub(super) mod keys;
mod producers;
pub(super) mod records;
mod registrations;
pub(super) mod snapshot;
mod topics;
pub(super) mod transfer;
pub(super) mod usage;

crate::store::postgres::statement::check_statements!(
    bindings,
    commands,
    producers,
    records,
    registrations,
    topics,
    usage,
);
