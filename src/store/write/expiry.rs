//! Removes expired topics, registrations and commands. A topic that can be half created loses only its value when its
//! lifetime runs out.
//!
//! Readers ignore expired rows themselves. Removing them frees their space and ends their subscriptions. The writer
//! calls [`overdue_tenants`] and then [`expire`], which takes one bounded step.

use std::collections::{BTreeSet, HashMap};

use sqlx::{Connection, FromRow, PgConnection, error::BoxDynError};

use super::{directory, removal, usage};
use crate::{
    broker::{Effect, TopicKey, Usage},
    model::{identity::TenantId, path::TopicPath},
    store::{
        cluster::changes::{self, WriterId},
        postgres::{
            columns::{FromText, TextColumn},
            statement::{Rows, Scalar, Statement, statements},
        },
    },
    util::time::Timestamp,
};

/// The most topics that one step handles because their lifetime has run out, and also the most that it handles because
/// their configured expiration date has passed.
const TOPICS_PER_STEP: i64 = 1000;
/// The most commands that one step removes, and the most registrations and bindings together. One registration with
/// all its bindings has to fit.
const QUEUE_ROWS_PER_STEP: i64 = 200;

// The statements that select what is due take the time as `$1`, a limit as `$2` and the locked tenants as `$3`. They
// test the tenant with `array_position`, which no index serves, so that the plan follows the index on the time.
statements! {
    /// Finds the tenants of the `$2` most overdue rows of each kind.
    const SELECT_OVERDUE_TENANTS: Scalar<i64> = "
        (SELECT tenant_id FROM topics WHERE expires <= $1 ORDER BY expires LIMIT $2) UNION
        (SELECT tenant_id FROM topics WHERE (settings ->> 'ends')::int8 <= $1 ORDER BY (settings ->> 'ends')::int8 LIMIT $2) UNION
        (SELECT tenant_id FROM registrations WHERE expires <= $1 ORDER BY expires LIMIT $2) UNION
        (SELECT tenant_id FROM commands WHERE expires <= $1 ORDER BY expires LIMIT $2)";

    /// Locks the topics that are due by their lifetime or by their configured end, and groups their paths by tenant
    /// and by [`TopicAction`]. A topic that is due in both ways can be in two groups.
    const SELECT_DUE_TOPICS: Rows<DueTopicsRow> = "
        WITH due AS (
            SELECT tenant_id, path, CASE
                WHEN extended > $1 OR EXISTS (SELECT FROM topics WHERE tenant_id = t.tenant_id
                    AND path > t.path || '/' AND path < t.path || '0' OFFSET 0) THEN 'postpone'
                WHEN (settings ->> 'staged')::bool THEN 'clear_value' ELSE 'delete' END AS action
            FROM topics t WHERE expires <= $1 AND array_position($3, tenant_id) IS NOT NULL
            ORDER BY expires LIMIT $2 FOR UPDATE),
        ended AS (
            SELECT tenant_id, path, 'delete' FROM topics
            WHERE (settings ->> 'ends')::int8 <= $1 AND array_position($3, tenant_id) IS NOT NULL
            ORDER BY (settings ->> 'ends')::int8 LIMIT $2 FOR UPDATE)
        SELECT tenant_id, action, array_agg(path) AS paths FROM (TABLE due UNION TABLE ended) each GROUP BY 1, 2 ORDER BY 1, 2";

    /// Postpones the expiry of the topics `$2` of tenant `$1` to the time in their column `extended`. A parent in which
    /// that is NULL gets no expiry time, until the removal of a child gives it one.
    const POSTPONE_TOPICS: Statement =
        "UPDATE topics SET expires = extended, extended = NULL WHERE tenant_id = $1 AND path = ANY ($2)";

    /// Clears the values of the topics `$2` of tenant `$1`. The `SELECT` still sees the rows from before the update, so
    /// it returns the size of what was cleared.
    const CLEAR_VALUES: Scalar<i64> = "
        WITH emptied AS (
            UPDATE topics SET tag = NULL, payload = '', value_expires = NULL, lifetime = NULL, expires = NULL, extended = NULL
            WHERE tenant_id = $1 AND path = ANY ($2))
        SELECT coalesce(sum(length(payload)), 0) FROM topics WHERE tenant_id = $1 AND path = ANY ($2)";

    /// Finds the devices whose registrations have expired, by tenant. It takes the oldest, for as long as the running
    /// total of registrations and their bindings stays within `$2`.
    const SELECT_DUE_REGISTRATIONS: Rows<DueRegistrationsRow> = "
        SELECT tenant_id, array_agg(device_id) AS devices FROM (
            SELECT tenant_id, device_id, sum(1 + links) OVER (ROWS UNBOUNDED PRECEDING) AS effort FROM (
                SELECT tenant_id, device_id, (SELECT count(*) FROM bindings WHERE device_id = r.device_id) AS links
                FROM registrations r WHERE expires <= $1 AND array_position($3, tenant_id) IS NOT NULL
                ORDER BY expires LIMIT $2) due) counted
        WHERE effort <= $2 GROUP BY 1";

    /// Deletes the commands that expired first, and returns the size of each.
    const DELETE_DUE_COMMANDS: Rows<DeletedCommandRow> = "
        DELETE FROM commands WHERE ctid = ANY (ARRAY(
            SELECT ctid FROM commands WHERE expires <= $1 AND array_position($3, tenant_id) IS NOT NULL
            ORDER BY expires LIMIT $2))
        RETURNING tenant_id, length(payload)::int8 AS size";
}

#[derive(FromRow)]
struct DueTopicsRow {
    tenant_id: i64,
    action: TextColumn<TopicAction>,
    paths: Vec<String>,
}

#[derive(FromRow)]
struct DueRegistrationsRow {
    tenant_id: i64,
    devices: Vec<i64>,
}

#[derive(FromRow)]
struct DeletedCommandRow {
    tenant_id: i64,
    size: i64,
}

/// What happens to a topic that is due.
enum TopicAction {
    /// A publish has extended its life, or it is a parent that still has children.
    Postpone,
    /// The topic can be half created, so its lifetime is that of its value alone.
    ClearValue,
    Delete,
}

impl FromText for TopicAction {
    fn from_text(label: &str) -> Result<Self, BoxDynError> {
        match label {
            "postpone" => Ok(Self::Postpone),
            "clear_value" => Ok(Self::ClearValue),
            "delete" => Ok(Self::Delete),
            other => Err(format!("unknown action {other:?}").into()),
        }
    }
}

/// Returns tenants that have an expired topic, registration or command.
pub async fn overdue_tenants(
    connection: &mut PgConnection,
    now: Timestamp,
) -> sqlx::Result<BTreeSet<TenantId>> {
    let ids = SELECT_OVERDUE_TENANTS.query().bind(now.0).bind(TOPICS_PER_STEP).fetch_all(connection).await?;
    Ok(ids.into_iter().map(TenantId).collect())
}

/// Removes a bounded number of these tenants' expired rows, in one transaction. Only a node of a cluster has an
/// `author`.
pub async fn expire(
    connection: &mut PgConnection,
    tenants: BTreeSet<TenantId>,
    author: Option<WriterId>,
    now: Timestamp,
) -> sqlx::Result<Vec<Effect>> {
    let mut transaction = connection.begin().await?;
    let ids = tenants.iter().map(|tenant| tenant.0).collect();
    let usage_before = usage::lock(&mut transaction, tenants).await?;

    let mut step = ExpiryStep { tenants: ids, usage: usage_before.clone(), effects: vec![], now };
    step.expire_topics(&mut transaction).await?;
    step.expire_registrations(&mut transaction).await?;
    step.expire_commands(&mut transaction).await?;

    usage::save(&mut transaction, &usage_before, &step.usage).await?;
    if let Some(author) = author {
        changes::record_commit(&mut transaction, author, vec![&mut step.effects], now).await?;
    }
    transaction.commit().await?;
    Ok(step.effects)
}

/// The state of one call of [`expire`].
struct ExpiryStep {
    tenants: Vec<i64>,
    usage: HashMap<TenantId, Usage>,
    effects: Vec<Effect>,
    now: Timestamp,
}

impl ExpiryStep {
    async fn expire_topics(&mut self, connection: &mut PgConnection) -> sqlx::Result<()> {
        let query = SELECT_DUE_TOPICS.query().bind(self.now.0).bind(TOPICS_PER_STEP).bind(&self.tenants);
        for row in query.fetch_all(&mut *connection).await? {
            let tenant = TenantId(row.tenant_id);
            let Some(usage) = self.usage.get_mut(&tenant) else { continue };
            match row.action.get()? {
                TopicAction::Postpone => {
                    POSTPONE_TOPICS.query().bind(tenant.0).bind(&row.paths).execute(&mut *connection).await?;
                }
                TopicAction::ClearValue => {
                    let paths = parse_paths(&row.paths)?;
                    let query = CLEAR_VALUES.query().bind(tenant.0).bind(&row.paths);
                    usage.bytes -= query.fetch_one(&mut *connection).await?;
                    self.effects
                        .extend(paths.into_iter().map(|path| Effect::Removed(TopicKey { tenant, path })));
                }
                TopicAction::Delete => {
                    let paths = parse_paths(&row.paths)?;
                    self.effects.extend(removal::delete(connection, tenant, paths, usage, self.now).await?);
                }
            }
        }
        Ok(())
    }

    async fn expire_registrations(&mut self, connection: &mut PgConnection) -> sqlx::Result<()> {
        let query =
            SELECT_DUE_REGISTRATIONS.query().bind(self.now.0).bind(QUEUE_ROWS_PER_STEP).bind(&self.tenants);
        for row in query.fetch_all(&mut *connection).await? {
            let tenant = TenantId(row.tenant_id);
            let Some(usage) = self.usage.get_mut(&tenant) else { continue };
            self.effects.extend(directory::unregister(connection, tenant, &row.devices, usage).await?);
        }
        Ok(())
    }

    async fn expire_commands(&mut self, connection: &mut PgConnection) -> sqlx::Result<()> {
        let query =
            DELETE_DUE_COMMANDS.query().bind(self.now.0).bind(QUEUE_ROWS_PER_STEP).bind(&self.tenants);
        for row in query.fetch_all(connection).await? {
            self.usage.entry(TenantId(row.tenant_id)).or_default().bytes -= row.size;
        }
        Ok(())
    }
}

fn parse_paths(texts: &[String]) -> sqlx::Result<Vec<TopicPath>> {
    texts.iter().map(|text| TopicPath::from_text(text).map_err(sqlx::Error::Decode)).collect()
}
