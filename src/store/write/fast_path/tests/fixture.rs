//! What both databases hold before the first write, and the devices that write to them.

use std::sync::{Arc, LazyLock};

use sqlx::PgConnection;

use crate::{
    broker::{Change, Condition, Stream, Streams, Write},
    model::{
        filter::TopicFilter,
        identity::{DeviceId, Principal, TenantId},
        limits::Limits,
        path::TopicPath,
    },
    policy::{Access, Policy, PolicyFile},
    util::time::Timestamp,
};

pub const START: Timestamp = Timestamp(1_800_000_000_000);
pub const TENANTS: [TenantId; 3] = [TenantId(1), TenantId(2), TenantId(3)];
/// The only tenant that has streams. One of them takes `a/#` and the other `a/x`, so `a/x` goes to both.
const TENANT_WITH_STREAMS: TenantId = TenantId(1);
/// Tenants 1 and 2 each have a binding that takes commands from this topic. Tenant 3 has none.
pub const BOUND_TOPIC: &str = "a/linked";

/// The devices differ in the rights that the publish rules ask about.
#[derive(Clone, Copy, Debug)]
pub enum Device {
    /// This device may do everything, so its Max-Age may shorten a topic's lifetime.
    Owner,
    /// This device may publish and create, but not remove.
    Creator,
    /// This device may only publish.
    Publisher,
    /// This device's policy seals every topic, so its payloads are screened against the topic's format.
    Sealed,
}

impl Device {
    fn access(self, tenant: TenantId) -> Access {
        static POLICIES: LazyLock<[Arc<Policy>; 4]> = LazyLock::new(|| {
            let policy = |actions: &str, rest: &str| {
                let text = format!("[[rule]]\nwho = 'any'\nactions = {actions}\ntopics = '#'\n{rest}");
                Arc::new(PolicyFile::parse(&text).unwrap().policy)
            };
            [
                policy("'all'", ""),
                policy("['publish', 'create']", ""),
                policy("['publish']", ""),
                policy("'all'", "[[sealed]]\ntopics = '#'"),
            ]
        });
        let principal = Principal {
            tenant,
            device: DeviceId(100 + self as i64),
            name: format!("{self:?}").into(),
            roles: [].into(),
            valid_until: Timestamp::NEVER,
            key: None,
        };
        Access::new(principal, POLICIES[self as usize].clone())
    }

    /// Makes an unconditional write under the default limits. Returns `None` if the broker would refuse the change
    /// without asking the store.
    pub fn write(self, tenant: TenantId, path: &str, mut change: Change) -> Option<Write> {
        let permit = self.access(tenant).permit(change.action(), &TopicPath::parse(path).unwrap()).ok()?;
        change.check_sealing(&permit).ok()?;
        let streams = streams_of(tenant);
        Some(Write { permit, change, condition: Condition::default(), limits: Limits::default(), streams })
    }
}

fn streams_of(tenant: TenantId) -> Arc<Streams> {
    if tenant != TENANT_WITH_STREAMS {
        return Streams::none();
    }
    let stream = |id: i64, filter: &str, partitions: u16| Stream {
        id,
        name: format!("stream{id}"),
        filter: TopicFilter::parse(filter).unwrap(),
        partitions,
    };
    Arc::new(Streams { version: 1, all: vec![stream(1, "a/#", 2), stream(2, "a/x", 1)] })
}

/// Fills an empty schema. It adds no topics, since the writes create those.
pub async fn insert(connection: &mut PgConnection) {
    let tenants = "
        INSERT INTO tenants (name, created, publish_rate, tenant_publish_rate, max_topics, max_sessions, max_bytes,
                             max_payload, max_device_sessions, changed, trust_changed)
        SELECT 'tenant' || n, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0 FROM generate_series(1, 3) n;
        INSERT INTO usage (tenant_id) SELECT id FROM tenants;
        INSERT INTO devices (tenant_id, name, roles, created) SELECT id, 'actuator', '{}', 0 FROM tenants WHERE id <= 2;
        INSERT INTO registrations (device_id, tenant_id, id, name, session, lifetime, expires, source, attributes, links)
        SELECT id, tenant_id, tenant_id, name, tenant_id, 0, 0, '', '{}', '' FROM devices";
    sqlx::raw_sql(tenants).execute(&mut *connection).await.unwrap();

    let bindings = "INSERT INTO bindings (device_id, tenant_id, topic, target, answered)
        SELECT id, tenant_id, $1, '/target', 0 FROM devices";
    sqlx::query(bindings).bind(BOUND_TOPIC).execute(&mut *connection).await.unwrap();

    let streams = streams_of(TENANT_WITH_STREAMS);
    for stream in &streams.all {
        let query = "
            WITH stream AS (
                INSERT INTO streams (id, tenant_id, name, pattern, partitions, keep, keep_bytes, created)
                OVERRIDING SYSTEM VALUE VALUES ($1, $2, $3, $4, cardinality($5::int8[]), 0, 0, 0)),
            marked AS (UPDATE usage SET streams = $6 WHERE tenant_id = $2)
            INSERT INTO partitions (id, stream_id) SELECT unnest($5), $1";
        sqlx::query(query)
            .bind(stream.id)
            .bind(TENANT_WITH_STREAMS.0)
            .bind(&stream.name)
            .bind(stream.filter.to_string())
            .bind(stream.partition_ids().map(|id| id.0).collect::<Vec<_>>())
            .bind(streams.version)
            .execute(&mut *connection)
            .await
            .unwrap();
    }
}
