//! One device's rights, and the proofs that a check has passed.
//!
//! The fields of [`Permit`] and [`Scope`] are private to this file, so only a check through [`Access`] can make
//! one.

use std::sync::Arc;

use super::{
    engine::{MergedRoles, Policy, Rights, Subject, overlap::Overlap},
    pattern::Pattern,
    rule::{Action, Rule, RuleEffect, Sealing, Who},
};
use crate::{
    model::{
        filter::TopicFilter,
        identity::{DeviceId, Principal, TenantId},
        path::TopicPath,
    },
    util::time::Timestamp,
};

/// The steps after which the search for a [`Scope`] gives up.
pub(super) const MAX_STEPS: usize = 100_000;
/// The same for [`Access::renew_subscription`], which one change of the policy can call 128 times for a session.
const MAX_STEPS_OF_RENEWAL: usize = 5000;
/// [`Access::permits_scopes`] begins no further search once its searches have taken this many steps. That is as much as
/// ten searches that each reach their own limit.
const MAX_STEPS_OF_SCOPES: usize = 1_000_000;

/// A device together with its tenant's policy. It is cheap to clone and never changes: when the device or the
/// policy changes, the session is given a new one.
#[derive(Clone, Debug)]
pub struct Access(Arc<AccessInner>);

#[derive(Debug)]
struct AccessInner {
    principal: Principal,
    policy: Arc<Policy>,
    merged_roles: MergedRoles,
}

/// Proof that a device may do one action to one topic. The broker does nothing to a topic without one.
#[derive(Clone, Debug)]
pub struct Permit {
    access: Access,
    action: Action,
    topic: TopicPath,
}

/// Proof that a device may search for the topics that match a filter. It does not cover every such topic, so each
/// one that is found has to pass [`Scope::covers`].
#[derive(Clone, Debug)]
pub struct Scope {
    access: Access,
    action: Action,
    filter: TopicFilter,
}

/// The error of a check that did not pass.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the policy does not allow {action} on this topic")]
pub struct Denied {
    pub action: Action,
    pub topic: TopicFilter,
}

/// The error of [`Access::permits_scopes`].
#[derive(Debug, thiserror::Error)]
#[error("the policy has too many allow patterns that deny patterns cancel")]
pub struct PolicyTooComplex;

impl Access {
    pub fn new(principal: Principal, policy: Arc<Policy>) -> Self {
        let merged_roles = policy.merge_roles(&principal.roles);
        Self(Arc::new(AccessInner { principal, policy, merged_roles }))
    }

    /// The operator's rights in a tenant: every action on `topic` and below it. The topics on which `policy` requires
    /// sealed (end-to-end encrypted) payloads still require them. The operator is not a device, and so has the id 0,
    /// which no device has.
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
            effect: RuleEffect::Allow,
            who: vec![Who::Any],
            actions: Action::ALL.into(),
            topics,
        };
        let policy = policy.with_rules(&[rule]);
        Self::new(principal, Arc::new(policy))
    }

    pub fn principal(&self) -> &Principal {
        &self.0.principal
    }

    /// Whether `policy` is the very instance that this access checks against.
    pub fn uses_policy(&self, policy: &Arc<Policy>) -> bool {
        Arc::ptr_eq(&self.0.policy, policy)
    }

    /// Whether both are clones of one value, which means that neither the device nor its policy was replaced in
    /// between.
    pub fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub fn allows(&self, action: Action, topic: &TopicPath) -> bool {
        self.rights().allows(action, topic)
    }

    /// Whether any rule allows the device this action on any topic. Deny rules are not considered.
    pub fn allows_anywhere(&self, action: Action) -> bool {
        self.rights().allows_anywhere(action)
    }

    /// Checks one action on one topic.
    pub fn permit(&self, action: Action, topic: &TopicPath) -> Result<Permit, Denied> {
        if !self.allows(action, topic) {
            return Err(Denied { action, topic: topic.into() });
        }
        Ok(Permit { access: self.clone(), action, topic: topic.clone() })
    }

    /// Permits listing `parent`, if the device may discover it or could discover something below it. Each topic in
    /// the listing still needs its own check.
    pub fn permit_listing(&self, parent: &TopicPath) -> Result<Permit, Denied> {
        let action = Action::Discover;
        if !self.allows(action, parent) && !self.rights().may_allow_below(action, parent) {
            return Err(Denied { action, topic: parent.into() });
        }
        Ok(Permit { access: self.clone(), action, topic: parent.clone() })
    }

    /// Permits a search with `filter`, unless the device may do `action` on no topic that the filter could ever
    /// match.
    ///
    /// If the policy is too complex to decide this within a fixed number of steps, the answer is the one that reveals
    /// nothing. `Read` and `Subscribe` are permitted, because they show only the topics that pass [`Scope::covers`].
    /// Any other action is denied, because the scope of a stream also shows the stream's name and offsets.
    pub fn scope(&self, action: Action, filter: &TopicFilter) -> Result<Scope, Denied> {
        self.scope_under(&self.rights(), action, filter, MAX_STEPS)
    }

    /// Like [`Self::scope`], for a wildcard subscription that was permitted before. The search gives up sooner.
    pub fn renew_subscription(&self, filter: &TopicFilter) -> Result<Scope, Denied> {
        self.scope_under(&self.rights(), Action::Subscribe, filter, MAX_STEPS_OF_RENEWAL)
    }

    /// Tells for each of `filters` whether [`Self::scope`] permits it. All searches share one limit.
    pub fn permits_scopes<'f>(
        &self,
        action: Action,
        filters: impl IntoIterator<Item = &'f TopicFilter>,
    ) -> Result<Vec<bool>, PolicyTooComplex> {
        let mut answers = Vec::new();
        let mut steps = 0;
        for filter in filters {
            if steps > MAX_STEPS_OF_SCOPES {
                return Err(PolicyTooComplex);
            }
            let rights = self.rights();
            answers.push(self.scope_under(&rights, action, filter, MAX_STEPS).is_ok());
            steps += rights.steps();
        }
        Ok(answers)
    }

    fn scope_under(
        &self,
        rights: &Rights<'_>,
        action: Action,
        filter: &TopicFilter,
        max_steps: usize,
    ) -> Result<Scope, Denied> {
        let is_permitted = match rights.overlap(action, filter, max_steps) {
            Overlap::Allowed => true,
            Overlap::Denied => false,
            Overlap::Undecided => matches!(action, Action::Read | Action::Subscribe),
        };
        if !is_permitted {
            return Err(Denied { action, topic: filter.clone() });
        }
        Ok(Scope { access: self.clone(), action, filter: filter.clone() })
    }

    /// See [`Rights::subtrees`].
    pub fn subtrees(&self, action: Action, parent: &TopicPath) -> Vec<TopicPath> {
        self.rights().subtrees(action, parent)
    }

    fn rights(&self) -> Rights<'_> {
        let AccessInner { principal, policy, merged_roles } = &*self.0;
        policy.rights(Subject { name: &principal.name, roles: &principal.roles }, merged_roles)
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

    /// Whether `topic` matches the filter, and the device may do the action on it.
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
    pub fn also_allows(&self, action: Action) -> bool {
        self.access.allows(action, &self.topic)
    }
}
