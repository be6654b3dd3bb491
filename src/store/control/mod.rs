//! The tables that operators change: tenants, trust anchors, devices, credentials, policies and streams.
//!
//! Most modules hold the SQL and the row types of one table, for the `admin` layer to call. They apply no rules and
//! produce no messages for the operator: a row that is missing comes back as `None`, and `admin` decides what that
//! means. A function that reads takes any connection, and a function that writes takes a `ControlTransaction`. The
//! exception is `trust::set_external_broker_ca`, which commits by itself.
//!
//! `feed` serves a running broker instead: its [`ChangeFeed`] delivers the operators' changes and looks up credentials.

pub mod audit;
pub mod backup;
pub mod credentials;
pub mod devices;
mod feed;
pub mod policies;
pub mod revocations;
pub mod streams;
pub mod tenants;
mod topic_changes;
pub mod topics;
pub mod transaction;
pub mod trust;

pub use self::feed::ChangeFeed;

super::postgres::statement::check_statements!(
    audit,
    backup,
    credentials,
    devices,
    policies,
    revocations,
    streams,
    tenants,
    topic_changes,
    topics,
    transaction,
    trust,
);
