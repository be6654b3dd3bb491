//! Reads which streams tenants have.

use std::{collections::HashMap, sync::Arc};

use sqlx::{FromRow, PgConnection};

use crate::{
    broker::{Stream, Streams},
    model::{filter::TopicFilter, identity::TenantId},
    store::postgres::statement::{Rows, statements},
};

statements! {
    /// Reads the streams of the tenants `$1`, ordered by name, with the version of each tenant's set of streams.
    /// A removed stream has no name. The outer join keeps a row for a tenant whose streams are all removed.
    const SELECT_STREAMS: Rows<StreamRow> = "
        SELECT u.tenant_id, u.streams AS version, s.* FROM usage u LEFT JOIN LATERAL (
            SELECT id, name, pattern, partitions FROM streams WHERE tenant_id = u.tenant_id AND name IS NOT NULL OFFSET 0) s ON true
        WHERE u.tenant_id = ANY ($1) AND u.streams <> 0 ORDER BY s.name";
}

/// A tenant and one of its streams. The stream's columns are NULL if the tenant has none left.
#[derive(FromRow)]
struct StreamRow {
    tenant_id: i64,
    version: i64,
    id: Option<i64>,
    name: Option<String>,
    pattern: Option<String>,
    partitions: Option<i32>,
}

/// Returns each tenant's streams, ordered by name. A tenant that has never had a stream is left out.
pub async fn of_tenants(
    connection: &mut PgConnection,
    tenants: Vec<i64>,
) -> sqlx::Result<HashMap<TenantId, Arc<Streams>>> {
    let mut by_tenant = HashMap::new();
    for row in SELECT_STREAMS.query().bind(tenants).fetch_all(connection).await? {
        let streams =
            by_tenant.entry(TenantId(row.tenant_id)).or_insert(Streams { version: row.version, all: vec![] });
        if let StreamRow {
            id: Some(id),
            name: Some(name),
            pattern: Some(pattern),
            partitions: Some(partitions),
            ..
        } = row
        {
            let filter = TopicFilter::parse(&pattern).map_err(|error| sqlx::Error::Decode(error.into()))?;
            streams.all.push(Stream { id, name, filter, partitions: partitions as u16 });
        }
    }
    Ok(by_tenant.into_iter().map(|(tenant, streams)| (tenant, Arc::new(streams))).collect())
}
