//! Deletes the rows of a removed tenant, table by table.
//!
//! A removed tenant has a name that begins with a slash. Nothing can reach its rows, so they go in any order and its
//! usage is not kept up to date. Its streams are marked as removed, and are deleted like any others.

use sqlx::PgConnection;

use super::step::StepSize;
use crate::{
    model::identity::TenantId,
    store::postgres::statement::{Scalar, Statement, statements},
};

/// Builds the statement that deletes one step's rows of tenant `$1` from `table`: at most `$3` rows and about `$4`
/// bytes, in the order of the indexed column `key` and from the position `$2` on. It returns the position of the last
/// of them, or no row if there was none.
///
/// `from` turns `$2` into a value of `key`, and `position` does the reverse. Without a position, each step would pass
/// over the index entries of all the rows deleted before it. `SKIP LOCKED` lets several processes share the work.
macro_rules! delete_step {
    (table: $table:literal, key: $key:literal, from: $from:literal, position: $position:literal, size: $size:literal) => {
        concat!(
            "WITH first_rows AS (SELECT ctid, ",
            $key,
            " AS key, ",
            $size,
            " AS size FROM ",
            $table,
            " WHERE tenant_id = $1 AND ",
            $key,
            " >= ",
            $from,
            " ORDER BY ",
            $key,
            " LIMIT $3 FOR UPDATE SKIP LOCKED),
            step AS (
                SELECT * FROM (SELECT *, sum(size) OVER (ORDER BY key ROWS UNBOUNDED PRECEDING) AS total
                    FROM first_rows) r
                WHERE total - size < $4::int8),
            gone AS (DELETE FROM ",
            $table,
            " WHERE ctid = ANY (ARRAY(SELECT ctid FROM step)))
            SELECT ",
            $position,
            " FROM step ORDER BY key DESC LIMIT 1"
        )
    };
}

statements! {
    const SELECT_REMOVED: Scalar<i64> = "SELECT id FROM tenants WHERE name > '/' AND name < '0'";

    const DELETE_TOPICS: Scalar<String> =
        delete_step!(table: "topics", key: "path", from: "$2", position: "key", size: "length(payload)");

    const DELETE_COMMANDS: Scalar<String> =
        delete_step!(table: "commands", key: "topic", from: "$2", position: "key", size: "length(payload)");

    /// Deleting a registration also deletes its bindings. Each binding counts as 4 KiB, so that a step's limit on bytes
    /// keeps their number below its limit on rows.
    const DELETE_REGISTRATIONS: Scalar<String> = delete_step!(
        table: "registrations", key: "name", from: "$2", position: "key",
        size: "pg_column_size(links) + 4096 * (SELECT count(*) FROM bindings WHERE device_id = registrations.device_id)");

    /// Deleting a device also deletes its rows in five other tables, so each device counts as 16 KiB.
    const DELETE_DEVICES: Scalar<String> =
        delete_step!(table: "devices", key: "name", from: "$2", position: "key", size: "16384");

    const DELETE_SERIALS: Scalar<String> = delete_step!(
        table: "revoked_serials", key: "serial", from: "decode($2, 'hex')", position: "encode(key, 'hex')",
        size: "length(serial)");

    const DELETE_POLICIES: Scalar<String> = delete_step!(
        table: "policies", key: "version", from: "('0' || $2)::int8", position: "key::text", size: "octet_length(source)");

    /// Deletes the tenant with whatever the steps have skipped. `records` has no foreign key, so the streams must be
    /// gone.
    const DELETE_TENANT: Statement =
        "DELETE FROM tenants WHERE id = $1 AND NOT EXISTS (SELECT FROM streams WHERE tenant_id = $1)";

    /// Makes brokers read the list of tenants again. Until then they know the tenant as suspended.
    const RAISE_VERSION: Statement = "UPDATE control SET version = version + 1";
}

/// The statements that empty a tenant's tables, in order.
const TABLES: [Scalar<String>; 6] =
    [DELETE_TOPICS, DELETE_COMMANDS, DELETE_REGISTRATIONS, DELETE_DEVICES, DELETE_SERIALS, DELETE_POLICIES];

/// A removed tenant, with how far its deletion has come. A deletion that was interrupted can begin again.
pub struct RemovedTenant {
    pub id: TenantId,
    /// The index in [`TABLES`] of the table that is being emptied.
    table: usize,
    /// Where in that table the next step begins.
    position: String,
}

/// Returns the tenants that are removed and not yet deleted.
pub async fn removed(connection: &mut PgConnection) -> sqlx::Result<Vec<RemovedTenant>> {
    let ids = SELECT_REMOVED.query().fetch_all(connection).await?;
    Ok(ids.into_iter().map(|id| RemovedTenant::new(TenantId(id))).collect())
}

impl RemovedTenant {
    pub fn new(id: TenantId) -> Self {
        Self { id, table: 0, position: String::new() }
    }

    /// Takes one step, and tells whether there are more to take.
    pub async fn purge(&mut self, connection: &mut PgConnection, size: StepSize) -> sqlx::Result<bool> {
        let Some(statement) = TABLES.get(self.table) else {
            if DELETE_TENANT.query().bind(self.id.0).execute(&mut *connection).await?.rows_affected() > 0 {
                RAISE_VERSION.query().execute(connection).await?;
            }
            return Ok(false);
        };
        let query =
            statement.query().bind(self.id.0).bind(&self.position).bind(size.rows()).bind(size.bytes());
        match query.fetch_optional(connection).await? {
            Some(position) => self.position = position,
            None => {
                self.table += 1;
                self.position.clear();
            }
        }
        Ok(true)
    }
}
