//! Reads which streams tenants have.

use std::{collections::HashMap, sync::Arc};

use sqlx::{Decode, PgConnection};

use crate::{
    broker::{Stream, Streams},
    model::{filter::TopicFilter, identity::TenantId},
    store::postgres::{
        combined::{CombinedRead, ReadResults},
        statement::{Subquery, statements},
    },
};

statements! {
    /// Reads the streams of the tenants `$1`, ordered by name, with the version of each tenant's set of streams.
    /// A removed stream has no name. The outer join keeps a row for a tenant whose streams are all removed.
    const SELECT_STREAMS: Subquery<StreamRow> = "
        SELECT u.tenant_id, u.streams AS version, s.* FROM usage u LEFT JOIN LATERAL (
            SELECT id, name, pattern, partitions FROM streams
                WHERE tenant_id = u.tenant_id AND name IS NOT NULL OFFSET 0) s ON true
        WHERE u.tenant_id = ANY ($1) AND u.streams <> 0 ORDER BY s.name";
}

/// A tenant and one of its streams. The stream's columns are NULL if the tenant has none left.
#[derive(Decode)]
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
    let mut read = CombinedRead::default();
    select(&mut read, tenants);
    of_results(&read.fetch(connection).await?)
}

/// Makes the query of [`of_tenants`] a part of a larger read. [`of_results`] then returns its result.
pub fn select(read: &mut CombinedRead, tenants: Vec<i64>) {
    read.add(&SELECT_STREAMS).bind(tenants);
}

pub fn of_results(results: &ReadResults) -> sqlx::Result<HashMap<TenantId, Arc<Streams>>> {
    let mut by_tenant = HashMap::new();
    for row in results.rows(&SELECT_STREAMS)? {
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
