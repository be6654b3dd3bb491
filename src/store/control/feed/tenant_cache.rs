//! The feed's copy of all tenants with their policies and trust anchors, and how it catches up with the database.
//!
//! Each of an operator's changes raises the version in the table `control`, and writes it to the column `changed` of
//! the tenants and devices that it touches. So the rows above the last version seen are all that has to be read.

use std::{collections::HashMap, sync::Arc};

use sqlx::{Connection, FromRow, PgConnection};

use crate::{
    broker::{ChangeEntry, Streams},
    model::identity::{DeviceId, TenantId},
    node::{ControlUpdate, TenantState},
    pki::Anchor,
    policy::{Policy, PolicyFile},
    store::{
        control::{
            tenants::Tenant,
            topic_changes::{self, VersionGap},
            trust::AnchorRow,
        },
        postgres::statement::{Rows, Scalar, statements},
        read::streams,
    },
};

/// A version below that of every row, for the first reading of the tenants.
const BEFORE_ALL_VERSIONS: i64 = -1;

statements! {
    const SELECT_VERSION: Scalar<i64> = "SELECT version FROM control";

    /// A removed tenant leaves no row, so it is found by its absence from this list.
    const SELECT_TENANT_IDS: Scalar<i64> = "SELECT id FROM tenants ORDER BY id";

    const SELECT_CHANGED_TENANTS: Rows<Tenant> = "SELECT * FROM tenants WHERE changed > $1";

    /// Reads the current policy of each of the tenants `$1` that has one.
    const SELECT_POLICIES: Rows<PolicyRow> = "
        SELECT t.id, p.source FROM tenants t JOIN policies p ON p.tenant_id = t.id AND p.version = t.policy_version
        WHERE t.id = ANY ($1)";

    const SELECT_ANCHORS: Rows<AnchorRow> =
        "SELECT id, tenant_id, subject_hash, certificate FROM anchors WHERE tenant_id = ANY ($1)";

    const SELECT_CHANGED_DEVICES: Rows<DeviceRow> = "SELECT tenant_id, id FROM devices WHERE changed > $1";
}

#[derive(FromRow)]
struct PolicyRow {
    /// The id of the tenant.
    id: i64,
    source: String,
}

#[derive(FromRow)]
struct DeviceRow {
    tenant_id: i64,
    id: i64,
}

/// All tenants as of one version. It starts empty, and the first [`Self::catch_up`] fills it.
#[derive(Default)]
pub struct TenantCache {
    version: Option<i64>,
    tenants: HashMap<TenantId, CachedTenant>,
}

pub struct CachedTenant {
    pub row: Tenant,
    policy: Arc<Policy>,
    pub anchors: Vec<Arc<Anchor>>,
}

/// The changes that the cache has yet to apply, all read from one snapshot of the database.
struct Changes {
    version: i64,
    /// The ids of all tenants, changed or not, in order.
    tenant_ids: Vec<i64>,
    tenants: Vec<ChangedTenant>,
    /// Whether any tenant is new, or its trust anchors or revocation lists have changed.
    has_new_trust: bool,
    devices: Vec<DeviceRow>,
}

struct ChangedTenant {
    row: Tenant,
    /// The text of the policy, which is read only if the policy has changed.
    policy_source: Option<String>,
    /// The trust anchors, which are read only if the tenant's trust has changed.
    anchors: Vec<Arc<Anchor>>,
    streams: Arc<Streams>,
    /// The topics that operators have changed, if all of those are known.
    changed_topics: Option<Vec<ChangeEntry>>,
}

impl TenantCache {
    pub fn get(&self, tenant: TenantId) -> Option<&CachedTenant> {
        self.tenants.get(&tenant)
    }

    /// Tells, with one cheap query, whether nothing has changed since the last [`Self::catch_up`].
    pub async fn is_current(&self, connection: &mut PgConnection) -> sqlx::Result<bool> {
        Ok(Some(SELECT_VERSION.query().fetch_one(connection).await?) == self.version)
    }

    /// Brings the cache up to date, and returns the updates for the node. The cache changes only after the last query,
    /// so a failure loses no update.
    pub async fn catch_up(&mut self, connection: &mut PgConnection) -> sqlx::Result<Vec<ControlUpdate>> {
        let mut snapshot = connection.begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY").await?;
        let changes = self.read_changes(&mut snapshot).await?;
        snapshot.commit().await?;

        let removed = self.tenants.extract_if(|id, _| changes.tenant_ids.binary_search(&id.0).is_err());
        let mut updates: Vec<_> = removed.map(|(id, _)| ControlUpdate::TenantRemoved(id)).collect();
        let anchors_changed = !updates.is_empty() || changes.has_new_trust;
        for tenant in changes.tenants {
            self.apply(tenant, &mut updates);
        }
        if anchors_changed {
            let anchors = self.tenants.values().flat_map(|tenant| tenant.anchors.clone()).collect();
            updates.push(ControlUpdate::Anchors(Arc::new(anchors)));
        }
        for device in changes.devices {
            updates.push(ControlUpdate::DeviceChanged(TenantId(device.tenant_id), DeviceId(device.id)));
        }
        self.version = Some(changes.version);
        Ok(updates)
    }

    async fn read_changes(&self, snapshot: &mut PgConnection) -> sqlx::Result<Changes> {
        let version = SELECT_VERSION.query().fetch_one(&mut *snapshot).await?;
        let tenant_ids = SELECT_TENANT_IDS.query().fetch_all(&mut *snapshot).await?;
        let since = self.version.unwrap_or(BEFORE_ALL_VERSIONS);
        let rows = SELECT_CHANGED_TENANTS.query().bind(since).fetch_all(&mut *snapshot).await?;

        let new_policy = self.ids_that_differ(&rows, |row| row.policy_version);
        let policies = SELECT_POLICIES.query().bind(new_policy).fetch_all(&mut *snapshot).await?;
        let mut sources: HashMap<_, _> =
            policies.into_iter().map(|row| (TenantId(row.id), row.source)).collect();

        let new_trust = self.ids_that_differ(&rows, |row| row.trust_changed);
        let mut anchors = HashMap::<TenantId, Vec<_>>::new();
        for row in SELECT_ANCHORS.query().bind(&new_trust).fetch_all(&mut *snapshot).await? {
            anchors.entry(TenantId(row.tenant_id)).or_default().push(row.into_anchor());
        }

        // At the first reading the node has no sessions, so no device needs a recheck.
        let devices_since = self.version.unwrap_or(version);
        let devices = SELECT_CHANGED_DEVICES.query().bind(devices_since).fetch_all(&mut *snapshot).await?;
        let gaps = rows.iter().filter_map(|row| self.topic_gap(row)).collect();
        let mut changed_topics = topic_changes::read(snapshot, gaps).await?;
        let mut streams = streams::of_tenants(snapshot, rows.iter().map(|row| row.id().0).collect()).await?;

        let tenants = rows.into_iter().map(|row| ChangedTenant {
            policy_source: sources.remove(&row.id()),
            anchors: anchors.remove(&row.id()).unwrap_or_default(),
            streams: streams.remove(&row.id()).unwrap_or_default(),
            changed_topics: changed_topics.remove(&row.id()),
            row,
        });
        Ok(Changes {
            version,
            tenant_ids,
            tenants: tenants.collect(),
            has_new_trust: !new_trust.is_empty(),
            devices,
        })
    }

    /// Returns the ids of those rows that are not cached, or whose `field` differs from the cached one.
    fn ids_that_differ(&self, rows: &[Tenant], field: fn(&Tenant) -> i64) -> Vec<i64> {
        let differs =
            |row: &&Tenant| self.get(row.id()).is_none_or(|cached| field(&cached.row) != field(row));
        rows.iter().filter(differs).map(|row| row.id().0).collect()
    }

    /// Returns the versions between which operators have changed topics of a cached tenant, if they have.
    fn topic_gap(&self, row: &Tenant) -> Option<VersionGap> {
        let known = self.get(row.id())?.row.topics_changed;
        (known != row.topics_changed).then(|| VersionGap {
            tenant: row.id(),
            known,
            current: row.topics_changed,
        })
    }

    /// Caches a new or changed tenant, and adds the updates that tell the node of it.
    fn apply(&mut self, changed: ChangedTenant, updates: &mut Vec<ControlUpdate>) {
        let ChangedTenant { row, policy_source, mut anchors, streams, changed_topics } = changed;
        let id = row.id();
        let earlier = self.tenants.remove(&id);
        let policy = match policy_source {
            Some(source) => compile(&row, &source),
            None => earlier.as_ref().map(|earlier| earlier.policy.clone()).unwrap_or_default(),
        };
        updates.push(ControlUpdate::Tenant(TenantState {
            id,
            name: row.name.as_str().into(),
            suspended: row.suspended,
            limits: row.limits(),
            policy: policy.clone(),
            streams,
        }));
        if let Some(earlier) = earlier {
            if earlier.row.topics_changed != row.topics_changed {
                updates.push(ControlUpdate::TopicsChanged(id, changed_topics));
            }
            if earlier.row.trust_changed == row.trust_changed {
                anchors = earlier.anchors;
            } else {
                updates.push(ControlUpdate::TrustChanged(id));
            }
        }
        self.tenants.insert(id, CachedTenant { row, policy, anchors });
    }
}

/// A policy that does not compile becomes the empty one, which denies everything.
fn compile(tenant: &Tenant, source: &str) -> Arc<Policy> {
    match PolicyFile::parse(source) {
        Ok(file) => Arc::new(file.policy),
        Err(error) => {
            tracing::error!(
                tenant = tenant.name,
                "the stored policy does not compile, so everything is denied: {error}"
            );
            Arc::default()
        }
    }
}
