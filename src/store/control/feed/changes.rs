//! Reads what operators have changed since the last reading.
//!
//! Each of an operator's changes raises the version in the table `control`, and writes it to the column `changed` of
//! the tenants and devices that it touches. So the rows above the last version seen are all that has to be read.

use std::{collections::HashMap, sync::Arc, time::Duration};

use sqlx::{Connection, FromRow, PgConnection};

use super::{
    connection::FeedConnection,
    policies::{self, PolicySource},
};
use crate::{
    broker::{ChangeEntry, Streams},
    model::identity::TenantId,
    pki::Anchor,
    store::{
        control::{
            tenants::Tenant,
            topic_changes::{self, VersionGap},
            trust::AnchorRow,
        },
        postgres::{
            Store,
            failure::with_timeout,
            statement::{Rows, Scalar, statements},
        },
        read::streams,
    },
};

/// A version below that of every row.
const BEFORE_ALL_VERSIONS: i64 = -1;
/// How long the query for the version may take, and how long the reading of the changes may take. After either timeout,
/// the connection counts as lost.
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);
const LOAD_TIMEOUT: Duration = Duration::from_secs(120);
/// The most changed devices of one tenant that are listed. If there are more, the node checks all of the tenant's
/// sessions again.
const MAX_LISTED_DEVICES: i64 = 1024;

statements! {
    const SELECT_VERSION: Scalar<i64> = "SELECT version FROM control";

    /// Reads the version and the ids of all tenants. A tenant whose row has been deleted is found by its absence from
    /// this list.
    const SELECT_TENANT_IDS: Rows<TenantIdsRow> =
        "SELECT version, ARRAY(SELECT id FROM tenants ORDER BY id) AS ids FROM control";

    const SELECT_CHANGED_TENANTS: Rows<Tenant> = "SELECT * FROM tenants WHERE changed > $1";

    const SELECT_ANCHORS: Rows<AnchorRow> = "
        SELECT a.* FROM unnest($1::int8[]) t(id), LATERAL (
            SELECT id, tenant_id, subject_hash, certificate FROM anchors WHERE tenant_id = t.id OFFSET 0) a
        ORDER BY a.id";

    /// Lists each tenant's devices that have changed after the version `$1`, unless there are more than `$2`.
    /// `OFFSET 0` keeps PostgreSQL from reading all devices in the order of their tenants.
    const SELECT_CHANGED_DEVICES: Rows<ChangedDevices> = "
        SELECT tenant_id, CASE WHEN count(*) <= $2::int8 THEN array_agg(id) END AS ids
        FROM (SELECT tenant_id, id FROM devices WHERE changed > $1 OFFSET 0) d GROUP BY tenant_id";
}

/// All that has changed since the last reading, from one snapshot of the database.
#[derive(Default)]
pub struct Changes {
    pub version: i64,
    pub removed: Vec<TenantId>,
    pub tenants: Vec<ChangedTenant>,
    pub devices: Vec<ChangedDevices>,
}

/// A tenant that is new or has changed.
pub struct ChangedTenant {
    pub row: Tenant,
    /// The tenant's policy, if the tenant is new or its policy has changed.
    pub policy: Option<PolicySource>,
    /// The tenant's trust anchors, if the tenant is new, or its trust anchors or revocation lists have changed.
    pub anchors: Option<Vec<Arc<Anchor>>>,
    pub streams: Arc<Streams>,
    /// The topics that operators have changed, if all of those are known.
    pub changed_topics: Option<Vec<ChangeEntry>>,
}

#[derive(FromRow)]
pub struct ChangedDevices {
    pub tenant_id: i64,
    /// The ids of the changed devices, or `None` if there are more than [`MAX_LISTED_DEVICES`].
    pub ids: Option<Vec<i64>>,
}

#[derive(FromRow)]
struct TenantIdsRow {
    version: i64,
    ids: Vec<i64>,
}

/// Reads changes on a connection of its own. The first [`Self::read`] returns all tenants.
pub struct ChangeReader {
    connection: FeedConnection,
    seen: Seen,
}

/// The versions that the earlier readings have returned, for the database and for each tenant.
#[derive(Default)]
struct Seen {
    version: Option<i64>,
    tenants: HashMap<TenantId, SeenTenant>,
}

struct SeenTenant {
    policy_version: i64,
    trust_changed: i64,
    topics_changed: i64,
}

impl ChangeReader {
    pub fn new(store: &Store) -> Self {
        Self { connection: FeedConnection::for_reading(store, "coapost feed changes"), seen: Seen::default() }
    }

    /// Returns what has changed since the last successful call, so a failure loses no change. If nothing has changed,
    /// it returns `None` after one cheap query.
    pub async fn read(&mut self) -> sqlx::Result<Option<Changes>> {
        loop {
            let result = self.try_read().await;
            if !self.connection.should_retry(&result) {
                return result;
            }
        }
    }

    async fn try_read(&mut self) -> sqlx::Result<Option<Changes>> {
        let connection = self.connection.get().await?;
        let version = with_timeout(PROBE_TIMEOUT, SELECT_VERSION.query().fetch_one(&mut *connection)).await?;
        if Some(version) == self.seen.version {
            return Ok(None);
        }
        let changes = with_timeout(LOAD_TIMEOUT, read_snapshot(connection, &self.seen)).await?;

        self.seen.version = Some(changes.version);
        for tenant in &changes.removed {
            self.seen.tenants.remove(tenant);
        }
        for ChangedTenant { row, .. } in &changes.tenants {
            let seen = SeenTenant {
                policy_version: row.policy_version,
                trust_changed: row.trust_changed,
                topics_changed: row.topics_changed,
            };
            self.seen.tenants.insert(row.id(), seen);
        }
        Ok(Some(changes))
    }
}

async fn read_snapshot(connection: &mut PgConnection, seen: &Seen) -> sqlx::Result<Changes> {
    let mut snapshot = connection.begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY").await?;
    let TenantIdsRow { version, ids } = SELECT_TENANT_IDS.query().fetch_one(&mut *snapshot).await?;
    let removed =
        seen.tenants.keys().copied().filter(|tenant| ids.binary_search(&tenant.0).is_err()).collect();

    // The version falls if the database has gone back in time, as after a failover. Everything is then read again.
    let since = seen.version.filter(|seen| *seen <= version);
    let query = SELECT_CHANGED_TENANTS.query().bind(since.unwrap_or(BEFORE_ALL_VERSIONS));
    let rows = query.fetch_all(&mut *snapshot).await?;
    let tenants = read_details(&mut snapshot, rows, since.map(|_| &seen.tenants)).await?;

    // When everything is read, every session is checked again, and so no device has to be listed.
    let mut devices = Vec::new();
    if let Some(since) = since {
        let query = SELECT_CHANGED_DEVICES.query().bind(since).bind(MAX_LISTED_DEVICES);
        devices = query.fetch_all(&mut *snapshot).await?;
    }
    snapshot.commit().await?;
    Ok(Changes { version, removed, tenants, devices })
}

/// Reads the streams of the changed tenants, and those policies, trust anchors and topics that differ from `seen`.
async fn read_details(
    snapshot: &mut PgConnection,
    rows: Vec<Tenant>,
    seen: Option<&HashMap<TenantId, SeenTenant>>,
) -> sqlx::Result<Vec<ChangedTenant>> {
    if rows.is_empty() {
        return Ok(Vec::new());
    }
    let mut with_new_policy = Vec::new();
    let mut anchors = HashMap::new();
    let mut topic_gaps = Vec::new();
    for row in &rows {
        let seen = seen.and_then(|seen| seen.get(&row.id()));
        if seen.is_none_or(|seen| seen.policy_version != row.policy_version) {
            with_new_policy.push(row);
        }
        if seen.is_none_or(|seen| seen.trust_changed != row.trust_changed) {
            anchors.insert(row.id(), Vec::new());
        }
        if let Some(seen) = seen.filter(|seen| seen.topics_changed != row.topics_changed) {
            topic_gaps.push(VersionGap {
                tenant: row.id(),
                known: seen.topics_changed,
                current: row.topics_changed,
            });
        }
    }

    let mut policies = policies::read_sources(snapshot, &with_new_policy).await?;
    if !anchors.is_empty() {
        let tenants: Vec<i64> = anchors.keys().map(|tenant| tenant.0).collect();
        for row in SELECT_ANCHORS.query().bind(tenants).fetch_all(&mut *snapshot).await? {
            anchors.entry(TenantId(row.tenant_id)).or_default().push(row.into_anchor());
        }
    }
    let mut changed_topics = topic_changes::read(snapshot, topic_gaps).await?;
    let mut streams = streams::of_tenants(snapshot, rows.iter().map(|row| row.id().0).collect()).await?;

    let with_details = |row: Tenant| ChangedTenant {
        policy: policies.remove(&row.id()),
        anchors: anchors.remove(&row.id()),
        streams: streams.remove(&row.id()).unwrap_or_default(),
        changed_topics: changed_topics.remove(&row.id()),
        row,
    };
    Ok(rows.into_iter().map(with_details).collect())
}
