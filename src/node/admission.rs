//! Carries handshakes between the acceptor, the workers and the store, and makes room for new sessions.

use std::{net::SocketAddr, sync::Arc};

use super::{CredentialLookup, LookupPurpose, counters::EndCause, engine::Node, table::Connection};
use crate::{
    coap::Endpoint,
    dtls::{AcceptorEvent, Established, HandshakeJobResult},
    model::{
        identity::{Admission, AuthCause, AuthError, Credential, Principal, SessionId},
        limits::effective_limit,
        route::Route,
    },
    policy::Access,
    util::{text::printable, time::Now},
};

/// How many of a device's sessions are searched for one that it has left behind at the same address.
const REBOOT_SEARCH: usize = 64;

impl Node {
    pub fn job_done(&mut self, result: HandshakeJobResult, now: Now) {
        self.handshake_steps -= 1;
        self.acceptor.job_done(result, now, &mut self.out);
        self.follow_acceptor(now);
    }

    pub(super) fn handshake_answered(
        &mut self,
        id: SessionId,
        answer: Result<Admission, AuthError>,
        now: Now,
    ) {
        self.handshake_steps -= 1;
        self.acceptor.answer(id, answer, now, &mut self.out);
        self.follow_acceptor(now);
    }

    pub(super) fn follow_acceptor(&mut self, now: Now) {
        while let Some(event) = self.acceptor.poll_event() {
            // A handshake has one step under way, but that step outlives it if its peer starts over.
            let is_full = self.handshake_steps >= 2 * self.limits.handshakes.half_open;
            let overloaded =
                || AuthCause::Overloaded.because("too many handshakes are waiting for their turn");
            match event {
                AcceptorEvent::Run(job) if is_full => self.acceptor.fail(job.id, overloaded(), &mut self.out),
                AcceptorEvent::Ask { id, .. } if is_full => {
                    self.acceptor.fail(id, overloaded(), &mut self.out)
                }
                AcceptorEvent::Run(job) => {
                    self.handshake_steps += 1;
                    self.jobs.push(job);
                }
                AcceptorEvent::Ask { id, credential, proven } => {
                    self.handshake_steps += 1;
                    let purpose = if proven { LookupPurpose::Proven } else { LookupPurpose::Claimed };
                    self.lookups.push(CredentialLookup { session: id, credential, purpose });
                }
                AcceptorEvent::Established { id, new } => self.establish(id, *new, now),
                AcceptorEvent::Failed { route, credential, refusal } => {
                    self.failed(route.peer, credential, &refusal, now)
                }
            }
        }
    }

    fn establish(&mut self, id: SessionId, new: Established, now: Now) {
        let Established { session, credential, mut principal, resumed, early_data } = new;
        let Some(tenant) = self.tenants.get(&principal.tenant) else { return };
        *if resumed { &mut self.counters.resumed_handshakes } else { &mut self.counters.full_handshakes } +=
            1;
        if let Some(suppressed) = self.throttle.admit("established", now.instant) {
            let (tenant, device, peer, cid) =
                (&*tenant.name, &*principal.name, session.route().peer, session.has_cid());
            tracing::info!(tenant, device, %peer, cid, resumed, suppressed, "session established");
        }
        self.sessions.share_roles(&mut principal);
        let access = Access::new(principal, tenant.policy.clone());
        self.make_room(access.principal(), session.route(), now);
        let connection = Connection::new(session, Endpoint::default(), access, credential, now.instant);
        connection.note(&mut self.activity, now);
        self.sessions.insert(id, connection);
        for message in early_data {
            self.take_message(id, &message, false, now);
        }
    }

    fn make_room(&mut self, principal: &Principal, route: Route, now: Now) {
        let (tenant, device) = (principal.tenant, principal.device);
        // Only now that the newcomer has authenticated may it end what was at its address.
        let same_address = self
            .sessions
            .of_device(tenant, device)
            .take(REBOOT_SEARCH)
            .filter(|(_, c)| c.dtls.route() == route);
        for id in same_address.map(|(id, _)| id).chain(self.sessions.at(route)).collect::<Vec<_>>() {
            self.end(id, EndCause::Replaced, "", now);
        }
        let Some(limits) = self.tenants.get(&tenant).map(|tenant| tenant.limits) else { return };
        if let Some(kept) = (limits.max_device_sessions as usize).checked_sub(1) {
            let mut own: Vec<_> =
                self.sessions.of_device(tenant, device).map(|(id, c)| (c.heard(), id)).collect();
            own.sort_unstable();
            for (_, id) in own.into_iter().rev().skip(kept) {
                self.end(
                    id,
                    EndCause::Evicted,
                    "the device has too many sessions, and this was the longest idle",
                    now,
                );
            }
        }
        while self.sessions.count_of(tenant) as u64 >= effective_limit(limits.max_sessions)
            && let Some(id) = self.sessions.longest_idle(Some(tenant))
        {
            self.end(
                id,
                EndCause::Evicted,
                "the tenant has too many sessions, and this was the longest idle",
                now,
            );
        }
        while self.sessions.len() >= self.limits.sessions
            && let Some(id) = self.sessions.longest_idle(None)
        {
            self.end(
                id,
                EndCause::Evicted,
                "the broker has too many sessions, and this was the longest idle",
                now,
            );
        }
    }

    pub(super) fn failed(
        &mut self,
        peer: SocketAddr,
        credential: Option<Arc<Credential>>,
        refusal: &AuthError,
        now: Now,
    ) {
        *self.counters.failed_handshakes.entry(refusal.cause).or_default() += 1;
        if let Some(who) =
            credential.as_deref().map(Credential::hint).or_else(|| refusal.hint.as_deref().cloned())
        {
            self.activity.refused(
                who,
                "connect",
                refusal.cause.label(),
                &format!("from {peer}: {}", printable(&refusal.detail)),
                now.wall,
            );
        }
        let Some(suppressed) = self.throttle.admit(refusal.cause.label(), now.instant) else { return };
        let (mut tenant, mut device, mut psk_identity) = (None, None, None);
        match credential.as_deref() {
            Some(Credential::Certificate(certificate)) => {
                tenant = self.tenants.get(&certificate.tenant).map(|tenant| &*tenant.name);
                device = certificate.name.as_deref().ok();
            }
            // An unknown identity is left out: it may be a key that was put in the wrong field.
            Some(Credential::Psk(identity)) if refusal.cause != AuthCause::UnknownPskIdentity => {
                psk_identity = str::from_utf8(identity).ok();
            }
            _ => {}
        }
        let cause = refusal.cause.label();
        tracing::warn!(%peer, cause, tenant, device, psk_identity, suppressed, "handshake failed: {}", printable(&refusal.detail));
    }
}
