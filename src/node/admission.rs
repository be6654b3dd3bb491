//! Turns peers that have proved a credential into sessions, within the limits on sessions.
//!
//! A DTLS handshake moves between the acceptor, the worker threads and the store until it is established. The task of
//! an external session has done its own TLS handshake, so only the lookup of its certificate is left.

use std::{collections::HashMap, net::SocketAddr, sync::Arc, time::Instant};

use super::{
    control::{CredentialLookup, LookupPurpose},
    counters::EndCause,
    grants::SessionGrants,
    manager::{SessionManager, Termination},
    monitor::FailedHandshake,
    outbox::ExternalEvent,
    session::{DtlsState, ExternalState, Session, SessionTransport},
};
use crate::{
    coap::Endpoint,
    dtls::{
        Acceptor, AcceptorEvent, CID_LEN, Dropped, Established, HandshakeJobResult, HandshakeLimits, Record,
        ServerContext,
    },
    model::{
        identity::{Admission, AuthCause, AuthError, Credential, Principal, SessionId, VerifiedCertificate},
        limits::effective_limit,
        route::{Route, source_of},
    },
    policy::Access,
    util::time::Now,
};

/// How many of a device's sessions are searched for one that it left at the same address when it rebooted.
const MAX_SESSIONS_SEARCHED: usize = 64;
/// The most external sessions of one tenant, and of one device. One more is refused.
const MAX_EXTERNAL_FOR_TENANT: usize = 512;
const MAX_EXTERNAL_FOR_DEVICE: usize = 128;
/// The memory that the requests of one device's external sessions may hold. The largest Kafka frame fits.
const EXTERNAL_DEVICE_BUDGET: usize = 17 << 20;
/// The first id of an external session. The id of a DTLS session is its Connection ID, which is always lower, so that
/// no id is in use twice.
const FIRST_EXTERNAL_ID: u64 = 1 << (8 * CID_LEN);

/// The handshakes that are under way. Each ends as a session in the [`SessionManager`], or as a logged failure.
pub struct Admissions {
    pub acceptor: Acceptor,
    /// The external peers whose certificates are being looked up. Their listener limits how many there are.
    pending_external: HashMap<SessionId, SocketAddr>,
    next_external_id: u64,
}

impl Admissions {
    pub fn new(context: ServerContext, limits: HandshakeLimits, now: Instant) -> Self {
        Self {
            acceptor: Acceptor::new(context, limits, now),
            pending_external: HashMap::new(),
            next_external_id: FIRST_EXTERNAL_ID,
        }
    }

    /// Takes a DTLS record that belongs to no established session.
    pub fn receive_record(
        &mut self,
        sessions: &mut SessionManager,
        route: Route,
        record: &Record<'_>,
        now: Now,
    ) -> Result<(), Dropped> {
        let is_id_taken = |id| sessions.table.get(id).is_some();
        let result = self.acceptor.receive(route, record, is_id_taken, now, &mut sessions.outbox.datagrams);
        self.handle_acceptor_events(sessions, now);
        result
    }

    pub fn job_done(&mut self, sessions: &mut SessionManager, result: HandshakeJobResult, now: Now) {
        self.acceptor.job_done(result, now, &mut sessions.outbox.datagrams);
        self.handle_acceptor_events(sessions, now);
    }

    pub fn on_timeout(&mut self, sessions: &mut SessionManager, now: Now) {
        self.acceptor.on_timeout(now.instant, &mut sessions.outbox.datagrams);
        self.handle_acceptor_events(sessions, now);
    }

    /// Queues a lookup of an external peer's certificate. Returns the id that the peer's session will have.
    pub fn begin_external(
        &mut self,
        sessions: &mut SessionManager,
        peer: SocketAddr,
        certificate: VerifiedCertificate,
    ) -> SessionId {
        let id = SessionId(self.next_external_id);
        self.next_external_id += 1;
        self.pending_external.insert(id, peer);
        sessions.outbox.lookups.push(CredentialLookup {
            session: id,
            tenant: Some(certificate.tenant),
            source: Some(source_of(peer)),
            credential: Arc::new(Credential::Certificate(certificate)),
            purpose: LookupPurpose::Proven,
            liveness: None,
        });
        id
    }

    /// Continues the handshake that has waited for this lookup.
    pub fn lookup_answered(
        &mut self,
        sessions: &mut SessionManager,
        lookup: CredentialLookup,
        answer: Result<Admission, AuthError>,
        now: Now,
    ) {
        let CredentialLookup { session: id, credential, .. } = lookup;
        let Some(peer) = self.pending_external.remove(&id) else {
            self.acceptor.lookup_done(id, answer, now, &mut sessions.outbox.datagrams);
            return self.handle_acceptor_events(sessions, now);
        };
        match answer.and_then(|admission| grants_for(sessions, admission.principal)) {
            Ok(grants) => {
                let principal = grants.access.principal();
                sessions.monitor.activity.record_seen(principal.tenant, principal.device, peer, now.wall);
                sessions.outbox.external_events.push((id, ExternalEvent::Admitted(grants.clone())));
                let access = grants.access.clone();
                let transport =
                    SessionTransport::External(Box::new(ExternalState { grants, partitions: vec![] }));
                sessions.table.insert(id, Session { access, credential, transport });
            }
            Err(error) => {
                report_failure(sessions, &FailedHandshake { peer, credential: Some(credential), error }, now);
                sessions.outbox.external_events.push((id, ExternalEvent::Closed));
            }
        }
    }

    fn handle_acceptor_events(&mut self, sessions: &mut SessionManager, now: Now) {
        while let Some(event) = self.acceptor.poll_event() {
            match event {
                AcceptorEvent::Run(job) => sessions.outbox.handshake_jobs.push(job),
                AcceptorEvent::LookUp { id, origin, credential, proven, liveness } => {
                    let purpose = if proven { LookupPurpose::Proven } else { LookupPurpose::Claimed };
                    let tenant = match &*credential {
                        Credential::Certificate(certificate) if proven => Some(certificate.tenant),
                        _ => origin.tenant,
                    };
                    let source = Some(origin.source);
                    sessions.outbox.lookups.push(CredentialLookup {
                        session: id,
                        credential,
                        purpose,
                        tenant,
                        source,
                        liveness: Some(liveness),
                    });
                }
                AcceptorEvent::Established { id, new } => open_dtls_session(sessions, id, *new, now),
                AcceptorEvent::Failed { route, credential, error } => {
                    report_failure(sessions, &FailedHandshake { peer: route.peer, credential, error }, now);
                }
            }
        }
    }
}

/// Counts, records and logs a failed handshake of either kind.
pub fn report_failure(sessions: &mut SessionManager, failed: &FailedHandshake, now: Now) {
    let tenant = match failed.credential.as_deref() {
        Some(Credential::Certificate(certificate)) => sessions.tenants.get(&certificate.tenant),
        _ => None,
    };
    sessions.monitor.handshake_failed(failed, tenant.map(|tenant| &*tenant.name), now);
}

fn open_dtls_session(sessions: &mut SessionManager, id: SessionId, established: Established, now: Now) {
    let Established { session: dtls, credential, mut principal, resumed, early_data } = established;
    let Some(tenant) = sessions.tenants.get(&principal.tenant) else { return };
    let state = DtlsState::new(dtls, Endpoint::default(), now.instant);
    sessions.monitor.dtls_established(&tenant.name, &principal, &state, resumed, now);

    sessions.table.share_roles(&mut principal);
    let access = Access::new(principal, tenant.policy.clone());
    end_replaced_sessions(sessions, access.principal(), state.dtls.route(), now);
    evict_for(sessions, access.principal(), now);
    sessions.monitor.device_seen(access.principal(), &state, now);
    sessions.table.insert(id, Session { access, credential, transport: SessionTransport::Dtls(state) });

    // The peer's first CoAP messages can arrive before its handshake is complete. They were buffered until now.
    for message in early_data {
        sessions.receive_message(id, &message, false, now);
    }
}

/// Ends the sessions at the address of a new one. Only a peer that has authenticated may cause that, or anyone could
/// end a session by forging its address.
fn end_replaced_sessions(sessions: &mut SessionManager, principal: &Principal, route: Route, now: Now) {
    let of_device =
        sessions.table.dtls_of_device(principal.tenant, principal.device).take(MAX_SESSIONS_SEARCHED);
    let mut replaced: Vec<SessionId> =
        of_device.filter(|(_, state)| state.dtls.route() == route).map(|(id, _)| id).collect();
    replaced.extend(sessions.table.at_route(route));
    for id in replaced {
        sessions.end(
            id,
            Termination { cause: EndCause::Replaced, reason: "a new session has its address" },
            now,
        );
    }
}

/// Makes room for one more DTLS session of `principal`, within the limits of its device, its tenant and the node.
fn evict_for(sessions: &mut SessionManager, principal: &Principal, now: Now) {
    let tenant = principal.tenant;
    let Some(limits) = sessions.tenants.get(&tenant).map(|tenant| tenant.limits) else { return };
    let evicted = |reason| Termination { cause: EndCause::Evicted, reason };

    // A limit of 0 means that there is none.
    if let Some(kept) = (limits.max_device_sessions as usize).checked_sub(1) {
        let of_device = sessions.table.dtls_of_device(tenant, principal.device);
        let mut by_last_heard: Vec<_> = of_device.map(|(id, state)| (state.last_heard(), id)).collect();
        by_last_heard.sort_unstable();
        for (_, id) in by_last_heard.into_iter().rev().skip(kept) {
            sessions.end(id, evicted("the device has too many sessions, and this was the longest idle"), now);
        }
    }
    while sessions.table.dtls_count_of(tenant) as u64 >= effective_limit(limits.max_sessions)
        && let Some(id) = sessions.table.longest_idle(Some(tenant))
    {
        sessions.end(id, evicted("the tenant has too many sessions, and this was the longest idle"), now);
    }
    while sessions.table.dtls_count() >= sessions.limits.sessions
        && let Some(id) = sessions.table.longest_idle(None)
    {
        sessions.end(id, evicted("the broker has too many sessions, and this was the longest idle"), now);
    }
}

/// Returns the rights and limits of a new external session, or an error if its tenant or its device has too many.
fn grants_for(sessions: &SessionManager, principal: Principal) -> Result<SessionGrants, AuthError> {
    let too_many = |owner: &str, limit: usize| {
        AuthCause::Overloaded.with_detail(format!("the {owner} has {limit} Kafka connections already"))
    };
    if sessions.table.external_of(principal.tenant, None).len() >= MAX_EXTERNAL_FOR_TENANT {
        return Err(too_many("tenant", MAX_EXTERNAL_FOR_TENANT));
    }
    let of_device = sessions.table.external_of(principal.tenant, Some(principal.device));
    if of_device.len() >= MAX_EXTERNAL_FOR_DEVICE {
        return Err(too_many("device", MAX_EXTERNAL_FOR_DEVICE));
    }

    let suspended = || AuthCause::Suspended.with_detail("the tenant is suspended");
    let tenant =
        sessions.tenants.get(&principal.tenant).filter(|tenant| !tenant.suspended).ok_or_else(suspended)?;
    let uploads = sessions.broker.transfer_budget(tenant.id).map_err(|_| suspended())?;
    let outgoing = sessions.broker.outgoing_budget(tenant.id).map_err(|_| suspended())?.clone();

    // A device's connections share one budget. They also share one `Access` while its contents would be equal.
    let sibling =
        of_device.last().and_then(|id| sessions.table.get(*id)?.external()).map(|state| &state.grants);
    let incoming = match sibling {
        Some(grants) => grants.incoming.clone(),
        None => uploads.share(EXTERNAL_DEVICE_BUDGET),
    };
    let access = match sibling.map(|grants| &grants.access) {
        Some(access) if access.uses_policy(&tenant.policy) && *access.principal() == principal => {
            access.clone()
        }
        _ => Access::new(principal, tenant.policy.clone()),
    };
    Ok(SessionGrants { access, limits: tenant.limits, streams: tenant.streams.clone(), incoming, outgoing })
}
