//! Reads and writes the `registrations` table for a commit on the slow path.

use sqlx::Decode;

use super::{
    by_tenant::ByTenant,
    keys::{DeviceNeeds, RowKeys},
    snapshot::Snapshot,
};
use crate::{
    broker::RowChanges,
    model::identity::DeviceId,
    store::{
        postgres::{
            combined::{CombinedRead, CombinedWrite, ReadResults},
            statement::{Clause, Subquery, statements},
        },
        read::registrations::RegistrationRow,
    },
};

statements! {
    /// Reads the registrations of the devices `$1`. It leaves out the links, which may be long, where `$2` is false.
    const SELECT_REGISTRATIONS: Subquery<StoredRow> = "
        SELECT r.* FROM unnest($1::int8[], $2::bool[]) k(device_id, with_links), LATERAL (
            SELECT tenant_id, device_id, id, name, session, lifetime, expires, base, source, attributes,
                   CASE WHEN with_links THEN links ELSE '' END AS links
            FROM registrations WHERE device_id = k.device_id OFFSET 0) r";

    /// Finds the devices that have the registration ids `$2`, where they belong to the tenants `$1`.
    const SELECT_OWNERS: Subquery<OwnerRow> = "
        SELECT r.* FROM unnest($1::int8[], $2::int8[]) k(tenant_id, id),
             LATERAL (SELECT tenant_id, id, device_id FROM registrations WHERE id = k.id OFFSET 0) r
        WHERE r.tenant_id = k.tenant_id";

    /// Creates or replaces registrations. The parameters are arrays of the listed columns. Links that have not changed
    /// keep their stored copy, so that a refresh does not write them again.
    const UPSERT_REGISTRATIONS: Clause = "
        stored_registrations AS (
            INSERT INTO registrations AS r
                (tenant_id, device_id, id, name, session, lifetime, expires, base, source, attributes, links)
            SELECT * FROM unnest($1::int8[], $2::int8[], $3::int8[], $4::text[], $5::int8[], $6::int8[], $7::int8[],
                                 $8::text[], $9::text[], $10::text[], $11::text[]) k(tenant_id)
            WHERE tenant_id = ANY (ARRAY(TABLE owned))
            ON CONFLICT (device_id) DO UPDATE
            SET id = excluded.id, session = excluded.session, lifetime = excluded.lifetime, expires = excluded.expires,
                base = excluded.base, source = excluded.source, attributes = excluded.attributes,
                links = CASE WHEN excluded.links = r.links THEN r.links ELSE excluded.links END)";

    /// Deletes the registrations of the devices `$2`, which belong to the tenants `$1`.
    const DELETE_REGISTRATIONS: Clause = "
        deleted_registrations AS (
            DELETE FROM registrations WHERE device_id = ANY (ARRAY(
                SELECT device_id FROM unnest($1::int8[], $2::int8[]) k(tenant_id, device_id)
                WHERE tenant_id = ANY (ARRAY(TABLE owned)))))";
}

#[derive(Decode)]
struct StoredRow {
    tenant_id: i64,
    device_id: i64,
    id: i64,
    name: String,
    session: i64,
    lifetime: i64,
    expires: i64,
    base: Option<String>,
    source: String,
    attributes: String,
    links: String,
}

#[derive(Decode)]
struct OwnerRow {
    tenant_id: i64,
    id: i64,
    device_id: i64,
}

pub fn select(read: &mut CombinedRead, keys: &[RowKeys]) {
    let devices = ByTenant::of_keys(keys, |keys| &keys.devices);
    read.add(&SELECT_REGISTRATIONS)
        .bind(devices.column(|(device, _)| device.0))
        .bind(devices.column(|(_, needs)| matches!(needs, DeviceNeeds::AllQueues)));

    let ids = ByTenant::of_keys(keys, |keys| &keys.registration_ids);
    read.add(&SELECT_OWNERS).bind(ids.tenants()).bind(ids.column(|id| **id));
}

pub fn fill(results: &ReadResults, snapshot: &mut Snapshot) -> sqlx::Result<()> {
    for row in results.rows(&SELECT_REGISTRATIONS)? {
        let tenant = snapshot.for_row(row.tenant_id)?;
        tenant.bytes_read += row.links.len();
        let StoredRow { id, name, session, lifetime, expires, base, source, attributes, links, .. } = row;
        let stored =
            RegistrationRow { id, name, session, lifetime, expires, base, source, attributes, links };
        tenant.planner.directory.insert_registration(DeviceId(row.device_id), stored.into_registration()?);
    }
    for row in results.rows(&SELECT_OWNERS)? {
        snapshot.for_row(row.tenant_id)?.planner.directory.insert_owner(row.id, DeviceId(row.device_id));
    }
    Ok(())
}

pub fn store(write: &mut CombinedWrite, changes: &[&RowChanges]) -> sqlx::Result<()> {
    let rows = ByTenant::of_changes(changes, |changes| &changes.registrations);
    let attributes = rows.column(|(_, registration)| serde_json::to_string(&registration.attributes));
    let attributes: Result<Vec<_>, _> = attributes.into_iter().collect();
    write
        .add(&UPSERT_REGISTRATIONS)
        .bind(rows.tenants())
        .bind(rows.column(|(device, _)| device.0))
        .bind(rows.column(|(_, registration)| registration.id))
        .bind(rows.column(|(_, registration)| registration.name.as_str()))
        .bind(rows.column(|(_, registration)| registration.session.0 as i64))
        .bind(rows.column(|(_, registration)| i64::from(registration.lifetime)))
        .bind(rows.column(|(_, registration)| registration.expires.0))
        .bind(rows.column(|(_, registration)| registration.base.as_deref()))
        .bind(rows.column(|(_, registration)| registration.source.as_str()))
        .bind(attributes.map_err(|error| sqlx::Error::Encode(error.into()))?)
        .bind(rows.column(|(_, registration)| registration.links.as_str()));

    let deleted = ByTenant::of_changes(changes, |changes| &changes.deleted_registrations);
    write.add(&DELETE_REGISTRATIONS).bind(deleted.tenants()).bind(deleted.column(|device| device.0));
    Ok(())
}
