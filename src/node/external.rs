//! The node's side of Kafka connections: it admits them, keeps their rights current, and takes their publishes.

use std::{collections::HashMap, net::SocketAddr, sync::Arc, time::Duration};

use tokio::sync::{Notify, oneshot, watch};

use super::{
    CredentialLookup, LookupPurpose, SessionGrants,
    engine::{Node, note_denial},
};
use crate::{
    api::{Subscriber, Waiter},
    broker::{BrokerError, Event, Feed, PartitionId, ProduceBatch},
    kafka::{NodeRequest, Produced, SessionHandle},
    model::identity::{
        Admission, AuthCause, AuthError, Credential, DeviceId, Principal, SessionId, TenantId,
    },
    pki::Anchors,
    policy::{Access, Scope},
    util::time::Now,
};

/// The most connections of one tenant, and of one device.
const MAX_FOR_TENANT: usize = 512;
const MAX_FOR_DEVICE: usize = 128;
/// A device's share of the tenant's memory for requests. The largest frame fits.
const DEVICE_BUDGET: usize = 17 << 20;
/// No session's id has it, since those fit into a Connection ID.
const GUEST_BIT: u64 = 1 << 63;

#[derive(Default)]
pub struct ExternalSessions {
    pub anchors: watch::Sender<Arc<Anchors>>,
    last: u64,
    /// Those whose credentials are being looked up.
    arriving: HashMap<SessionId, (SocketAddr, oneshot::Sender<SessionHandle>)>,
    present: HashMap<SessionId, ExternalSession>,
}

/// Dropping it ends its connection.
struct ExternalSession {
    credential: Arc<Credential>,
    principal: Principal,
    standing: watch::Sender<SessionGrants>,
    stirred: Arc<Notify>,
    followed: Vec<PartitionId>,
    /// Who waits for its batch, and how long that has overdrawn its rates.
    producing: Option<(oneshot::Sender<Produced>, Duration)>,
}

impl ExternalSessions {
    pub fn owns(id: SessionId) -> bool {
        id.0 & GUEST_BIT != 0
    }

    pub fn len(&self) -> usize {
        self.present.len()
    }

    pub fn handle(&mut self, id: SessionId, event: Event<Waiter, Subscriber>) {
        let Some(guest) = self.present.get_mut(&id) else { return };
        match event {
            Event::Written(_, outcome) => {
                if let Some((answer, debt)) = guest.producing.take() {
                    let _ = answer.send((outcome, debt));
                }
            }
            _ => guest.stirred.notify_one(),
        }
    }

    /// Of one device, or of all.
    fn of(&self, tenant: TenantId, device: Option<DeviceId>) -> Vec<SessionId> {
        let is_own =
            |own: &Principal| own.tenant == tenant && device.is_none_or(|device| device == own.device);
        self.present.iter().filter(|(_, guest)| is_own(&guest.principal)).map(|(id, _)| *id).collect()
    }
}

impl Node {
    pub fn serve_guest(&mut self, ask: NodeRequest, now: Now) {
        match ask {
            NodeRequest::Admit { peer, certificate: Err(refusal), .. } => {
                self.failed(peer, None, &refusal, now)
            }
            NodeRequest::Admit { peer, certificate: Ok(verified), answer } => {
                self.guests.last += 1;
                let session = SessionId(GUEST_BIT | self.guests.last);
                self.guests.arriving.insert(session, (peer, answer));
                let credential = Arc::new(Credential::Certificate(verified));
                self.lookups.push(CredentialLookup { session, credential, purpose: LookupPurpose::Proven });
            }
            NodeRequest::Subscribe { guest, partitions, done } => {
                self.set_followed(guest, partitions);
                let _ = done.send(());
            }
            NodeRequest::Produce { guest, batch, answer } => match self.produce(guest, batch, now) {
                Ok(debt) => {
                    if let Some(guest) = self.guests.present.get_mut(&guest) {
                        guest.producing = Some((answer, debt));
                    }
                }
                Err(fault) => drop(answer.send((Err(fault.into()), Duration::ZERO))),
            },
            NodeRequest::Denied { guest, denied, done } => {
                if let Some(ExternalSession { principal, .. }) = self.guests.present.get(&guest)
                    && let Some(tenant) = self.tenants.get(&principal.tenant)
                {
                    let ledger = (&mut self.counters, &mut self.activity, &mut self.throttle);
                    note_denial(ledger, (&tenant.name, principal), &denied, now);
                }
                let _ = done.send(());
            }
            NodeRequest::Leave(guest) => self.dismiss_guest(guest),
        }
    }

    fn produce(&mut self, id: SessionId, batch: ProduceBatch, now: Now) -> Result<Duration, BrokerError> {
        let standing = self
            .guests
            .present
            .get(&id)
            .filter(|_| !self.draining)
            .ok_or(BrokerError::Busy)?
            .standing
            .borrow();
        // Its permits were made on another thread, perhaps under rights that have gone since.
        if !batch.writes().iter().all(|write| write.permit.access().is_same(&standing.access)) {
            return Err(BrokerError::Busy);
        }
        self.broker.produce(batch, Waiter::guest(id), now.instant)
    }

    fn set_followed(&mut self, id: SessionId, partitions: Vec<(Scope, PartitionId)>) {
        let Some(guest) = self.guests.present.get_mut(&id) else { return };
        for partition in guest.followed.drain(..) {
            self.broker.unsubscribe_feed(
                guest.principal.tenant,
                &Feed::Partition(partition),
                Subscriber::guest(id),
            );
        }
        for (scope, partition) in partitions {
            self.broker.follow(&scope, Some(partition), Subscriber::guest(id));
            guest.followed.push(partition);
        }
    }

    fn dismiss_guest(&mut self, id: SessionId) {
        self.set_followed(id, vec![]);
        self.guests.present.remove(&id);
    }

    pub(super) fn guest_answered(
        &mut self,
        lookup: CredentialLookup,
        answer: Result<Admission, AuthError>,
        now: Now,
    ) {
        let (CredentialLookup { session: id, credential, .. }, answer) =
            (lookup, answer.map(|admission| admission.principal));
        if let Some((peer, waiting)) = self.guests.arriving.remove(&id) {
            return match answer.and_then(|principal| self.admit_guest(id, credential.clone(), principal)) {
                Ok((pass, device)) => {
                    self.activity.saw(device, peer, now.wall);
                    waiting.send(pass).unwrap_or_else(|_| self.dismiss_guest(id));
                }
                Err(refusal) => self.failed(peer, Some(credential), &refusal, now),
            };
        }
        match (self.guests.present.get_mut(&id), answer) {
            (Some(guest), Ok(principal)) if principal.device == guest.principal.device => {
                guest.principal = principal;
                self.renew_standing(id);
            }
            _ => self.dismiss_guest(id),
        }
    }

    fn admit_guest(
        &mut self,
        id: SessionId,
        credential: Arc<Credential>,
        principal: Principal,
    ) -> Result<(SessionHandle, DeviceId), AuthError> {
        for (whose, device, most) in
            [("tenant", None, MAX_FOR_TENANT), ("device", Some(principal.device), MAX_FOR_DEVICE)]
        {
            if self.guests.of(principal.tenant, device).len() >= most {
                return Err(AuthCause::Overloaded
                    .because(format!("the {whose} has {most} Kafka connections already")));
            }
        }
        let standing = self
            .standing_of(&principal, self.guests.of(principal.tenant, Some(principal.device)).pop())
            .ok_or_else(|| AuthCause::Suspended.because("the tenant is suspended"))?;
        let (standing, stirred, device) =
            (watch::Sender::new(standing), Arc::<Notify>::default(), principal.device);
        let pass = SessionHandle { id, standing: standing.subscribe(), stirred: stirred.clone() };
        self.guests.present.insert(
            id,
            ExternalSession { credential, principal, standing, stirred, followed: vec![], producing: None },
        );
        Ok((pass, device))
    }

    /// `earlier` is that of some connection of the same device. What still holds of it is kept.
    fn standing_of(&self, principal: &Principal, earlier: Option<SessionId>) -> Option<SessionGrants> {
        let earlier =
            earlier.and_then(|id| self.guests.present.get(&id)).map(|guest| guest.standing.borrow().clone());
        let (earlier, incoming) = earlier.map(|own| (own.access, own.incoming)).unzip();
        let tenant = self.tenants.get(&principal.tenant).filter(|tenant| !tenant.suspended)?;
        let earlier =
            earlier.filter(|access| access.is_under(&tenant.policy) && access.principal() == principal);
        Some(SessionGrants {
            access: earlier.unwrap_or_else(|| Access::new(principal.clone(), tenant.policy.clone())),
            limits: tenant.limits,
            streams: tenant.streams.clone(),
            incoming: incoming
                .or_else(|| Some(self.broker.transfer_limits(tenant.id).ok()?.1.share(DEVICE_BUDGET)))?,
            outgoing: self.broker.outgoing(tenant.id).ok()?.clone(),
        })
    }

    fn renew_standing(&mut self, id: SessionId) {
        let Some(guest) = self.guests.present.get(&id) else { return };
        match self.standing_of(&guest.principal, Some(id)) {
            Some(standing) => drop(guest.standing.send_replace(standing)),
            None => self.dismiss_guest(id),
        }
    }

    /// The tenant has changed, or is gone.
    pub(super) fn renew_guests(&mut self, tenant: TenantId) {
        self.guests.of(tenant, None).into_iter().for_each(|id| self.renew_standing(id));
    }

    /// Looks up the credentials of a device's guests again, or of the whole tenant's.
    pub(super) fn recheck_guests(&mut self, tenant: TenantId, device: Option<DeviceId>) {
        for session in self.guests.of(tenant, device) {
            let credential = self.guests.present.get(&session).map(|guest| guest.credential.clone());
            self.lookups.extend(credential.map(|credential| CredentialLookup {
                session,
                credential,
                purpose: LookupPurpose::Recheck,
            }));
        }
    }
}
