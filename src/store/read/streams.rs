//! Reads which streams tenants have.

use std::{collections::HashMap, sync::Arc};

use sqlx::PgConnection;

use crate::{
    broker::{Stream, Streams},
    model::{filter::TopicFilter, identity::TenantId},
};

/// The streams of those of the tenants that have ever had one, by name.
pub async fn of_tenants(
    connection: &mut PgConnection,
    tenants: Vec<i64>,
) -> sqlx::Result<HashMap<TenantId, Arc<Streams>>> {
    let query = "
        SELECT u.tenant_id, u.streams, s.* FROM usage u LEFT JOIN LATERAL (
            SELECT id, name, pattern, partitions FROM streams WHERE tenant_id = u.tenant_id AND name IS NOT NULL OFFSET 0) s ON true
        WHERE u.tenant_id = ANY ($1) AND u.streams <> 0 ORDER BY s.name";
    type Row = (i64, i64, Option<i64>, Option<String>, Option<String>, Option<i32>);
    let mut found = HashMap::new();
    for row in sqlx::query_as::<_, Row>(query).bind(tenants).fetch_all(connection).await? {
        let own = found.entry(TenantId(row.0)).or_insert(Streams { version: row.1, all: vec![] });
        if let (.., Some(id), Some(name), Some(pattern), Some(partitions)) = row {
            let filter = TopicFilter::parse(&pattern).map_err(|error| sqlx::Error::Decode(error.into()))?;
            own.all.push(Stream { id, name, filter, partitions: partitions as u16 });
        }
    }
    Ok(found.into_iter().map(|(tenant, streams)| (tenant, Arc::new(streams))).collect())
}
