//! The transaction in which an operator's change is made, and the connections on which operators read.

use sqlx::{PgConnection, Postgres, Transaction, pool::PoolConnection};

use crate::{
    model::identity::{DeviceId, TenantId},
    pki::KeyPair,
    store::postgres::{
        Store,
        advisory_locks::{IMPORT_LOCK_CLASS, TENANT_LOCK_CLASS},
        statement::{Statement, statements},
    },
    util::time::Timestamp,
};

/// The PostgreSQL notification channel on which a committed change is announced to brokers.
pub const CHANNEL: &str = "coapost";

/// Begins a change. An import can make a table grow far past its statistics, so sequential scans are switched off.
const BEGIN: &str =
    "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL enable_seqscan = off; SET LOCAL jit = off";

statements! {
    /// Takes the advisory lock with the class `$1` and the key `$2` until the transaction ends.
    const LOCK: Statement = "SELECT pg_advisory_xact_lock($1, $2)";

    /// Takes the next version, and writes it to the tenant `$1` and the devices `$4`. `$2` tells whether the tenant's
    /// trust has changed, and `$3` whether its topics have. It also inserts the audit entry, and notifies channel
    /// `$10`. If topics have changed, it stores their list `$11` in a row of `changes`, as the module `topic_changes`
    /// describes.
    ///
    /// The lock on the one row of `control` makes versions become visible in order. Every other change needs that lock
    /// too, so the statement sets `idle_in_transaction_session_timeout`, which ends the connection of a process that
    /// hangs before its commit.
    const ANNOUNCE: Statement = "
        WITH raised AS (UPDATE control SET version = version + 1 RETURNING version),
        tenant AS (
            UPDATE tenants SET changed = version, trust_changed = CASE WHEN $2 THEN version ELSE trust_changed END,
                topics_changed = CASE WHEN $3 THEN version ELSE topics_changed END
            FROM raised WHERE id = $1),
        listed AS (
            INSERT INTO changes (tenant_id, stamp, time, author, entries)
            SELECT id, -version, $5, topics_changed, $11 FROM tenants, raised WHERE id = $1 AND $3),
        device AS (UPDATE devices SET changed = version FROM raised WHERE id = ANY ($4)),
        entry AS (INSERT INTO audit (time, tenant, actor, action, detail) SELECT $5, $6, $7, $8, $9 FROM raised)
        SELECT pg_notify($10, ''), set_config('idle_in_transaction_session_timeout', '10s', true)";
}

/// A connection to the database, in a transaction or not. The functions that only read take one.
pub type Connection = PgConnection;

/// One change by an operator to one tenant. It is recorded in the audit trail and announced to brokers.
///
/// Only one exists at a time for a tenant, so nothing may wait for a user while it is open. Changes to different
/// tenants wait for each other only during the last round trip of [`Self::commit`]. If it is dropped without that
/// call, nothing changes.
pub struct ControlTransaction<'a> {
    pub(in crate::store) store: &'a Store,
    transaction: Transaction<'static, Postgres>,
    changed: ChangedRows,
    /// The operator's name, for the audit trail.
    pub actor: &'a str,
    /// The time at which the transaction got its lock. The rows that it writes are dated with it.
    pub now: Timestamp,
}

/// Something that running brokers have to read again after a change.
#[derive(Clone, Copy)]
pub(in crate::store) enum Changed<'a> {
    /// The tenant's settings, its policy or its streams.
    Tenant(TenantId),
    /// The tenant's trust anchors or revocation lists, against which all its sessions are checked again.
    Trust(TenantId),
    /// Some of the tenant's topics, with the lines that list them in the table `changes`.
    Topics(TenantId, &'a str),
    /// A device, whose sessions are checked again.
    Device(DeviceId),
}

/// The rows that get the change's version at the commit, so that brokers load only what is new.
#[derive(Default)]
struct ChangedRows {
    tenant: Option<TenantId>,
    has_new_trust: bool,
    has_new_topics: bool,
    topic_entries: String,
    devices: Vec<i64>,
}

impl<'a> ControlTransaction<'a> {
    /// Begins a change to the tenant with this name, which need not exist. It waits until no other change to that
    /// tenant is under way, apart from imports of devices.
    pub async fn begin(store: &'a Store, actor: &'a str, tenant: &str) -> anyhow::Result<Self> {
        Self::begin_with_lock(store, actor, TENANT_LOCK_CLASS, lock_key(tenant)).await
    }

    /// Begins a change that only adds devices and their credentials. It waits only for the tenant's other imports, and
    /// the tenant's other changes go on beside it.
    pub async fn begin_import(store: &'a Store, actor: &'a str, tenant: TenantId) -> anyhow::Result<Self> {
        Self::begin_with_lock(store, actor, IMPORT_LOCK_CLASS, tenant.0 as i32).await
    }

    /// Begins the removal of a tenant, which cannot take place during an import. It waits for that before it takes the
    /// tenant's lock, so that no revocation has to wait too.
    pub async fn begin_removal(
        store: &'a Store,
        actor: &'a str,
        id: TenantId,
        name: &str,
    ) -> anyhow::Result<Self> {
        let mut this = Self::begin_import(store, actor, id).await?;
        LOCK.query().bind(TENANT_LOCK_CLASS).bind(lock_key(name)).execute(this.connection()).await?;
        Ok(Self { now: Timestamp::now(), ..this })
    }

    async fn begin_with_lock(store: &'a Store, actor: &'a str, class: i32, key: i32) -> anyhow::Result<Self> {
        let mut transaction = store.pool.begin_with(BEGIN).await?;
        LOCK.query().bind(class).bind(key).execute(&mut *transaction).await?;
        Ok(Self { store, transaction, changed: ChangedRows::default(), actor, now: Timestamp::now() })
    }

    /// The transaction's connection, for reads that have to see its writes or hold until its commit.
    pub fn connection(&mut self) -> &mut Connection {
        &mut self.transaction
    }

    /// The CA that signs the broker's own certificate.
    pub fn broker_ca(&self) -> &KeyPair {
        self.store.authority()
    }

    /// Makes running brokers read something again after the commit.
    pub(in crate::store) fn mark(&mut self, changed: Changed<'_>) {
        match changed {
            Changed::Tenant(tenant) => self.changed.tenant = Some(tenant),
            Changed::Trust(tenant) => {
                self.changed.tenant = Some(tenant);
                self.changed.has_new_trust = true;
            }
            Changed::Topics(tenant, entries) => {
                self.changed.tenant = Some(tenant);
                self.changed.has_new_topics = true;
                self.changed.topic_entries += entries;
            }
            Changed::Device(device) => self.changed.devices.push(device.0),
        }
    }

    /// Commits the change together with its entry in the audit trail.
    pub async fn commit(mut self, tenant: &str, action: &str, detail: &str) -> anyhow::Result<()> {
        ANNOUNCE
            .query()
            .bind(self.changed.tenant.map(|tenant| tenant.0))
            .bind(self.changed.has_new_trust)
            .bind(self.changed.has_new_topics)
            .bind(&self.changed.devices)
            .bind(Timestamp::now().0)
            .bind(tenant)
            .bind(self.actor)
            .bind(action)
            .bind(detail)
            .bind(CHANNEL)
            .bind(&self.changed.topic_entries)
            .execute(&mut *self.transaction)
            .await?;
        Ok(self.transaction.commit().await?)
    }
}

/// If two tenants' names hash to the same key, the only harm is that their changes wait for each other.
fn lock_key(tenant: &str) -> i32 {
    let [a, b, c, d, ..] = openssl::sha::sha256(tenant.as_bytes());
    i32::from_be_bytes([a, b, c, d])
}

/// A connection that is borrowed from the store's pool, and goes back when it is dropped.
pub type PooledConnection = PoolConnection<Postgres>;

/// Borrows a connection for reads outside a change.
pub async fn connect(store: &Store) -> anyhow::Result<PooledConnection> {
    Ok(store.pool.acquire().await?)
}
