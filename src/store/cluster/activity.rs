//! Stores when devices were last seen, and what they were denied.
//!
//! The statements sort their rows, so all nodes lock rows in the same order and cannot deadlock. They skip a device
//! that is being deleted, instead of waiting for that.

use std::net::SocketAddr;

use sqlx::{Connection, PgConnection};

use crate::{
    model::identity::{DeviceHint, DeviceId},
    node::{ActivityBuffer, CountedDenial},
    store::postgres::statement::{Scalar, Statement, statements},
    util::time::Timestamp,
};

/// How many different denials are kept for each device. Past that, those that happened longest ago are deleted.
const MAX_DENIALS: i64 = 100;
/// The most devices in one statement. The first limit is for the times when they were last seen, and the second for
/// their denials.
const SEEN_PER_STEP: usize = 4096;
const DENIED_PER_STEP: usize = 256;

statements! {
    /// Records that the devices `$1` were seen at the times `$2` at the addresses `$3`. It skips a device that has
    /// been deleted, and keeps a later time that another node has stored.
    const UPSERT_LAST_SEEN: Statement = "
        INSERT INTO sightings AS s (device_id, seen, address)
        SELECT d.id, n.seen, n.address FROM unnest($1::int8[], $2::int8[], $3::text[]) n(id, seen, address),
            LATERAL (SELECT id FROM devices WHERE id = n.id OFFSET 0 FOR KEY SHARE SKIP LOCKED) d
        ORDER BY 1
        ON CONFLICT (device_id) DO UPDATE SET seen = excluded.seen, address = excluded.address
        WHERE excluded.seen >= s.seen";

    /// Adds denials to the counts of their devices, and returns those devices. A device is found by its id `$1`, or by
    /// its credential's key `$2`, or by its tenant `$3` and name `$4`. A denial that matches no device is dropped.
    /// `GROUP BY` merges denials that resolve to the same device, since an upsert may change a row only once.
    const UPSERT_DENIALS: Scalar<i64> = "
        INSERT INTO denials AS was (device_id, action, target, detail, first, last, count)
        SELECT d.id, n.action, n.target, max(n.detail), min(n.first), max(n.last), sum(n.count)
        FROM unnest($1::int8[], $2::bytea[], $3::int8[], $4::text[], $5::text[], $6::text[], $7::text[], $8::int8[],
                    $9::int8[], $10::int8[]) n(id, key, tenant_id, name, action, target, detail, first, last, count),
             LATERAL (SELECT id FROM devices WHERE id = n.id
                      UNION ALL SELECT device_id FROM credentials
                          WHERE key = n.key AND coalesce(tenant_id = n.tenant_id, true)
                      UNION ALL SELECT id FROM devices WHERE tenant_id = n.tenant_id AND name = n.name
                      LIMIT 1) found,
             LATERAL (SELECT id FROM devices WHERE id = found.id OFFSET 0 FOR KEY SHARE SKIP LOCKED) d
        GROUP BY 1, 2, 3 ORDER BY 1, 2, 3
        ON CONFLICT (device_id, action, target) DO UPDATE
        SET detail = excluded.detail, last = excluded.last, count = was.count + excluded.count
        RETURNING device_id";

    /// Deletes all but the latest `$2` denials of each of the devices `$1`. This statement does not lock its rows in a
    /// fixed order, so waiting for a row that another node has locked could deadlock. It skips such rows instead.
    const DELETE_OLD_DENIALS: Statement = "
        DELETE FROM denials WHERE ctid = ANY (ARRAY(SELECT ctid FROM denials WHERE ctid = ANY (ARRAY(
            SELECT old.ctid FROM (SELECT DISTINCT unnest($1::int8[]) AS id) d,
                LATERAL (SELECT ctid FROM denials WHERE device_id = d.id ORDER BY last DESC OFFSET $2) old))
            FOR UPDATE SKIP LOCKED))";
}

/// Stores the buffer in steps, each of which commits. The tenants with the fewest entries come first, so a write that
/// runs out of time loses only entries of the busiest.
pub async fn write(connection: &mut PgConnection, activity: &ActivityBuffer) -> sqlx::Result<()> {
    let last_seen: Vec<_> = activity.last_seen.iter().collect();
    let denials: Vec<_> = activity.denials.iter().collect();
    let mut seen_steps = last_seen.chunks(SEEN_PER_STEP);
    let mut denied_steps = denials.chunks(DENIED_PER_STEP);
    while seen_steps.len() + denied_steps.len() > 0 {
        if let Some(step) = seen_steps.next() {
            write_last_seen(connection, step).await?;
        }
        if let Some(step) = denied_steps.next() {
            write_denials(connection, step).await?;
        }
    }
    Ok(())
}

async fn write_last_seen(
    connection: &mut PgConnection,
    last_seen: &[(&DeviceId, &(Timestamp, SocketAddr))],
) -> sqlx::Result<()> {
    let mut devices = vec![];
    let mut times = vec![];
    let mut addresses = vec![];
    for (device, (time, address)) in last_seen {
        devices.push(device.0);
        times.push(time.0);
        addresses.push(address.to_string());
    }
    UPSERT_LAST_SEEN.query().bind(devices).bind(times).bind(addresses).execute(connection).await?;
    Ok(())
}

async fn write_denials(
    connection: &mut PgConnection,
    by_device: &[(&DeviceHint, &Vec<CountedDenial>)],
) -> sqlx::Result<()> {
    let rows =
        || by_device.iter().flat_map(|(hint, denials)| denials.iter().map(move |denial| (hint, denial)));
    let mut transaction = connection.begin().await?;
    let devices = UPSERT_DENIALS
        .query()
        .bind(rows().map(|(hint, _)| hint.device.map(|device| device.0)).collect::<Vec<_>>())
        .bind(rows().map(|(hint, _)| hint.key.as_deref()).collect::<Vec<_>>())
        .bind(rows().map(|(hint, _)| hint.named.as_ref().map(|(tenant, _)| tenant.0)).collect::<Vec<_>>())
        .bind(rows().map(|(hint, _)| hint.named.as_ref().map(|(_, name)| &**name)).collect::<Vec<_>>())
        .bind(rows().map(|(_, denial)| denial.action).collect::<Vec<_>>())
        .bind(rows().map(|(_, denial)| &*denial.target).collect::<Vec<_>>())
        .bind(rows().map(|(_, denial)| &*denial.detail).collect::<Vec<_>>())
        .bind(rows().map(|(_, denial)| denial.first.0).collect::<Vec<_>>())
        .bind(rows().map(|(_, denial)| denial.last.0).collect::<Vec<_>>())
        .bind(rows().map(|(_, denial)| denial.count).collect::<Vec<_>>())
        .fetch_all(&mut *transaction)
        .await?;
    DELETE_OLD_DENIALS.query().bind(devices).bind(MAX_DENIALS).execute(&mut *transaction).await?;
    transaction.commit().await
}
