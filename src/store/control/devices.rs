//! The `devices` table, and what an operator sees of a device in other tables.
//!
//! A removed device keeps its row, marked `removed`, so that its old credentials stay on record as revoked. If its
//! name is enrolled again, that row is used again.

use std::collections::HashMap;

use sqlx::FromRow;

use super::{
    tenants::Tenant,
    transaction::{Changed, Connection, ControlTransaction},
};
use crate::{
    broker::Registration,
    model::{identity::DeviceId, path::TopicPath},
    policy::Subject,
    store::{
        postgres::statement::{Rows, Scalar, Statement, statements},
        read::{Queue, queues, registrations},
    },
    util::time::Timestamp,
};

statements! {
    /// Reads the devices of tenant `$1` whose names lie between `$2` and `$3`. Credentials from before `created`
    /// were those of a removed device with the same name.
    const SELECT_BETWEEN: Rows<Device> = "
        SELECT d.*, s.seen, s.address, c.* FROM devices d LEFT JOIN sightings s ON s.device_id = d.id, LATERAL (
            SELECT CASE WHEN bool_and(least(not_after, ends) IS NOT NULL)
                THEN max(least(not_after, ends)) END AS expires,
                   coalesce(bool_or(serial IS NULL AND ends IS NULL), false) AS has_psk
            FROM credential_standing WHERE device_id = d.id AND created >= d.created) c
        WHERE d.tenant_id = $1 AND NOT d.removed AND d.name BETWEEN $2 AND $3 ORDER BY d.name";

    const SELECT_TAKEN_NAMES: Scalar<String> = "
        SELECT n FROM unnest($2::text[]) n WHERE EXISTS (
            SELECT FROM devices WHERE tenant_id = $1 AND name = n AND NOT removed OFFSET 0)";

    /// Inserts the names `$2` with the roles `$3`, and returns those that were free. PostgreSQL has no ragged arrays,
    /// so each device's roles are joined with a slash, which no name holds.
    const INSERT: Rows<InsertedRow> = "
        WITH added AS (
            INSERT INTO devices AS d (tenant_id, name, roles, created)
            SELECT $1, name, string_to_array(roles, '/'), $4 FROM unnest($2::text[], $3::text[]) n(name, roles)
            ON CONFLICT (tenant_id, name) DO UPDATE
            SET roles = excluded.roles, created = excluded.created, revoked = false, removed = false WHERE d.removed
            RETURNING id, name),
        ended AS (UPDATE credentials SET ends = 0 WHERE device_id = ANY (ARRAY(SELECT id FROM added)))
        SELECT name, id FROM added";

    const SET_ROLES: Statement = "UPDATE devices SET roles = $2 WHERE id = $1";

    const SET_REVOKED: Statement = "UPDATE devices SET revoked = true WHERE id = $1";

    const SET_REMOVED: Statement = "
        WITH unseen AS (DELETE FROM sightings WHERE device_id = $1)
        UPDATE devices SET removed = true WHERE id = $1";

    /// Updates the usage row of the tenant of device `$1`, if the device has a registration. A commit that has read the
    /// registration then starts again.
    const TOUCH_USAGE: Statement = "
        UPDATE usage SET bytes = bytes WHERE tenant_id = (SELECT tenant_id FROM registrations WHERE device_id = $1)";

    const EXPIRE_REGISTRATION: Statement = "UPDATE registrations SET expires = 0 WHERE device_id = $1";
}

/// A device that is not removed, with a summary of its credentials. Times are milliseconds since the Unix epoch.
#[derive(Debug, FromRow)]
pub struct Device {
    id: i64,
    pub name: String,
    pub roles: Vec<String>,
    pub created: i64,
    pub revoked: bool,
    #[sqlx(rename = "seen")]
    pub last_seen: Option<i64>,
    #[sqlx(rename = "address")]
    pub last_address: Option<String>,
    /// When its last credential on record ends, or 0 if all are revoked. It is `None` if there is no credential on
    /// record, or one without an end, such as a pre-shared key.
    pub expires: Option<i64>,
    /// Whether the device has a pre-shared key that is neither revoked nor being replaced.
    pub has_psk: bool,
}

impl Device {
    pub fn id(&self) -> DeviceId {
        DeviceId(self.id)
    }

    /// The device as a policy sees it.
    pub fn subject(&self) -> Subject<'_> {
        Subject { name: &self.name, roles: &self.roles }
    }
}

#[derive(FromRow)]
struct InsertedRow {
    name: String,
    id: i64,
}

pub async fn find(
    connection: &mut Connection,
    tenant: &Tenant,
    name: &str,
) -> anyhow::Result<Option<Device>> {
    Ok(SELECT_BETWEEN.query().bind(tenant.id().0).bind(name).bind(name).fetch_optional(connection).await?)
}

/// Returns the tenant's devices in the order of their names.
pub async fn list(connection: &mut Connection, tenant: &Tenant) -> anyhow::Result<Vec<Device>> {
    // Every device name is a valid topic segment, so the range that holds all topic paths also holds all names.
    let (first, last) = TopicPath::default().bounds_below();
    Ok(SELECT_BETWEEN.query().bind(tenant.id().0).bind(first).bind(last).fetch_all(connection).await?)
}

/// Returns those of `names` that a device of the tenant has.
pub async fn taken_names(
    connection: &mut Connection,
    tenant: &Tenant,
    names: &[&str],
) -> anyhow::Result<Vec<String>> {
    Ok(SELECT_TAKEN_NAMES.query().bind(tenant.id().0).bind(names).fetch_all(connection).await?)
}

/// Returns the device's registration in the resource directory, unless that has expired.
pub async fn registration(
    connection: &mut Connection,
    device: &Device,
) -> anyhow::Result<Option<Registration>> {
    let found = registrations::of_device(connection, device.id).await?;
    Ok(found.filter(|registration| registration.expires > Timestamp::now()))
}

/// Returns the state of the device's command queues.
pub async fn queues(connection: &mut Connection, device: &Device) -> anyhow::Result<Vec<Queue>> {
    Ok(queues::of_device(connection, device.id, Timestamp::now()).await?)
}

/// Inserts devices, and returns their ids by name. A name that is taken is missing from the result.
/// The name of a removed device is free, but the credentials that it had stay revoked.
pub async fn insert(
    transaction: &mut ControlTransaction<'_>,
    tenant: &Tenant,
    devices: &[Subject<'_>],
) -> anyhow::Result<HashMap<String, DeviceId>> {
    let names: Vec<&str> = devices.iter().map(|device| device.name).collect();
    let roles: Vec<String> = devices.iter().map(|device| device.roles.join("/")).collect();
    let query = INSERT.query().bind(tenant.id().0).bind(names).bind(roles).bind(transaction.now.0);
    let rows = query.fetch_all(transaction.connection()).await?;
    Ok(rows.into_iter().map(|row| (row.name, DeviceId(row.id))).collect())
}

pub async fn set_roles(
    transaction: &mut ControlTransaction<'_>,
    device: &Device,
    roles: &[String],
) -> anyhow::Result<()> {
    SET_ROLES.query().bind(device.id).bind(roles).execute(transaction.connection()).await?;
    transaction.mark(Changed::Device(device.id()));
    Ok(())
}

/// Marks the device as revoked, so that brokers refuse it whatever credential it shows.
pub async fn set_revoked(transaction: &mut ControlTransaction<'_>, device: &Device) -> anyhow::Result<()> {
    SET_REVOKED.query().bind(device.id).execute(transaction.connection()).await?;
    Ok(())
}

/// Marks the device as removed, which frees its name, and forgets when it was last seen.
pub async fn set_removed(transaction: &mut ControlTransaction<'_>, device: &Device) -> anyhow::Result<()> {
    SET_REMOVED.query().bind(device.id).execute(transaction.connection()).await?;
    Ok(())
}

/// Lets the device's registration expire at once. A broker then removes it together with its queues.
pub async fn expire_registration(
    transaction: &mut ControlTransaction<'_>,
    device: &Device,
) -> anyhow::Result<()> {
    TOUCH_USAGE.query().bind(device.id).execute(transaction.connection()).await?;
    EXPIRE_REGISTRATION.query().bind(device.id).execute(transaction.connection()).await?;
    Ok(())
}
