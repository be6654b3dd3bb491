//! Everything that an operator can do, as functions that any front end can call.
//!
//! Each such function is called a use case. It takes an [`Operator`] and a typed request, and returns a typed result or
//! an [`AdminError`]. Files arrive as bytes in an [`Upload`], except that [`backup`] works on open files and on the
//! store's `Location`. Nothing here opens a path, reads the environment or talks to a terminal, and every name and
//! limit is checked here even if the front end has checked it already.
//!
//! Results serialize to the output of `--json`, so their field names are public and their order is that of the
//! output. Times in them are RFC 3339 text.
//!
//! Three patterns recur:
//!
//! - A destructive change has two calls. `plan_x` looks things up and returns a `Plan`, whose description the
//!   front end may ask the user to confirm. `x` then takes the plan and makes the change.
//! - A change that issues a key returns a `Prepared...` value, whose transaction is still open. The caller first
//!   stores the identity files safely and then commits, so that no credential is on record without its key.
//! - Input that can be checked without the database has a constructor of its own, such as
//!   [`policies::CheckedPolicy::parse`], so that a mistake in it is reported before a database is started.
//!
//! # Adding a command
//!
//! 1. Put its SQL in the module of its table in `store::control`, as a function without rules or messages.
//! 2. Write the use case in the module here that has its subject. A change checks its request, calls
//!    `operator.begin(tenant)`, finds what it needs with `lookup`, calls the store, and commits with its audit entry.
//!    [`devices::set_roles`] is a short example.
//! 3. Add a variant to the `Command` enum of that subject in `cli`. Its handler reads files, calls the use case with
//!    `context.operator()` and prints. `cli::exit` derives the exit code from the error.
//! 4. If running brokers have to act on the change, name the changed row with `ControlTransaction::mark`. The change
//!    feed reads such rows in `store/control/feed/tenant_cache.rs`, and turns them into a `node::ControlUpdate`, which
//!    `Node::update` applies.
//! 5. Describe the command in the guide for its subject in `docs/guides`, and cover it in `tests/system`.

pub mod audit;
pub mod backup;
pub mod credentials;
pub mod crl;
pub mod devices;
mod error;
mod lookup;
mod operator;
mod outcome;
pub mod policies;
pub mod preset;
pub mod status;
pub mod streams;
pub mod tail;
pub mod tenants;
pub mod topics;
pub mod trust;
mod upload;
pub mod validate;
mod wording;

pub use self::{error::AdminError, operator::Operator, outcome::Committed, upload::Upload};
