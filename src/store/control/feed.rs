//! The change feed: brings a running broker up to date with what operators did, and looks up credentials.
//!
//! One task does both, and catches up before each lookup. So a change either shows in a lookup's answer or
//! is delivered after it, and no session slips between the two.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use anyhow::anyhow;
use sqlx::{Connection, PgConnection, postgres::PgListener};
use tokio::{
    sync::{Notify, mpsc},
    time::{Instant, sleep, sleep_until, timeout},
};

use super::{admission, tenants::Tenant, transaction::CHANNEL};
use crate::{
    broker::Streams,
    model::identity::{AuthCause, DeviceId, TenantId},
    node::{ControlUpdate, CredentialLookup, LookupPurpose, TenantState},
    pki::Anchor,
    policy::{Policy, PolicyFile},
    store::{cluster::freshness::Freshness, postgres::database::Store, read::streams::of_tenants},
    util::time::Timestamp,
};

/// How often the version is read, in case a notification was lost.
const POLL: Duration = Duration::from_millis(250);
/// After this long without the version, the connection counts as cut.
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);
const LOAD_TIMEOUT: Duration = Duration::from_secs(120);
/// The least time between two lookups for handshakes. One that comes alone does not wait, and a storm shares queries.
const SPACING: Duration = Duration::from_millis(10);
/// The most lookups of each kind in one query.
const BATCH: usize = 512;

pub struct ChangeFeed {
    store: Store,
    connection: Option<PgConnection>,
    /// Of `control`, when it was last read.
    version: Option<i64>,
    tenants: HashMap<TenantId, Known>,
}

pub struct Known {
    pub row: Tenant,
    policy: Arc<Policy>,
    pub anchors: Vec<Arc<Anchor>>,
}

impl ChangeFeed {
    pub fn new(store: &Store) -> Self {
        Self { store: store.clone(), connection: None, version: None, tenants: HashMap::new() }
    }

    /// Works until `lookups` is closed.
    pub async fn run(
        mut self,
        mut lookups: mpsc::UnboundedReceiver<CredentialLookup>,
        freshness: Freshness,
        deliver: impl Fn(Vec<ControlUpdate>),
    ) {
        let (store, changed) = (self.store.clone(), Notify::new());
        let follow = async {
            let (mut rechecks, mut failing, mut next_lookup) = (VecDeque::new(), false, Instant::now());
            let mut last_read = None;
            loop {
                let mut arrived = None;
                if rechecks.is_empty() || failing {
                    tokio::select! {
                        lookup = lookups.recv() => match lookup {
                            Some(lookup) => arrived = Some(lookup),
                            None => return,
                        },
                        () = changed.notified() => {}
                        () = sleep(POLL) => {}
                    }
                }
                if arrived.as_ref().is_some_and(|lookup| lookup.purpose != LookupPurpose::Recheck) {
                    if Instant::now() < next_lookup && lookups.len() < BATCH {
                        sleep_until(next_lookup).await;
                    }
                    next_lookup = Instant::now() + SPACING;
                }
                let mut batch = Vec::new();
                while batch.len() < BATCH
                    && let Some(lookup) = arrived.take().or_else(|| lookups.try_recv().ok())
                {
                    if lookup.purpose == LookupPurpose::Recheck {
                        rechecks.push_back(lookup)
                    } else {
                        batch.push(lookup)
                    }
                }
                batch.extend(rechecks.drain(..rechecks.len().min(BATCH)));
                let (mut updates, was_connected) = (Vec::new(), self.connection.is_some());
                let (began, mut outcome) =
                    (std::time::Instant::now(), self.step(&mut batch, &mut updates).await);
                if outcome.is_err() && was_connected {
                    outcome = self.step(&mut batch, &mut updates).await;
                }
                if let Some(error) = outcome.as_ref().err().filter(|_| !failing) {
                    tracing::error!(
                        "cannot read credentials and policy, so no new session is admitted: {error}"
                    );
                }
                failing = outcome.is_err();
                for lookup in batch {
                    match lookup.purpose {
                        LookupPurpose::Recheck => rechecks.push_back(lookup),
                        _ => updates.push(ControlUpdate::Answer(
                            lookup,
                            Err(AuthCause::StoreDown.because("the database is not reachable")),
                        )),
                    }
                }
                if !updates.is_empty() {
                    deliver(updates);
                }
                // One step behind, since the sessions that a change touches are looked up again in the next.
                if !failing && let Some(read) = last_read.replace(began) {
                    freshness.renew(read);
                }
            }
        };
        tokio::select! {
            () = follow => {}
            () = listen(&store, &changed) => {}
        }
    }

    /// Adds to `updates` what has changed, and then an answer for each lookup, which it takes out of `batch`.
    pub async fn step(
        &mut self,
        batch: &mut Vec<CredentialLookup>,
        updates: &mut Vec<ControlUpdate>,
    ) -> anyhow::Result<()> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => within(CONNECT_TIMEOUT, self.store.connect("coapost feed")).await?,
        };
        if Some(within(PROBE_TIMEOUT, read_version(&mut connection)).await?) != self.version {
            updates.extend(within(LOAD_TIMEOUT, self.catch_up(&mut connection)).await?);
        }
        if !batch.is_empty() {
            let admitting =
                admission::admit(&mut connection, &self.store.vault, &self.tenants, batch, Timestamp::now());
            let answers = within(LOOKUP_TIMEOUT, admitting).await?;
            updates.extend(
                batch.drain(..).zip(answers).map(|(lookup, answer)| ControlUpdate::Answer(lookup, answer)),
            );
        }
        self.connection = Some(connection);
        Ok(())
    }

    /// It changes `self` only after its last query, so that a failure loses no update.
    async fn catch_up(&mut self, connection: &mut PgConnection) -> sqlx::Result<Vec<ControlUpdate>> {
        let mut snapshot = connection.begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY").await?;
        let version = read_version(&mut snapshot).await?;
        let since = self.version.unwrap_or(-1);
        let all: Vec<i64> =
            sqlx::query_scalar("SELECT id FROM tenants ORDER BY id").fetch_all(&mut *snapshot).await?;
        let rows: Vec<Tenant> = sqlx::query_as("SELECT * FROM tenants WHERE changed > $1")
            .bind(since)
            .fetch_all(&mut *snapshot)
            .await?;
        let differing = |field: fn(&Tenant) -> i64| -> Vec<i64> {
            let differs = |row: &&Tenant| {
                self.tenants.get(&row.id()).is_none_or(|known| field(&known.row) != field(row))
            };
            rows.iter().filter(differs).map(|row| row.id().0).collect()
        };
        let (new_policy, new_trust) =
            (differing(|row| row.policy_version), differing(|row| row.trust_changed));
        let query = "SELECT t.id, p.source FROM tenants t JOIN policies p ON p.tenant_id = t.id AND p.version = t.policy_version
            WHERE t.id = ANY ($1)";
        let sources: Vec<(i64, String)> =
            sqlx::query_as(query).bind(new_policy).fetch_all(&mut *snapshot).await?;
        let query = sqlx::query_as(
            "SELECT id, tenant_id, subject_hash, certificate FROM anchors WHERE tenant_id = ANY ($1)",
        );
        let anchor_rows: Vec<(i64, i64, i64, Vec<u8>)> =
            query.bind(&new_trust).fetch_all(&mut *snapshot).await?;
        let query = sqlx::query_as("SELECT tenant_id, id FROM devices WHERE changed > $1")
            .bind(self.version.unwrap_or(version));
        let devices: Vec<(i64, i64)> = query.fetch_all(&mut *snapshot).await?;
        let mut streams = of_tenants(&mut snapshot, rows.iter().map(|row| row.id().0).collect()).await?;
        snapshot.commit().await?;

        let (mut sources, mut anchors) = (HashMap::<_, _>::from_iter(sources), HashMap::<i64, Vec<_>>::new());
        for (id, tenant, subject_hash, der) in anchor_rows {
            anchors.entry(tenant).or_default().push(Arc::new(Anchor::new(
                id,
                TenantId(tenant),
                subject_hash as u32,
                der,
            )));
        }
        let removed = self.tenants.extract_if(|id, _| all.binary_search(&id.0).is_err());
        let mut updates: Vec<ControlUpdate> =
            removed.map(|(id, _)| ControlUpdate::TenantRemoved(id)).collect();
        let anchors_changed = !updates.is_empty() || !new_trust.is_empty();
        for row in rows {
            let (source, anchors) = (sources.remove(&row.id().0), anchors.remove(&row.id().0));
            let streams = streams.remove(&row.id()).unwrap_or_default();
            self.take_tenant(row, (source, streams), anchors.unwrap_or_default(), &mut updates);
        }
        if anchors_changed {
            updates.push(ControlUpdate::Anchors(Arc::new(
                self.tenants.values().flat_map(|known| known.anchors.clone()).collect(),
            )));
        }
        updates.extend(
            devices.into_iter().map(|(tenant, id)| ControlUpdate::Device(TenantId(tenant), DeviceId(id))),
        );
        self.version = Some(version);
        Ok(updates)
    }

    /// `source` and `anchors` were read only if they have changed.
    fn take_tenant(
        &mut self,
        row: Tenant,
        (source, streams): (Option<String>, Arc<Streams>),
        mut anchors: Vec<Arc<Anchor>>,
        updates: &mut Vec<ControlUpdate>,
    ) {
        let (id, earlier) = (row.id(), self.tenants.remove(&row.id()));
        let policy = match source.map(|source| PolicyFile::parse(&source)) {
            Some(Ok(file)) => Arc::new(file.policy),
            Some(Err(error)) => {
                tracing::error!(
                    tenant = row.name,
                    "the stored policy does not compile, so everything is denied: {error}"
                );
                Arc::default()
            }
            None => earlier.as_ref().map(|known| known.policy.clone()).unwrap_or_default(),
        };
        let (name, suspended, limits) = (row.name.as_str().into(), row.suspended, row.limits());
        updates.push(ControlUpdate::Tenant(TenantState {
            id,
            name,
            suspended,
            limits,
            policy: policy.clone(),
            streams,
        }));
        if let Some(earlier) = earlier {
            updates.extend(
                (earlier.row.topics_changed != row.topics_changed).then_some(ControlUpdate::Topics(id)),
            );
            if earlier.row.trust_changed == row.trust_changed {
                anchors = earlier.anchors;
            } else {
                updates.push(ControlUpdate::Trust(id));
            }
        }
        self.tenants.insert(id, Known { row, policy, anchors });
    }
}

async fn read_version(connection: &mut PgConnection) -> sqlx::Result<i64> {
    sqlx::query_scalar("SELECT version FROM control").fetch_one(connection).await
}

async fn within<T>(limit: Duration, work: impl Future<Output = sqlx::Result<T>>) -> anyhow::Result<T> {
    Ok(timeout(limit, work).await.map_err(|_| anyhow!("no answer in time"))??)
}

/// Rings `changed` at each notification, and whenever some may have been missed.
async fn listen(store: &Store, changed: &Notify) {
    loop {
        if let Ok(mut listener) = PgListener::connect_with(&store.pool).await
            && listener.listen(CHANNEL).await.is_ok()
        {
            changed.notify_one();
            while listener.try_recv().await.is_ok() {
                changed.notify_one();
            }
        }
        sleep(POLL).await;
    }
}
