//! The storage layer, which holds all of the crate's SQL. PostgreSQL keeps everything that outlives the process.
//!
//! Each folder imports only from those above it in this list:
//!
//! - [`postgres`] opens the database, and has the master key, the private server and the way to declare SQL.
//! - [`read`] reads topics, registrations, queues and stream records, and reads and writes cursors.
//! - [`cluster`] has what brokers on one database share: the broker lock, their status and the list of changes.
//! - [`write`](mod@write) has the group commit, expiry and retention.
//! - [`control`] has tenants, devices, credentials and policies, for operators and for a running broker.
//!
//! # Conventions of the schema
//!
//! - A time is an `int8` of milliseconds since the Unix epoch. It is a parameter, never PostgreSQL's `now()`.
//! - A tenant's row in `usage`, its "usage row", counts its topics and bytes, and is also the tenant's write lock.
//!   Whoever changes the tenant's topics, registrations, commands, streams or records has to update that row in the
//!   same transaction, because the slow path notices the change by it. The row is locked before any of those rows,
//!   except by retention, which deletes only rows that no commit uses.
//! - The column `stamp` is the commit sequence number: it counts a tenant's commits in a cluster.
//! - A topic expires at `greatest(expires, extended)`. The fast path writes only `extended`, which has no index.
//! - A leaf or a command with `expires = 0` has been removed, and waits for expiry to delete it.
//! - `tag` is the ETag of a topic's value, and is NULL while the topic has no value.
//! - In a topic's `settings`, `ends` is its configured expiration date, and `staged` is `can_be_half_created` of
//!   [`crate::broker::TopicSettings`]. Such a topic outlives its value, and is "half created" while it has none.
//! - A column whose name begins with `sealed` is encrypted under the master key. This is unrelated to the end-to-end
//!   sealing of payloads.
//! - Paths sort by bytes, so the topics below `a` are exactly those between `a/` and `a0`.
//!
//! # Idioms in the statements
//!
//! The broker prepares most statements once, often while the tables are empty, and PostgreSQL keeps the plan. So
//! the statements are written to leave the planner no choice that would be slow on large tables.
//!
//! - `unnest($1::int8[], $2::text[]) k(a, b)` turns one array for each column into rows, so that one statement and
//!   one round trip serve a whole batch. `WITH ORDINALITY` adds each row's position, from 1.
//! - `k, LATERAL (SELECT ... WHERE id = k.id OFFSET 0)` runs the subquery once for each row of `k`, as an index
//!   lookup. `OFFSET 0` skips nothing. It keeps the planner from merging the subquery into a join, which could read
//!   the whole table. It does the same in `EXISTS`.
//! - `x = ANY (ARRAY(SELECT ...))` means `x IN (SELECT ...)`, but runs the subquery first and only once.
//! - `t.id = ANY ($1) AND t.id = k.id` repeats a join's condition, so that `t` is read through its index.
//! - `ctid` is a row's physical address, valid within the statement. A subquery selects rows with `ORDER BY`,
//!   `LIMIT` or `LATERAL`, which `UPDATE` and `DELETE` lack, and the outer statement reaches them by `ctid`.
//! - `coalesce(expires > $1, true)` holds for a row that has not expired, or that never does.
//! - `WITH a AS (UPDATE ...), b AS (INSERT ...)` makes several changes in one round trip. Every part runs, even if
//!   nothing reads it, and every part sees the tables as they were before the statement.
//! - `FOR NO KEY UPDATE` locks a row against other writers, but not against the checks of foreign keys.

pub mod cluster;
pub mod control;
pub mod postgres;
pub mod read;
pub mod write;
