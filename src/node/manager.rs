//! The life of established sessions of both kinds: using them, checking their credentials again, and ending them.

use std::{sync::Arc, time::Instant};

use foldhash::{HashMap, HashMapExt};

use super::{
    channel::DtlsChannel,
    control::{CredentialLookup, TenantState},
    counters::EndCause,
    limits::NodeLimits,
    monitor::Monitor,
    outbox::{ExternalEvent, Outbox},
    session::{DtlsState, Session, SessionTransport},
    table::SessionTable,
};
use crate::{
    api::{self, FeedSubscriptions, SessionApi, SessionContext, Subscriber, UnpublishedValue, Waiter},
    broker::Event,
    coap::{Code, Incoming, Request, Response},
    model::identity::{Admission, AuthCause, AuthError, Principal, SessionId, TenantId},
    policy::{Access, Denied},
    util::time::Now,
};

/// Owns the established sessions, and the broker and the tenants that they work on.
///
/// Every use of a DTLS session goes through [`Self::serve`], which first checks the session's tenant, its policy and
/// the expiry of its credential. So a new policy or a suspension is in force for the session's next message, however
/// many sessions the node has. A revocation takes effect when the store has answered [`Self::recheck_credential`].
pub struct SessionManager {
    pub table: SessionTable,
    /// The subscriptions to filters and partitions. Few sessions have any, so they are no part of [`Session`].
    pub feeds: HashMap<SessionId, FeedSubscriptions>,
    pub tenants: HashMap<TenantId, TenantState>,
    pub broker: api::Broker,
    pub outbox: Outbox,
    pub monitor: Monitor,
    pub limits: NodeLimits,
    /// The node is stopping, and takes no new request or handshake. Peers repeat theirs after the restart.
    pub draining: bool,
    /// The number of [`Self::recheck_credential`] calls that the store has not answered yet, for each tenant that has
    /// any.
    pending_rechecks: HashMap<TenantId, usize>,
    /// `api` reports refusals in these two buffers. They are empty between calls, and are kept for their capacity.
    denials: Vec<Denied>,
    unpublished: Vec<UnpublishedValue>,
}

/// Why the broker ends a session.
#[derive(Clone, Copy)]
pub struct Termination {
    pub cause: EndCause,
    /// The sentence for the log and for the session's observers.
    pub reason: &'static str,
}

impl SessionManager {
    pub fn new(limits: NodeLimits) -> Self {
        Self {
            table: SessionTable::default(),
            feeds: HashMap::new(),
            tenants: HashMap::new(),
            broker: api::Broker::new(limits.cache_bytes),
            outbox: Outbox::default(),
            monitor: Monitor::default(),
            limits,
            draining: false,
            pending_rechecks: HashMap::new(),
            denials: Vec::new(),
            unpublished: Vec::new(),
        }
    }

    /// Handles one decrypted CoAP message of a DTLS session. With `peer_moved`, it came from a new address.
    pub fn receive_message(&mut self, id: SessionId, message: &[u8], peer_moved: bool, now: Now) {
        self.handle_message(id, message, peer_moved, now, |api, request| api.serve(request));
    }

    /// Handles a message like [`Self::receive_message`], but refuses it if it is a costly request.
    pub fn receive_message_past_share(&mut self, id: SessionId, message: &[u8], peer_moved: bool, now: Now) {
        self.handle_message(id, message, peer_moved, now, |api, request| api.serve_if_cheap(request));
    }

    fn handle_message(
        &mut self,
        id: SessionId,
        message: &[u8],
        peer_moved: bool,
        now: Now,
        serve_request: fn(&mut SessionApi<'_, DtlsChannel<'_>>, Request),
    ) {
        if (self.table.note_heard(id, now.instant) || peer_moved)
            && let Some(session) = self.table.get(id)
            && let Some(state) = session.dtls()
        {
            self.monitor.device_seen(session.principal(), state, now);
        }
        self.monitor.counters.count_received_message(message);
        let draining = self.draining;
        self.serve(id, now, |api| {
            if peer_moved {
                api.context.endpoint.peer_moved(now);
            }
            match api.context.endpoint.receive(message, now, api.context.channel) {
                Incoming::Request(request) if !draining => {
                    api.context.channel.counters.requests += 1;
                    serve_request(api, request);
                }
                Incoming::Notification(answer) if !draining => api.take_notification(answer),
                Incoming::Cancelled { token, resource } => api.unsubscribe(token, &resource),
                Incoming::Malformed => api.context.channel.counters.malformed_messages += 1,
                Incoming::Request(_) | Incoming::Notification(_) | Incoming::Handled => {}
            }
        });
    }

    /// Hands one of the broker's events to the session that it is meant for, unless that session has ended.
    pub fn deliver(&mut self, event: Event<Waiter, Subscriber>, now: Now) {
        let id = api::addressee(&event);
        if self.table.get(id).and_then(Session::external).is_none() {
            return self.serve(id, now, |api| api.handle(event));
        }
        let event = match event {
            Event::Written(waiter, result) => {
                let Some(partition) = waiter.external_partition() else { return };
                ExternalEvent::Produced(partition, result)
            }
            _ => ExternalEvent::RecordsAvailable,
        };
        self.outbox.external_events.push((id, event));
    }

    /// Applies the tenant's current state and policy to a session, and runs the session's timers that are due.
    pub fn refresh(&mut self, id: SessionId, now: Now) {
        self.serve(id, now, |_| {});
    }

    /// Ends the session if it may not go on, and otherwise puts it under the current policy.
    ///
    /// For a DTLS session it then calls `action`, sends what may be sent, and sets the session's timer. For an
    /// external session it sends the new grants, if they have changed.
    pub fn serve(
        &mut self,
        id: SessionId,
        now: Now,
        action: impl FnOnce(&mut SessionApi<'_, DtlsChannel<'_>>),
    ) {
        let Some(session) = self.table.get_mut(id) else { return };
        let tenant = self.tenants.get(&session.principal().tenant);
        let tenant = match check_session(session, tenant, &self.limits, now) {
            Ok(tenant) => tenant,
            Err(termination) => return self.end(id, termination, now),
        };
        let policy_changed = session.adopt_policy(tenant);
        let access = &session.access;
        let state = match &mut session.transport {
            SessionTransport::Dtls(state) => state,
            SessionTransport::External(state) => {
                if state.update_grants(access, tenant) {
                    self.outbox
                        .external_events
                        .push((id, ExternalEvent::GrantsChanged(state.grants.clone())));
                }
                return;
            }
        };

        let mut feeds = if self.feeds.is_empty() { None } else { self.feeds.remove(&id) }.unwrap_or_default();
        let context = SessionContext {
            broker: &mut self.broker,
            endpoint: &mut state.endpoint,
            channel: &mut DtlsChannel {
                dtls: &mut state.dtls,
                datagrams: &mut self.outbox.datagrams,
                counters: &mut self.monitor.counters,
            },
            access,
            session: id,
            now,
            denials: &mut self.denials,
            unpublished: &mut self.unpublished,
        };
        let mut api = SessionApi { context, device_client: &mut state.device_client, feeds: &mut feeds };
        if policy_changed {
            api.apply_rights();
        }
        action(&mut api);
        api.context.endpoint.on_timeout(now, api.context.channel);
        api.flush();

        let principal = access.principal();
        let deadline = next_deadline(state, &feeds, principal, &self.limits, now);
        if !feeds.is_empty() {
            self.feeds.insert(id, feeds);
        }
        for denied in self.denials.drain(..) {
            self.monitor.request_denied(&tenant.name, principal, &denied, now);
        }
        for UnpublishedValue { topic, reason } in self.unpublished.drain(..) {
            self.monitor.sensor_value_refused(principal, &topic, &reason, now);
        }
        if state.dtls.is_near_sequence_limit() {
            let reason = "the session has used up its record numbers";
            return self.end(id, Termination { cause: EndCause::RecordNumbersExhausted, reason }, now);
        }
        self.table.set_timer(id, deadline, now.instant);
    }

    /// Queues a new lookup of the session's credential. The answer goes to [`Self::recheck_answered`].
    pub fn recheck_credential(&mut self, id: SessionId) {
        if let Some(session) = self.table.get(id) {
            let tenant = session.principal().tenant;
            *self.pending_rechecks.entry(tenant).or_default() += 1;
            self.outbox.lookups.push(CredentialLookup::recheck(id, session.credential.clone(), tenant));
        }
    }

    pub fn pending_rechecks(&self, tenant: TenantId) -> usize {
        self.pending_rechecks.get(&tenant).copied().unwrap_or(0)
    }

    pub fn recheck_answered(
        &mut self,
        lookup: &CredentialLookup,
        answer: Result<Admission, AuthError>,
        now: Now,
    ) {
        if let Some(tenant) = lookup.tenant {
            match self.pending_rechecks.get_mut(&tenant) {
                Some(count @ 2..) => *count -= 1,
                _ => drop(self.pending_rechecks.remove(&tenant)),
            }
        }
        let id = lookup.session;
        let Some(session) = self.table.get_mut(id) else { return };
        let reason = match answer.map(|admission| admission.principal) {
            Ok(principal) if principal == *session.principal() => return,
            Ok(principal) if principal.device == session.principal().device => {
                // The empty policy differs from the tenant's, so `refresh` applies the device's rights anew.
                session.access = Access::new(principal, Arc::default());
                return self.refresh(id, now);
            }
            Ok(_) => "the credential now belongs to another device",
            Err(error) => reason_for_device(error.cause),
        };
        self.end(id, Termination { cause: EndCause::Refused, reason }, now);
    }

    /// Removes a session, releases its subscriptions and tells its peer.
    pub fn end(&mut self, id: SessionId, termination: Termination, now: Now) {
        let Some(session) = self.table.remove(id) else { return };
        let Session { access, transport, .. } = *session;
        match transport {
            SessionTransport::Dtls(state) => self.close_dtls(id, access.principal(), state, termination, now),
            SessionTransport::External(mut state) => {
                state.unsubscribe_all(id, &mut self.broker);
                self.outbox.external_events.push((id, ExternalEvent::Closed));
            }
        }
    }

    fn close_dtls(
        &mut self,
        id: SessionId,
        principal: &Principal,
        state: DtlsState,
        termination: Termination,
        now: Now,
    ) {
        let Termination { cause, reason } = termination;
        *self.monitor.counters.ended.entry(cause).or_default() += 1;
        self.monitor.device_seen(principal, &state, now);

        let DtlsState { mut dtls, endpoint, .. } = state;
        api::unsubscribe_topics(&mut self.broker, principal.tenant, id, &endpoint);
        if let Some(feeds) = self.feeds.remove(&id) {
            feeds.release(&mut self.broker, principal.tenant, id);
        }

        // A replaced session's peer has forgotten its keys, so nothing is sent to it.
        if cause == EndCause::Replaced {
            return;
        }
        let datagrams = &mut self.outbox.datagrams;
        if cause != EndCause::ClosedByPeer {
            let tenant = self.tenants.get(&principal.tenant).map(|tenant| &*tenant.name);
            self.monitor.log_session_end(tenant, principal, cause, reason, now);
            let has_lost_access = matches!(cause, EndCause::Refused | EndCause::Expired);
            let code = if has_lost_access { Code::UNAUTHORIZED } else { Code::UNAVAILABLE };
            let last_response = Response::error(code, reason);
            let counters = &mut self.monitor.counters;
            endpoint.close(&last_response, &mut DtlsChannel { dtls: &mut dtls, datagrams, counters });
        }
        dtls.close(datagrams);
    }
}

impl Termination {
    pub const CLOSED_BY_PEER: Self = Self { cause: EndCause::ClosedByPeer, reason: "the peer has closed it" };
}

/// Returns the session's tenant if the session may go on.
fn check_session<'a>(
    session: &Session,
    tenant: Option<&'a TenantState>,
    limits: &NodeLimits,
    now: Now,
) -> Result<&'a TenantState, Termination> {
    let Some(tenant) = tenant.filter(|tenant| !tenant.suspended) else {
        return Err(Termination { cause: EndCause::Refused, reason: "the tenant is suspended or removed" });
    };
    if now.wall >= session.principal().valid_until {
        return Err(Termination { cause: EndCause::Expired, reason: "the credential has expired" });
    }
    if session.dtls().is_some_and(|state| now.instant >= state.last_heard() + limits.idle) {
        return Err(Termination { cause: EndCause::Idle, reason: "the session was idle for too long" });
    }
    Ok(tenant)
}

/// The next time at which a DTLS session has something to do, or has to end.
fn next_deadline(
    state: &DtlsState,
    feeds: &FeedSubscriptions,
    principal: &Principal,
    limits: &NodeLimits,
    now: Now,
) -> Instant {
    let end = (state.last_heard() + limits.idle).min(now.instant_of(principal.valid_until));
    let device_client = state.device_client.as_ref().and_then(|client| client.deadline());
    [state.endpoint.deadline(), device_client, feeds.deadline()].into_iter().flatten().fold(end, Instant::min)
}

/// What a device is told about its invalid credential. The error's own text is for operators, and names the tenant.
fn reason_for_device(cause: AuthCause) -> &'static str {
    match cause {
        AuthCause::Revoked => "the credential was revoked",
        AuthCause::CertificateExpired => "the credential has expired",
        AuthCause::UnknownCa => "the certificate's CA is no longer trusted",
        AuthCause::Suspended => "the tenant is suspended",
        _ => "the device is no longer enrolled",
    }
}
