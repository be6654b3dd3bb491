//! The change feed: brings a running broker up to date with what operators did, and looks up credentials.
//!
//! Reading changes, compiling policies, reading credentials and storing new ones all go on side by side, so that one
//! tenant's bulk work does not hold up another's handshake. `state` puts their results into one order, in which no
//! session is admitted on facts older than a change that the node has been told of.
//!
//! | Module | Does |
//! |---|---|
//! | `change_feed` | Runs the loops, each with its connection or thread |
//! | `state` | Decides when a lookup may be answered |
//! | `changes`, `tenant_cache`, `policies` | Read, apply and compile what operators have changed |
//! | `lookups`, `writes` | Queue the lookups by tenant |
//! | `credential_rows`, `admission` | Read and store credentials, and decide on each |

mod admission;
mod change_feed;
mod changes;
mod connection;
mod credential_rows;
mod lookups;
mod notifications;
mod policies;
mod state;
mod tenant_cache;
mod writes;

pub use self::change_feed::ChangeFeed;

crate::store::postgres::statement::check_statements!(changes, connection, credential_rows, policies);
