//! Reads and compiles tenants' policies, away from the runtime's threads.
//!
//! Small and large policies wait in separate queues, and one of each is compiled at a time. So a large policy delays
//! no small one.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use hashlink::LinkedHashMap;
use sqlx::{FromRow, PgConnection};
use tokio::task::spawn_blocking;

use crate::{
    model::identity::TenantId,
    policy::{Policy, PolicyFile},
    store::{
        control::tenants::Tenant,
        postgres::{
            Store,
            failure::with_timeout,
            statement::{Rows, Scalar, statements},
        },
    },
};

/// A policy up to this size is *small*, and its text is read together with the other changes.
const MAX_SMALL_BYTES: i32 = 32 << 10;
const READ_TIMEOUT: Duration = Duration::from_secs(120);

statements! {
    /// Reads the policies of the tenants `$1` in the versions `$2`. A text of more than `$3` bytes is left out.
    const SELECT_SMALL_SOURCES: Rows<SourceRow> = "
        SELECT t.id, p.source FROM unnest($1::int8[], $2::int8[]) t(id, version), LATERAL (
            SELECT CASE WHEN octet_length(source) <= $3::int4 THEN source END AS source FROM policies
            WHERE tenant_id = t.id AND version = t.version OFFSET 0) p";

    const SELECT_SOURCE: Scalar<String> = "SELECT source FROM policies WHERE tenant_id = $1 AND version = $2";
}

#[derive(FromRow)]
struct SourceRow {
    /// The id of the tenant.
    id: i64,
    source: Option<String>,
}

/// A version of a tenant's policy that is not compiled yet.
pub struct PolicySource {
    pub tenant: TenantId,
    pub tenant_name: String,
    pub version: i64,
    pub text: PolicyText,
}

pub enum PolicyText {
    /// The tenant has no policy.
    Missing,
    Small(String),
    /// The text is read when its turn to be compiled has come.
    Large,
}

/// Selects one of the two queues.
#[derive(Clone, Copy)]
pub enum PolicySize {
    Small,
    Large,
}

/// The policies that wait to be compiled. Each tenant has at most one waiting, which is its newest, and one under way.
#[derive(Default)]
pub struct CompileQueue {
    small: LinkedHashMap<TenantId, PolicySource>,
    large: LinkedHashMap<TenantId, PolicySource>,
    under_way: HashSet<TenantId>,
}

impl CompileQueue {
    pub fn push(&mut self, source: PolicySource) {
        self.cancel(source.tenant);
        let queue = if matches!(source.text, PolicyText::Large) { &mut self.large } else { &mut self.small };
        queue.insert(source.tenant, source);
    }

    /// Drops the tenant's policy that waits, if there is one.
    pub fn cancel(&mut self, tenant: TenantId) {
        self.small.remove(&tenant);
        self.large.remove(&tenant);
    }

    /// Takes the next policy of that size. It is under way until [`Self::finish`].
    pub fn start(&mut self, size: PolicySize) -> Option<PolicySource> {
        let queue = match size {
            PolicySize::Small => &mut self.small,
            PolicySize::Large => &mut self.large,
        };
        let tenant = *queue.keys().find(|tenant| !self.under_way.contains(tenant))?;
        self.under_way.insert(tenant);
        queue.remove(&tenant)
    }

    pub fn finish(&mut self, tenant: TenantId) {
        self.under_way.remove(&tenant);
    }

    /// Whether a policy of the tenant waits or is under way.
    pub fn contains(&self, tenant: TenantId) -> bool {
        self.under_way.contains(&tenant)
            || self.small.contains_key(&tenant)
            || self.large.contains_key(&tenant)
    }
}

/// Returns the source of the current policy of each of `tenants`.
pub async fn read_sources(
    snapshot: &mut PgConnection,
    tenants: &[&Tenant],
) -> sqlx::Result<HashMap<TenantId, PolicySource>> {
    let mut sources = HashMap::new();
    if tenants.is_empty() {
        return Ok(sources);
    }
    let ids: Vec<i64> = tenants.iter().map(|tenant| tenant.id().0).collect();
    let versions: Vec<i64> = tenants.iter().map(|tenant| tenant.policy_version).collect();
    let rows = SELECT_SMALL_SOURCES
        .query()
        .bind(ids)
        .bind(versions)
        .bind(MAX_SMALL_BYTES)
        .fetch_all(snapshot)
        .await?;
    let mut texts: HashMap<i64, PolicyText> = rows
        .into_iter()
        .map(|row| (row.id, row.source.map_or(PolicyText::Large, PolicyText::Small)))
        .collect();
    for tenant in tenants {
        let source = PolicySource {
            tenant: tenant.id(),
            tenant_name: tenant.name.clone(),
            version: tenant.policy_version,
            text: texts.remove(&tenant.id().0).unwrap_or(PolicyText::Missing),
        };
        sources.insert(tenant.id(), source);
    }
    Ok(sources)
}

/// Returns the policy's text, or `None` if the tenant has no policy.
pub async fn read_text(store: &Store, source: &PolicySource) -> sqlx::Result<Option<String>> {
    match &source.text {
        PolicyText::Missing => Ok(None),
        PolicyText::Small(text) => Ok(Some(text.clone())),
        PolicyText::Large => {
            let query = SELECT_SOURCE.query().bind(source.tenant.0).bind(source.version);
            with_timeout(READ_TIMEOUT, query.fetch_optional(&store.pool)).await
        }
    }
}

/// Compiles the text of `source`. A policy that is missing or does not compile becomes the empty one, which denies
/// everything.
pub async fn compile(source: &PolicySource, text: Option<String>) -> Arc<Policy> {
    let Some(text) = text else { return Arc::default() };
    let parse = move || PolicyFile::parse(&text).map(|file| file.policy).map_err(|error| error.to_string());
    match spawn_blocking(parse).await.unwrap_or_else(|error| Err(error.to_string())) {
        Ok(policy) => Arc::new(policy),
        Err(error) => {
            tracing::error!(
                tenant = source.tenant_name,
                "the stored policy does not compile, so everything is denied: {error}"
            );
            Arc::default()
        }
    }
}
