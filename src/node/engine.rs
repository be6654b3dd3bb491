//! The node's entry points. Each hands its input to the part that is responsible for it.

use std::{sync::Arc, time::Instant};

use super::{
    activity::ActivityBuffer,
    admission::Admissions,
    control::{ControlUpdate, LookupPurpose, TenantState},
    counters::Counters,
    external::ExternalApi,
    forwarding::{ForwardedRecord, Forwarder},
    limits::NodeLimits,
    manager::SessionManager,
    outbox::Outbox,
    restart::{self, SavedChunk},
    scheduler::{Scheduler, Stopwatch},
    session::Session,
    snapshot::Snapshot,
    sweep::SweepKind,
};
use crate::{
    api,
    dtls::{self, CID_LEN, Dropped, HandshakeJobResult, Received, Record, ServerContext},
    model::{
        identity::{Admission, AuthError, DeviceId, NodeId, Secret, SessionId, TenantId},
        route::Route,
    },
    util::time::Now,
};

/// One broker process without its I/O. One thread calls it in a loop, and each pass is called a turn:
///
/// 1. Pass in what has arrived, with [`Self::update`], [`Self::handshake_job_done`] and [`Self::receive`]. The store's
///    reports go to [`Self::broker`].
/// 2. Call [`Self::work`].
/// 3. Carry out what is in [`Self::outbox`], and take the store's jobs and queries from [`Self::broker`].
/// 4. Wait for more input, but no longer than until [`Self::deadline`].
pub struct Node {
    pub(super) sessions: SessionManager,
    pub(super) admissions: Admissions,
    scheduler: Scheduler,
    forwarder: Option<Forwarder>,
    /// Each record is decrypted into this buffer.
    plaintext: Vec<u8>,
}

impl Node {
    pub fn new(context: ServerContext, limits: NodeLimits, now: Instant) -> Self {
        Self {
            sessions: SessionManager::new(limits),
            admissions: Admissions::new(context, limits.handshakes, now),
            scheduler: Scheduler::new(),
            forwarder: None,
            plaintext: Vec::new(),
        }
    }

    /// Lets the node measure what each tenant's work costs. Without a stopwatch it counts steps and datagrams instead.
    pub fn set_stopwatch(&mut self, stopwatch: Stopwatch) {
        self.scheduler.stopwatch = stopwatch;
    }

    /// Makes this the node `id` of a cluster. The call has to come before the first session.
    pub fn join_cluster(&mut self, id: NodeId) {
        self.admissions.acceptor.node = id;
        self.forwarder = Some(Forwarder::new(id));
        self.sessions.broker.join_cluster();
    }

    /// Takes a datagram from one of the node's sockets.
    pub fn receive(&mut self, route: Route, datagram: &[u8], now: Now) {
        self.sessions.monitor.counters.datagrams_received += 1;
        self.receive_records(route, datagram, now);
    }

    /// Takes the records of a datagram, or a record that another node has forwarded.
    pub fn receive_records(&mut self, route: Route, records: &[u8], now: Now) {
        for record in dtls::records(records, CID_LEN) {
            if let Err(reason) = record.and_then(|record| self.receive_record(route, &record, now)) {
                *self.sessions.monitor.counters.dropped.entry(reason).or_default() += 1;
            }
        }
    }

    /// Offers a record to its session, then to another node, and then to the handshakes.
    fn receive_record(&mut self, route: Route, record: &Record<'_>, now: Now) -> Result<(), Dropped> {
        let mut rejected_by_session = None;
        if let Some(id) = self.sessions.table.session_for_record(route, record)
            && let Some(state) = self.sessions.table.get_mut(id).and_then(Session::dtls_mut)
        {
            match state.dtls.receive(route, record, &mut self.plaintext, &mut self.sessions.outbox.datagrams)
            {
                Ok(received) => {
                    let has_moved = received == Received::Data { moved: true };
                    self.sessions.monitor.counters.address_changes += u64::from(has_moved);
                    return self.scheduler.receive(&mut self.sessions, id, received, &self.plaintext, now);
                }
                // The record may still belong to a new handshake from the same address.
                Err(reason) => rejected_by_session = Some(reason),
            }
        }
        if rejected_by_session.is_none()
            && let Some(forwarder) = &mut self.forwarder
            && let Some(owner) = forwarder.destination(route, record)
        {
            forwarder.forward(owner, route, record, now.instant)?;
            self.sessions.monitor.counters.forwarded_records += 1;
            return Ok(());
        }
        if self.sessions.draining || route.via.is_some() {
            return Err(rejected_by_session.unwrap_or(Dropped::UnknownSession));
        }
        let result = self.admissions.receive_record(&mut self.sessions, route, record, now);
        result.map_err(|reason| rejected_by_session.unwrap_or(reason))
    }

    /// Takes the result of a job from [`Outbox::handshake_jobs`].
    pub fn handshake_job_done(&mut self, result: HandshakeJobResult, now: Now) {
        self.admissions.job_done(&mut self.sessions, result, now);
    }

    /// Takes an operator's change, or the answer to one of [`Outbox::lookups`].
    pub fn update(&mut self, update: ControlUpdate, now: Now) {
        match update {
            ControlUpdate::Tenant(tenant) => self.set_tenant(tenant, now),
            ControlUpdate::TenantRemoved(tenant) => {
                self.sessions.tenants.remove(&tenant);
                self.sessions.broker.remove_tenant(tenant);
                self.refresh_external_sessions(tenant, now);
                self.scheduler.sweeps.start(tenant, SweepKind::Refresh);
            }
            ControlUpdate::Anchors(anchors) => self.admissions.acceptor.set_anchors(anchors),
            ControlUpdate::TrustChanged(tenant) => {
                for id in self.sessions.table.external_of(tenant, None) {
                    self.sessions.recheck_credential(id);
                }
                self.scheduler.sweeps.start(tenant, SweepKind::Recheck);
            }
            ControlUpdate::DeviceChanged(tenant, device) => self.recheck_device(tenant, device),
            ControlUpdate::TopicsChanged(tenant, Some(changes)) => {
                self.sessions.broker.invalidate_topics(tenant, changes)
            }
            ControlUpdate::TopicsChanged(tenant, None) => self.sessions.broker.invalidate_tenant(tenant),
            ControlUpdate::LookupAnswered(lookup, answer) if lookup.purpose == LookupPurpose::Recheck => {
                self.sessions.recheck_answered(&lookup, answer, now);
            }
            ControlUpdate::LookupAnswered(lookup, answer) => {
                self.admissions.lookup_answered(&mut self.sessions, lookup, answer, now);
            }
        }
    }

    fn set_tenant(&mut self, tenant: TenantState, now: Now) {
        let id = tenant.id;
        self.sessions.broker.set_tenant(id, tenant.limits, tenant.streams.clone());
        let earlier = self.sessions.tenants.get(&id);
        if earlier.is_some_and(|earlier| tenant.suspended || !Arc::ptr_eq(&earlier.policy, &tenant.policy)) {
            self.scheduler.sweeps.start(id, SweepKind::Refresh);
        }
        self.sessions.tenants.insert(id, tenant);
        self.refresh_external_sessions(id, now);
    }

    /// Brings the tenant's external sessions up to date at once. They check requests against a copy of their grants, so
    /// they cannot wait for a sweep, and a tenant has few of them.
    fn refresh_external_sessions(&mut self, tenant: TenantId, now: Now) {
        for id in self.sessions.table.external_of(tenant, None) {
            self.sessions.refresh(id, now);
        }
    }

    fn recheck_device(&mut self, tenant: TenantId, device: DeviceId) {
        let table = &self.sessions.table;
        let mut ids: Vec<SessionId> = table.dtls_of_device(tenant, device).map(|(id, _)| id).collect();
        ids.extend(table.external_of(tenant, Some(device)));
        for id in ids {
            self.sessions.recheck_credential(id);
        }
    }

    /// Does one turn's share of what is due: queued messages, the broker's events, timers, sweeps and timeouts.
    pub fn work(&mut self, now: Now) {
        self.scheduler.work(&mut self.sessions, now);
        self.sessions.broker.on_timeout(now.instant);
        self.admissions.on_timeout(&mut self.sessions, now);
    }

    /// When [`Self::work`] has to be called next, even if no input arrives.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let SessionManager { broker, table, .. } = &self.sessions;
        let at_once = self.scheduler.has_work(&self.sessions).then_some(now);
        let deadlines =
            [at_once, table.deadline(), broker.deadline(now), self.admissions.acceptor.deadline()];
        deadlines.into_iter().flatten().min()
    }

    pub fn outbox(&mut self) -> &mut Outbox {
        &mut self.sessions.outbox
    }

    /// The records that have to go to other nodes of the cluster.
    pub fn take_forwarded_records(&mut self) -> Vec<ForwardedRecord> {
        self.forwarder.as_mut().map(Forwarder::take_queued).unwrap_or_default()
    }

    pub fn broker(&mut self) -> &mut api::Broker {
        &mut self.sessions.broker
    }

    pub fn external(&mut self) -> ExternalApi<'_> {
        ExternalApi { admissions: &mut self.admissions, sessions: &mut self.sessions }
    }

    /// Makes new handshakes present another certificate.
    pub fn set_certificate(&mut self, context: ServerContext) {
        self.admissions.acceptor.set_context(context);
    }

    pub fn counters(&mut self) -> &mut Counters {
        &mut self.sessions.monitor.counters
    }

    pub fn snapshot(&self) -> Snapshot {
        Snapshot::take(&self.sessions, self.admissions.acceptor.half_open())
    }

    /// Returns what has been recorded about devices since the last call.
    pub fn take_activity(&mut self) -> ActivityBuffer {
        std::mem::take(&mut self.sessions.monitor.activity)
    }

    /// Makes the node ignore new requests and handshakes. It still answers the requests that it has accepted.
    pub fn start_draining(&mut self) {
        self.sessions.draining = true;
    }

    /// Encodes all DTLS sessions as chunks for [`SavedChunk::decode`]. The call consumes the node, because a record
    /// that was sent after the save would repeat its nonce after the restore.
    pub fn save(self, now: Now) -> impl Iterator<Item = anyhow::Result<Secret>> {
        restart::save(self.sessions, now)
    }

    /// Continues the saved sessions. `answers` are the store's answers to [`SavedChunk::lookups`], in order.
    pub fn restore(&mut self, chunk: SavedChunk, answers: Vec<Result<Admission, AuthError>>, now: Now) {
        restart::restore(&mut self.sessions, chunk, answers, now);
    }
}
