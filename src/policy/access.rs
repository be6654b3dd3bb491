//! One device's rights, and the permits that only they can make.

use std::sync::Arc;

use super::{
    engine::{Policy, Subject},
    pattern::Pattern,
    rule::{Action, Effect, Rule, Sealing, Who},
};
use crate::{
    model::{
        filter::TopicFilter,
        identity::{DeviceId, Principal, TenantId},
        path::TopicPath,
    },
    util::time::Timestamp,
};

/// A device together with the policy that holds for it now. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Access(Arc<(Principal, Arc<Policy>)>);

/// Proof that a check passed. The broker does nothing to a topic without one.
#[derive(Clone, Debug)]
pub struct Permit {
    access: Access,
    action: Action,
    topic: TopicPath,
}

/// Leave to look for topics that match a filter. Each one that is found still needs [`Scope::covers`].
#[derive(Clone, Debug)]
pub struct Scope {
    access: Access,
    action: Action,
    filter: TopicFilter,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the policy does not allow {action} on this topic")]
pub struct Denied {
    pub action: Action,
    pub topic: TopicFilter,
}

impl Access {
    pub fn new(principal: Principal, policy: Arc<Policy>) -> Self {
        Self(Arc::new((principal, policy)))
    }

    /// The operator's own rights in a tenant: everything on `topic` and below it. What `policy` seals stays sealed.
    pub fn of_operator(tenant: TenantId, topic: &TopicPath, policy: &Policy) -> Self {
        let (device, name, roles, valid_until) =
            (DeviceId(0), "operator".into(), [].into(), Timestamp::NEVER);
        let topics = vec![Pattern::subtree(topic)];
        let rule = Rule {
            name: String::new(),
            effect: Effect::Allow,
            who: vec![Who::Any],
            actions: Action::ALL.into(),
            topics,
        };
        let policy = Policy::new(vec![rule], policy.sealed().to_vec());
        Self::new(Principal { tenant, device, name, roles, valid_until, key: None }, Arc::new(policy))
    }

    pub fn principal(&self) -> &Principal {
        &self.0.0
    }

    pub fn is_under(&self, policy: &Arc<Policy>) -> bool {
        Arc::ptr_eq(&self.0.1, policy)
    }

    /// Whether neither the device nor its policy was replaced between the two.
    pub fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub fn allows(&self, action: Action, topic: &TopicPath) -> bool {
        self.0.1.decide(self.subject(), action, topic).is_allowed()
    }

    /// See [`Policy::mentions`].
    pub fn allows_anywhere(&self, action: Action) -> bool {
        self.0.1.mentions(self.subject(), action)
    }

    pub fn permit(&self, action: Action, topic: &TopicPath) -> Result<Permit, Denied> {
        match self.allows(action, topic) {
            true => Ok(Permit { access: self.clone(), action, topic: topic.clone() }),
            false => Err(Denied { action, topic: topic.into() }),
        }
    }

    /// Leave to list `parent`, if the device may discover it or could discover something below it. Each
    /// topic in the listing still needs its own check.
    pub fn permit_listing(&self, parent: &TopicPath) -> Result<Permit, Denied> {
        self.permit(Action::Discover, parent).or_else(|denied| {
            match self.subtrees(Action::Discover, parent).is_empty() {
                true => Err(denied),
                false => Ok(Permit { access: self.clone(), action: Action::Discover, topic: parent.clone() }),
            }
        })
    }

    /// It is refused if the device may do `action` on no topic that `filter` could ever match.
    pub fn scope(&self, action: Action, filter: &TopicFilter) -> Result<Scope, Denied> {
        match self.0.1.allows_some(self.subject(), action, filter) {
            true => Ok(Scope { access: self.clone(), action, filter: filter.clone() }),
            false => Err(Denied { action, topic: filter.clone() }),
        }
    }

    /// See [`Policy::subtrees`].
    pub fn subtrees(&self, action: Action, parent: &TopicPath) -> Vec<TopicPath> {
        self.0.1.subtrees(self.subject(), action, parent)
    }

    fn subject(&self) -> Subject<'_> {
        Subject { name: &self.principal().name, roles: &self.principal().roles }
    }
}

impl Scope {
    pub fn access(&self) -> &Access {
        &self.access
    }

    pub fn action(&self) -> Action {
        self.action
    }

    pub fn filter(&self) -> &TopicFilter {
        &self.filter
    }

    pub fn tenant(&self) -> TenantId {
        self.access.principal().tenant
    }

    pub fn covers(&self, topic: &TopicPath) -> bool {
        self.filter.matches(topic) && self.access.allows(self.action, topic)
    }
}

impl Permit {
    pub fn access(&self) -> &Access {
        &self.access
    }

    pub fn action(&self) -> Action {
        self.action
    }

    pub fn topic(&self) -> &TopicPath {
        &self.topic
    }

    pub fn tenant(&self) -> TenantId {
        self.access.principal().tenant
    }

    pub fn device(&self) -> DeviceId {
        self.access.principal().device
    }

    /// What the policy asks of this topic's payloads, if it is sealed.
    pub fn sealing(&self) -> Option<Sealing> {
        self.access.0.1.sealing(&self.topic)
    }

    /// Whether the same device may also do `action` to the same topic.
    pub fn also(&self, action: Action) -> bool {
        self.access.allows(action, &self.topic)
    }
}
