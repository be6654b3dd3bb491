//! Brings live sessions under what operators have changed.

use std::sync::Arc;

use super::{
    ControlUpdate, CredentialLookup, LookupPurpose, TenantState,
    counters::EndCause,
    engine::{Node, TURN},
    external::ExternalSessions,
    table::Owned,
};
use crate::{
    model::identity::{Admission, AuthCause, AuthError, DeviceId, SessionId, TenantId},
    policy::Access,
    util::time::Now,
};

/// A walk over a tenant's sessions pauses while this many of their credentials are being looked up.
const MAX_RECHECKS: usize = 2048;
/// How many sessions a walk passes in one turn, unless they have something to be told.
const REVIEW_STEP: usize = 16 * TURN;

/// A walk over one tenant's sessions, a few in each turn. It reaches those that no traffic reaches first.
pub struct SessionSweep {
    next: Owned,
    /// Their credentials are looked up again too.
    recheck: bool,
}

impl Node {
    pub fn update(&mut self, update: ControlUpdate, now: Now) {
        match update {
            ControlUpdate::Tenant(tenant) => self.set_tenant(tenant),
            ControlUpdate::TenantRemoved(id) => {
                self.tenants.remove(&id);
                self.broker.remove_tenant(id);
                self.renew_guests(id);
                self.start_review(id, false);
            }
            ControlUpdate::Anchors(anchors) => {
                self.guests.anchors.send_replace(anchors.clone());
                self.acceptor.set_anchors(anchors);
            }
            ControlUpdate::Trust(id) => {
                self.recheck_guests(id, None);
                self.start_review(id, true);
            }
            ControlUpdate::Device(tenant, device) => {
                let sessions: Vec<SessionId> =
                    self.sessions.of_device(tenant, device).map(|(id, _)| id).collect();
                sessions.into_iter().for_each(|id| self.recheck(id));
                self.recheck_guests(tenant, Some(device));
            }
            ControlUpdate::Topics(id) => self.broker.invalidate_tenant(id),
            ControlUpdate::Answer(lookup, answer) if ExternalSessions::owns(lookup.session) => {
                self.guest_answered(lookup, answer, now)
            }
            ControlUpdate::Answer(
                CredentialLookup { session, purpose: LookupPurpose::Recheck, .. },
                answer,
            ) => self.rechecked(session, answer, now),
            ControlUpdate::Answer(lookup, answer) => self.handshake_answered(lookup.session, answer, now),
        }
    }

    fn set_tenant(&mut self, tenant: TenantState) {
        let (id, suspended, policy) = (tenant.id, tenant.suspended, tenant.policy.clone());
        self.broker.set_tenant(id, tenant.limits, tenant.streams.clone());
        if self.tenants.insert(id, tenant).is_some_and(|old| suspended || !Arc::ptr_eq(&old.policy, &policy))
        {
            self.start_review(id, false);
        }
        self.renew_guests(id);
    }

    fn start_review(&mut self, tenant: TenantId, recheck: bool) {
        let recheck = recheck || self.reviews.get(&tenant).is_some_and(|unfinished| unfinished.recheck);
        self.reviews
            .insert(tenant, SessionSweep { next: (tenant, DeviceId(i64::MIN), SessionId(0)), recheck });
    }

    pub(super) fn can_review(&self) -> bool {
        self.reviews.values().any(|review| !review.recheck || self.rechecks < MAX_RECHECKS)
    }

    /// Takes each walk one step further.
    pub(super) fn review(&mut self, now: Now) {
        for (tenant, mut review) in std::mem::take(&mut self.reviews) {
            let mut sessions = self.sessions.starting_at(review.next).take_while(|(of, ..)| *of == tenant);
            let step: Vec<Owned> = sessions.by_ref().take(REVIEW_STEP).collect();
            let mut rest = sessions.next();
            drop(sessions);
            let sent = self.out.len();
            for owned @ (.., id) in step {
                if self.out.len() >= sent + TURN || (review.recheck && self.rechecks >= MAX_RECHECKS) {
                    rest = Some(owned);
                    break;
                }
                self.visit(id, now, |_| {});
                if review.recheck {
                    self.recheck(id);
                }
            }
            if let Some(next) = rest {
                review.next = next;
                self.reviews.insert(tenant, review);
            }
        }
    }

    fn recheck(&mut self, id: SessionId) {
        if let Some(connection) = self.sessions.get(id) {
            self.rechecks += 1;
            self.lookups.push(CredentialLookup {
                session: id,
                credential: connection.credential.clone(),
                purpose: LookupPurpose::Recheck,
            });
        }
    }

    fn rechecked(&mut self, id: SessionId, answer: Result<Admission, AuthError>, now: Now) {
        self.rechecks -= 1;
        let Some(connection) = self.sessions.get_mut(id) else { return };
        let was = connection.access.principal();
        match answer.map(|admission| admission.principal) {
            Ok(principal) if principal == *was => {}
            Ok(principal) if principal.device == was.device => {
                // Under a policy that is not its tenant's, the visit applies its rights anew.
                connection.access = Access::new(principal, Arc::default());
                self.visit(id, now, |_| {});
            }
            Ok(_) => self.end(id, EndCause::Refused, "the credential now belongs to another device", now),
            Err(refusal) => self.end(id, EndCause::Refused, public_reason(refusal.cause), now),
        }
    }
}

/// What the device itself is told. The refusal's own words name its tenant.
fn public_reason(cause: AuthCause) -> &'static str {
    match cause {
        AuthCause::Revoked => "the credential was revoked",
        AuthCause::CertificateExpired => "the credential has expired",
        AuthCause::UnknownCa => "the certificate's CA is no longer trusted",
        AuthCause::Suspended => "the tenant is suspended",
        _ => "the device is no longer enrolled",
    }
}
