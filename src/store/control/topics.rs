//! Topics as an operator sees and changes them.

use std::sync::Arc;

use super::{tenants::Tenant, transaction::ControlTransaction, verdict::no};
use crate::{
    broker::{
        BrokerError, Change, Condition, Publication, RemovalScope, Streams, Topic, TopicKey, Write,
        WriteOutcome,
    },
    model::{format::PARENT_FORMAT, path::TopicPath},
    policy::{Access, Policy, PolicyFile},
    store::{
        cluster::changes::{self, Author},
        postgres::database::Store,
        write::{
            slow_path::apply,
            topics::{self, path_of, topic_of},
        },
    },
    util::time::Timestamp,
};
use bytes::Bytes;
use sqlx::Row;

impl Store {
    pub async fn topic(&self, tenant: &Tenant, path: &TopicPath) -> anyhow::Result<Option<Topic>> {
        let keys = [TopicKey { tenant: tenant.id(), path: path.clone() }];
        let found = topics::load(&mut *self.pool.acquire().await?, &keys, true).await?.pop();
        Ok(found
            .and_then(|(reading, _)| reading.found)
            .map(Arc::unwrap_or_clone)
            .filter(|topic| !topic.has_expired(Timestamp::now())))
    }

    /// Up to `limit` of the topics below `parent` that sort after `after`, each with the size of its value.
    pub async fn topics(
        &self,
        tenant: &Tenant,
        parent: &TopicPath,
        after: &TopicPath,
        limit: u32,
    ) -> anyhow::Result<Vec<(TopicPath, Topic, Option<i64>)>> {
        let query = "
            SELECT format, attributes, lifetime, greatest(expires, extended), version, settings::text, path,
                   CASE WHEN tag IS NOT NULL AND coalesce(value_expires > $4, true) THEN length(payload)::int8 END
            FROM topics WHERE tenant_id = $1 AND path > $2 AND path < $3
                AND (format = $5 OR coalesce(greatest(expires, extended) > $4, true) OR (settings ->> 'staged')::bool)
                AND coalesce((settings ->> 'ends')::int8 > $4, true)
            ORDER BY path LIMIT $6";
        let (low, high) = parent.bounds_below();
        let query = sqlx::query(query).bind(tenant.id().0).bind(low.as_str().max(after.as_str())).bind(high);
        let query = query.bind(Timestamp::now().0).bind(i32::from(PARENT_FORMAT)).bind(i64::from(limit));
        let rows = query.fetch_all(&self.pool).await?;
        rows.iter().map(|row| Ok((path_of(row.try_get(6)?)?, topic_of(row)?, row.try_get(7)?))).collect()
    }
}

pub struct NewTopic {
    pub format: u16,
    pub attributes: Box<str>,
    pub max_age: Option<u32>,
    pub value: Option<Bytes>,
}

/// These follow the same rules, quotas and seals as a device's requests.
impl ControlTransaction<'_> {
    /// With the parents that it lacks.
    pub async fn add_topic(
        &mut self,
        tenant: &Tenant,
        topic: &TopicPath,
        new: NewTopic,
    ) -> anyhow::Result<()> {
        let (NewTopic { format, attributes, max_age, value }, absent) =
            (new, Condition { absent: true, ..Condition::default() });
        let policy = PolicyFile::parse(&self.policy(tenant, tenant.policy_version).await?)?.policy;
        for parent in topic.ancestors() {
            let create = Change::Create { format: PARENT_FORMAT, attributes: Box::default(), max_age: None };
            match self.change_topic(tenant, &policy, &parent, create, absent.clone()).await? {
                Ok(_) | Err(BrokerError::Precondition) => {}
                Err(BrokerError::FormatTaken(_)) => return Err(no(format!("topic {parent} is no parent"))),
                Err(fault) => return Err(no(fault.to_string())),
            }
        }
        match self
            .change_topic(tenant, &policy, topic, Change::Create { format, attributes, max_age }, absent)
            .await?
        {
            Err(BrokerError::Precondition | BrokerError::FormatTaken(_)) => {
                return Err(no(format!("topic {topic} already exists")));
            }
            outcome => outcome.map_err(|fault| no(fault.to_string()))?,
        };
        let (Some(payload), limit) = (value, tenant.limits().payload()) else { return Ok(()) };
        if payload.len() > limit {
            return Err(no(format!("the value is larger than the tenant's limit of {limit} bytes")));
        }
        let first = Change::Publish(Publication::plain(payload));
        self.change_topic(tenant, &policy, topic, first, Condition::default())
            .await?
            .map(drop)
            .map_err(|fault| no(fault.to_string()))
    }

    pub async fn remove_topic(&mut self, tenant: &Tenant, topic: &TopicPath) -> anyhow::Result<()> {
        let removed = self
            .change_topic(
                tenant,
                &Policy::default(),
                topic,
                Change::Remove(RemovalScope::Tree),
                Condition::default(),
            )
            .await?;
        removed.map(drop).map_err(|fault| no(fault.to_string()))
    }

    async fn change_topic(
        &mut self,
        tenant: &Tenant,
        policy: &Policy,
        topic: &TopicPath,
        mut change: Change,
        condition: Condition,
    ) -> anyhow::Result<Result<WriteOutcome, BrokerError>> {
        let permit = Access::of_operator(tenant.id(), topic, policy).permit(change.action(), topic)?;
        if let Err(fault) = change.screen(&permit) {
            return Ok(Err(fault));
        }
        let (write, now) = (
            Write { permit, change, condition, limits: tenant.limits(), streams: Streams::none() },
            self.now,
        );
        let mut written = apply(self.connection(), &[&write], now).await?.written.pop();
        let effects = written.iter_mut().flat_map(|written| &mut written.effects).collect();
        changes::record(self.connection(), Author::fresh(), effects, now).await?;
        let query = sqlx::query("UPDATE tenants SET changed = $2, topics_changed = $2 WHERE id = $1");
        query.bind(tenant.id().0).bind(self.version).execute(self.connection()).await?;
        Ok(written
            .map_or(Err(BrokerError::StoreDown), |written| written.outcome.map_err(|error| error.cause)))
    }
}
