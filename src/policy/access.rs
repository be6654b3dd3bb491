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
pub struct Access(Arc<AccessInner>);

#[derive(Debug)]
struct AccessInner {
    principal: Principal,
    policy: Arc<Policy>,
}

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
        Self(Arc::new(AccessInner { principal, policy }))
    }

    /// The operator's own rights in a tenant: everything on `topic` and below it. What `policy` seals stays sealed.
    pub fn of_operator(tenant: TenantId, topic: &TopicPath, policy: &Policy) -> Self {
        let principal = Principal {
            tenant,
            device: DeviceId(0),
            name: "operator".into(),
            roles: [].into(),
            valid_until: Timestamp::NEVER,
            key: None,
        };
        let topics = vec![Pattern::subtree(topic)];
        let rule = Rule {
            name: String::new(),
            effect: Effect::Allow,
            who: vec![Who::Any],
            actions: Action::ALL.into(),
            topics,
        };
        let policy = Policy::new(vec![rule], policy.sealed().to_vec());
        Self::new(principal, Arc::new(policy))
    }

    pub fn principal(&self) -> &Principal {
        &self.0.principal
    }

    pub fn is_under(&self, policy: &Arc<Policy>) -> bool {
        Arc::ptr_eq(&self.0.policy, policy)
    }

    /// Whether neither the device nor its policy was replaced between the two.
    pub fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub fn allows(&self, action: Action, topic: &TopicPath) -> bool {
        self.0.policy.decide(self.subject(), action, topic).is_allowed()
    }

    /// See [`Policy::allows_anywhere`].
    pub fn allows_anywhere(&self, action: Action) -> bool {
        self.0.policy.allows_anywhere(self.subject(), action)
    }

    pub fn permit(&self, action: Action, topic: &TopicPath) -> Result<Permit, Denied> {
        if !self.allows(action, topic) {
            return Err(Denied { action, topic: topic.into() });
        }
        Ok(Permit { access: self.clone(), action, topic: topic.clone() })
    }

    /// Leave to list `parent`, if the device may discover it or could discover something below it. Each
    /// topic in the listing still needs its own check.
    pub fn permit_listing(&self, parent: &TopicPath) -> Result<Permit, Denied> {
        let action = Action::Discover;
        if !self.allows(action, parent) && self.subtrees(action, parent).is_empty() {
            return Err(Denied { action, topic: parent.into() });
        }
        Ok(Permit { access: self.clone(), action, topic: parent.clone() })
    }

    /// It is refused if the device may do `action` on no topic that `filter` could ever match.
    pub fn scope(&self, action: Action, filter: &TopicFilter) -> Result<Scope, Denied> {
        if !self.0.policy.allows_some(self.subject(), action, filter) {
            return Err(Denied { action, topic: filter.clone() });
        }
        Ok(Scope { access: self.clone(), action, filter: filter.clone() })
    }

    /// See [`Policy::subtrees`].
    pub fn subtrees(&self, action: Action, parent: &TopicPath) -> Vec<TopicPath> {
        self.0.policy.subtrees(self.subject(), action, parent)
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
        self.access.0.policy.sealing(&self.topic)
    }

    /// Whether the same device may also do `action` to the same topic.
    pub fn also(&self, action: Action) -> bool {
        self.access.allows(action, &self.topic)
    }
}
