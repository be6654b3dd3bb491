//! Stores when devices were last seen, and what was refused to them.

use sqlx::{Connection, PgConnection};

use crate::node::ActivityBuffer;

/// How many different refusals are kept for each device.
const KEPT: i64 = 100;

/// All nodes lock rows in one order, so that none can deadlock.
pub async fn write(connection: &mut PgConnection, activity: &ActivityBuffer) -> sqlx::Result<()> {
    if !activity.last_seen.is_empty() {
        let query = "
            INSERT INTO sightings AS s (device_id, seen, address)
            SELECT d.id, n.seen, n.address FROM unnest($1::int8[], $2::int8[], $3::text[]) n(id, seen, address),
                LATERAL (SELECT id FROM devices WHERE id = n.id OFFSET 0) d
            ORDER BY 1
            ON CONFLICT (device_id) DO UPDATE SET seen = excluded.seen, address = excluded.address
            WHERE excluded.seen >= s.seen";
        let columns = activity
            .last_seen
            .iter()
            .map(|(device, (when, address))| (device.0, (when.0, address.to_string())));
        let (devices, (times, addresses)): (Vec<_>, (Vec<_>, Vec<_>)) = columns.unzip();
        sqlx::query(query).bind(devices).bind(times).bind(addresses).execute(&mut *connection).await?;
    }
    if activity.denials.is_empty() { Ok(()) } else { write_denials(connection, activity).await }
}

/// Those of anyone who is no known device are dropped here.
async fn write_denials(connection: &mut PgConnection, activity: &ActivityBuffer) -> sqlx::Result<()> {
    let query = "
        INSERT INTO denials AS was (device_id, action, target, detail, first, last, count)
        SELECT d.id, n.action, n.target, max(n.detail), min(n.first), max(n.last), sum(n.count)
        FROM unnest($1::int8[], $2::bytea[], $3::int8[], $4::text[], $5::text[], $6::text[], $7::text[], $8::int8[],
                    $9::int8[], $10::int8[]) n(id, key, tenant_id, name, action, target, detail, first, last, count),
             LATERAL (SELECT id FROM devices WHERE id = n.id
                      UNION ALL SELECT device_id FROM credentials WHERE key = n.key AND coalesce(tenant_id = n.tenant_id, true)
                      UNION ALL SELECT id FROM devices WHERE tenant_id = n.tenant_id AND name = n.name
                      LIMIT 1) d
        GROUP BY 1, 2, 3 ORDER BY 1, 2, 3
        ON CONFLICT (device_id, action, target) DO UPDATE
        SET detail = excluded.detail, last = excluded.last, count = was.count + excluded.count
        RETURNING device_id";
    let rows =
        || activity.denials.iter().flat_map(|(who, denials)| denials.iter().map(move |denial| (who, denial)));
    let mut transaction = connection.begin().await?;
    let devices: Vec<i64> = sqlx::query_scalar(query)
        .bind(rows().map(|(who, _)| who.device.map(|device| device.0)).collect::<Vec<_>>())
        .bind(rows().map(|(who, _)| who.key.as_deref()).collect::<Vec<_>>())
        .bind(rows().map(|(who, _)| who.named.as_ref().map(|(tenant, _)| tenant.0)).collect::<Vec<_>>())
        .bind(rows().map(|(who, _)| who.named.as_ref().map(|(_, name)| &**name)).collect::<Vec<_>>())
        .bind(rows().map(|(_, denial)| denial.action).collect::<Vec<_>>())
        .bind(rows().map(|(_, denial)| &*denial.target).collect::<Vec<_>>())
        .bind(rows().map(|(_, denial)| &*denial.detail).collect::<Vec<_>>())
        .bind(rows().map(|(_, denial)| denial.first.0).collect::<Vec<_>>())
        .bind(rows().map(|(_, denial)| denial.last.0).collect::<Vec<_>>())
        .bind(rows().map(|(_, denial)| denial.count).collect::<Vec<_>>())
        .fetch_all(&mut *transaction)
        .await?;
    let prune = "
        DELETE FROM denials WHERE ctid = ANY (ARRAY(SELECT ctid FROM denials WHERE ctid = ANY (ARRAY(
            SELECT old.ctid FROM (SELECT DISTINCT unnest($1::int8[]) AS id) d,
                LATERAL (SELECT ctid FROM denials WHERE device_id = d.id ORDER BY last DESC OFFSET $2) old))
            FOR UPDATE SKIP LOCKED))";
    sqlx::query(prune).bind(devices).bind(KEPT).execute(&mut *transaction).await?;
    transaction.commit().await
}
