//! Adding, listing, showing and removing topics as an operator, directly in the database and not as a device.
//!
//! An operator's writes follow the same rules, quotas and sealing as a device's. Only the policy's allow and deny
//! rules do not apply.

use std::{
    num::{NonZeroU32, NonZeroU64},
    ops::RangeInclusive,
    time::Duration,
};

use bytes::Bytes;
use data_encoding::BASE64;
use serde::Serialize;

use super::{
    error::{AdminError, Result},
    lookup,
    operator::Operator,
    outcome::{Committed, Plan},
    validate,
};
use crate::{
    api,
    broker::{BrokerError, Change, Condition, Publication, RemovalScope, Streams, Topic, Write},
    coap::link,
    model::{format::PARENT_FORMAT, path::TopicPath},
    policy::{Access, Policy, PolicyFile},
    store::control::{self, tenants::Tenant, transaction::ControlTransaction},
    util::time::Timestamp,
};

/// How many topics one call of [`list`] may ask for.
pub const LIST_LIMITS: RangeInclusive<u32> = 1..=10_000_000;

/// A request to create a topic.
pub struct TopicRequest {
    pub path: TopicPath,
    /// The content format. Format 40 (`application/link-format`) makes the topic a parent.
    pub format: u16,
    /// Link attributes (RFC 6690), each written as `name=value`.
    pub attributes: Vec<String>,
    /// How long the topic lives without a publish. It is rounded up to whole seconds.
    pub max_age: Option<Duration>,
    pub value: Option<Bytes>,
}

/// A [`TopicRequest`] that has passed the checks which need no database.
pub struct NewTopic {
    pub(super) path: TopicPath,
    pub(super) format: u16,
    pub(super) attributes: Box<str>,
    pub(super) max_age: Option<u32>,
    pub(super) value: Option<Bytes>,
}

impl TopicRequest {
    pub fn check(self) -> Result<NewTopic> {
        validate::not_root(&self.path)?;
        validate::duration("max_age", self.max_age.unwrap_or_default())?;
        // The attributes are checked as the link that a device would send to create the topic.
        let mut text = format!("<>;ct={}", self.format);
        for attribute in &self.attributes {
            text += &format!(";{attribute}");
        }
        if text.len() > api::MAX_LINK_BYTES {
            return Err(AdminError::invalid(format!(
                "the attributes are longer than {} bytes",
                api::MAX_LINK_BYTES
            )));
        }
        let links = link::parse(text.as_bytes()).map_err(|error| AdminError::Invalid(error.into()))?;
        let [link] = &links[..] else {
            return Err(AdminError::invalid("put quotes around a value with a comma"));
        };
        let api::TopicDescription { format, attributes } =
            api::TopicDescription::from_link(link).map_err(AdminError::invalid)?;
        let max_age = self.max_age.map(|duration| duration.as_secs_f64().ceil() as u32);
        Ok(NewTopic { path: self.path, format, attributes, max_age, value: self.value })
    }
}

#[derive(Serialize)]
pub struct AddedTopic {
    /// The content format.
    pub ct: u16,
    pub tenant: String,
    pub topic: TopicPath,
}

/// Creates a topic, and the parents that it lacks.
pub async fn add(operator: &Operator<'_>, tenant: &str, topic: NewTopic) -> Result<Committed<AddedTopic>> {
    let detail = format!("{} with content format {}", topic.path, topic.format);
    let result = AddedTopic { ct: topic.format, tenant: tenant.into(), topic: topic.path.clone() };
    let mut transaction = operator.begin(tenant).await?;
    let tenant = lookup::tenant(transaction.connection(), tenant).await?;
    create(&mut transaction, &tenant, topic).await?;
    transaction.commit(&tenant.name, "topic add", &detail).await?;
    Ok(Committed { result, detail })
}

/// Does the work of [`add`] in the caller's transaction.
pub(super) async fn create(
    transaction: &mut ControlTransaction<'_>,
    tenant: &Tenant,
    topic: NewTopic,
) -> Result<()> {
    let NewTopic { path, format, attributes, max_age, value } = topic;
    let source = lookup::policy_source(transaction.connection(), tenant, tenant.policy_version).await?;
    let policy = PolicyFile::parse(&source).map_err(AdminError::internal)?.policy;
    let mut writer = TopicWriter { transaction, tenant, policy };
    let if_absent = Condition { absent: true, ..Condition::default() };

    for parent in path.ancestors() {
        let change = Change::Create { format: PARENT_FORMAT, attributes: Box::default(), max_age: None };
        match writer.write(&parent, change, if_absent.clone()).await? {
            // The precondition fails for a parent that exists already.
            Ok(()) | Err(BrokerError::Precondition) => {}
            Err(BrokerError::ExistsWithOtherFormat(_)) => {
                return Err(AdminError::conflict(format!("topic {parent} is no parent")));
            }
            Err(error) => return Err(refused(error)),
        }
    }

    match writer.write(&path, Change::Create { format, attributes, max_age }, if_absent).await? {
        Ok(()) => {}
        Err(BrokerError::Precondition | BrokerError::ExistsWithOtherFormat(_)) => {
            return Err(AdminError::conflict(format!("topic {path} already exists")));
        }
        Err(error) => return Err(refused(error)),
    }

    let Some(payload) = value else { return Ok(()) };
    let limit = tenant.limits().payload();
    if payload.len() > limit {
        return Err(AdminError::refused(format!(
            "the value is larger than the tenant's limit of {limit} bytes"
        )));
    }
    writer
        .write(&path, Change::Publish(Publication::plain(payload)), Condition::default())
        .await?
        .map_err(refused)
}

/// The topic that [`remove`] removes.
pub struct TopicRemoval {
    topic: RemovedTopic,
    detail: String,
}

#[derive(Serialize)]
pub struct RemovedTopic {
    pub tenant: String,
    pub topic: TopicPath,
}

pub async fn plan_removal(
    operator: &Operator<'_>,
    tenant: &str,
    path: TopicPath,
) -> Result<Plan<TopicRemoval>> {
    validate::not_root(&path)?;
    let mut connection = operator.connect().await?;
    let tenant = lookup::tenant(&mut connection, tenant).await?;
    let is_parent = lookup::topic(&mut connection, &tenant, &path).await?.is_parent();
    let detail = if is_parent { format!("{path} and all below it") } else { path.to_string() };
    let topic = RemovedTopic { tenant: tenant.name, topic: path };
    Ok(Plan { description: format!("remove topic {detail}"), target: TopicRemoval { topic, detail } })
}

/// Removes a topic and all below it. Running brokers tell the subscribers.
pub async fn remove(operator: &Operator<'_>, plan: Plan<TopicRemoval>) -> Result<Committed<RemovedTopic>> {
    let TopicRemoval { topic: result, detail } = plan.target;
    let mut transaction = operator.begin(&result.tenant).await?;
    let tenant = lookup::tenant(transaction.connection(), &result.tenant).await?;
    // Sealing does not matter to a removal, so the tenant's policy is not needed.
    let mut writer =
        TopicWriter { transaction: &mut transaction, tenant: &tenant, policy: Policy::default() };
    writer
        .write(&result.topic, Change::Remove(RemovalScope::Tree), Condition::default())
        .await?
        .map_err(refused)?;
    transaction.commit(&tenant.name, "topic remove", &detail).await?;
    Ok(Committed { result, detail })
}

/// Writes to one tenant's topics in the operator's name.
struct TopicWriter<'a, 'store> {
    transaction: &'a mut ControlTransaction<'store>,
    tenant: &'a Tenant,
    /// The policy is consulted only for which topics are sealed.
    policy: Policy,
}

impl TopicWriter<'_, '_> {
    /// Applies one change to a topic. The inner error is the one that a device would get for the same write.
    async fn write(
        &mut self,
        path: &TopicPath,
        mut change: Change,
        condition: Condition,
    ) -> Result<std::result::Result<(), BrokerError>> {
        let access = Access::of_operator(self.tenant.id(), path, &self.policy);
        let permit = access.permit(change.action(), path).map_err(AdminError::internal)?;
        if let Err(error) = change.check_sealing(&permit) {
            return Ok(Err(error));
        }
        let write =
            Write { permit, change, condition, limits: self.tenant.limits(), streams: Streams::none() };
        Ok(control::topics::apply(self.transaction, &write).await?.map(drop))
    }
}

fn refused(error: BrokerError) -> AdminError {
    AdminError::Refused(error.into())
}

/// Which topics [`list`] returns.
pub struct ListRequest {
    /// Only the topics below this one. The root stands for all.
    pub parent: TopicPath,
    /// Only the topics that sort after this one. The root stands for the first page.
    pub after: TopicPath,
    pub limit: u32,
}

pub struct TopicPage {
    pub topics: Vec<TopicSummary>,
    /// The `after` for the next page, if there are more topics.
    pub next_after: Option<TopicPath>,
}

#[derive(Serialize)]
pub struct TopicSummary {
    /// The link attributes other than `ct`.
    pub attributes: String,
    /// The size of the current value, if there is one.
    pub bytes: Option<i64>,
    /// The content format.
    pub ct: u16,
    pub expires: Option<String>,
    /// How many seconds the topic lives after a publish.
    pub lifetime: Option<NonZeroU32>,
    pub topic: TopicPath,
    /// How many values it has had.
    pub version: i64,
}

impl TopicSummary {
    fn new(path: TopicPath, topic: &Topic, bytes: Option<i64>) -> Self {
        Self {
            attributes: topic.attributes.trim_start_matches(';').into(),
            bytes,
            ct: topic.format,
            expires: topic.end().map(|end| end.to_string()),
            lifetime: topic.lifetime,
            topic: path,
            version: topic.version,
        }
    }
}

/// Lists one page of a tenant's topics, in the order of their paths.
pub async fn list(operator: &Operator<'_>, tenant: &str, request: ListRequest) -> Result<TopicPage> {
    let ListRequest { parent, after, limit } = request;
    validate::in_range("limit", limit, LIST_LIMITS)?;
    let mut connection = operator.connect().await?;
    let tenant = lookup::tenant(&mut connection, tenant).await?;
    // One topic more than the limit shows whether there is another page.
    let mut listed = control::topics::list(&mut connection, &tenant, &parent, &after, limit + 1).await?;
    if listed.is_empty() && !parent.is_root() {
        // A misspelt parent is to be an error, and not an empty list.
        lookup::topic(&mut connection, &tenant, &parent).await?;
    }
    let has_more = listed.len() > limit as usize;
    listed.truncate(limit as usize);
    let next_after = listed.last().filter(|_| has_more).map(|last| last.path.clone());
    let topics = listed.into_iter().map(|row| TopicSummary::new(row.path, &row.topic, row.size)).collect();
    Ok(TopicPage { topics, next_after })
}

/// A topic with its settings and its current value.
#[derive(Serialize)]
pub struct TopicDetails {
    #[serde(flatten)]
    pub summary: TopicSummary,
    /// The settings are `None` unless the topic was configured through the CBOR API.
    pub settings: Option<SettingsView>,
    /// The value in base64.
    pub payload: Option<String>,
    /// The value as text, if it is UTF-8.
    pub text: Option<String>,
    #[serde(skip)]
    pub value: Option<Bytes>,
}

#[derive(Serialize)]
pub struct SettingsView {
    /// `half created` while the topic has no value, and `fully created` while it has one. This is `None` unless the
    /// topic was created from a configuration, since other topics do not have those states.
    pub state: Option<&'static str>,
    pub resource_type: String,
    pub topic_type: Option<String>,
    pub expiration_date: Option<String>,
    pub max_subscribers: Option<u64>,
    /// The most seconds between confirmable notifications.
    pub observer_check: Option<NonZeroU64>,
}

pub async fn show(operator: &Operator<'_>, tenant: &str, path: TopicPath) -> Result<TopicDetails> {
    validate::not_root(&path)?;
    let mut connection = operator.connect().await?;
    let tenant = lookup::tenant(&mut connection, tenant).await?;
    let topic = lookup::topic(&mut connection, &tenant, &path).await?;
    let now = Timestamp::now();
    let value = topic.current(now).map(|(value, _)| value.payload.clone());
    let state = if topic.is_half_created(now) { "half created" } else { "fully created" };
    let settings = topic.settings.as_ref().map(|settings| SettingsView {
        state: settings.can_be_half_created.then_some(state),
        resource_type: settings.resource_type().into(),
        topic_type: settings.topic_type.as_deref().map(Into::into),
        expiration_date: settings.ends.map(|end| end.to_string()),
        max_subscribers: settings.max_subscribers,
        observer_check: settings.observer_check,
    });
    Ok(TopicDetails {
        summary: TopicSummary::new(path, &topic, value.as_ref().map(|bytes| bytes.len() as i64)),
        settings,
        payload: value.as_ref().map(|bytes| BASE64.encode(bytes)),
        text: value.as_ref().and_then(|bytes| str::from_utf8(bytes).ok()).map(Into::into),
        value,
    })
}
