//! What the task of an external session, such as a Kafka connection, can ask of the node.

use std::{net::SocketAddr, time::Duration};

use super::{
    admission::{self, Admissions},
    manager::{SessionManager, Termination},
    monitor::FailedHandshake,
    session::SessionTransport,
};
use crate::{
    api::{Subscriber, Waiter},
    broker::{BrokerError, PartitionId, ProduceBatch},
    model::identity::{AuthError, SessionId, VerifiedCertificate},
    policy::{Denied, Scope},
    util::time::Now,
};

/// The node's interface for external sessions, which `Node::external` returns. A session begins with [`Self::admit`]
/// and ends with [`Self::close`]. A result that needs the store comes later, as an `ExternalEvent` in the node's
/// outbox.
pub struct ExternalApi<'a> {
    pub(super) admissions: &'a mut Admissions,
    pub(super) sessions: &'a mut SessionManager,
}

impl ExternalApi<'_> {
    /// Asks for a session for a peer whose certificate chain is verified. `Admitted` or `Closed` follows.
    pub fn admit(&mut self, peer: SocketAddr, certificate: VerifiedCertificate) -> SessionId {
        self.admissions.begin_external(self.sessions, peer, certificate)
    }

    /// Reports a peer whose TLS handshake has failed, so that it is counted and logged like a DTLS peer.
    pub fn handshake_failed(&mut self, peer: SocketAddr, error: AuthError, now: Now) {
        admission::report_failure(self.sessions, &FailedHandshake { peer, credential: None, error }, now);
    }

    /// Replaces the partitions for which the session gets `RecordsAvailable`.
    pub fn subscribe(&mut self, id: SessionId, partitions: Vec<(Scope, PartitionId)>) {
        let Some(session) = self.sessions.table.get_mut(id) else { return };
        let SessionTransport::External(state) = &mut session.transport else { return };
        state.unsubscribe_all(id, &mut self.sessions.broker);
        for (scope, partition) in partitions {
            self.sessions.broker.subscribe_feed(&scope, Some(partition), Subscriber::external(id));
            state.partitions.push(partition);
        }
    }

    /// Queues a batch of publishes, after which `Produced` follows. Returns how long the session has to wait before
    /// its next batch, to stay within its rate limits.
    pub fn produce(&mut self, id: SessionId, batch: ProduceBatch, now: Now) -> Result<Duration, BrokerError> {
        let session =
            self.sessions.table.get(id).filter(|_| !self.sessions.draining).ok_or(BrokerError::Busy)?;
        // The task made the permits on another thread, perhaps under rights that the device has lost since.
        if !batch.writes().iter().all(|write| write.permit.access().is_same(&session.access)) {
            return Err(BrokerError::Busy);
        }
        let waiter = Waiter::external(id, batch.partition);
        self.sessions.broker.produce(batch, waiter, now.instant)
    }

    /// Reports a request that the task has refused under the session's policy.
    pub fn request_denied(&mut self, id: SessionId, denied: &Denied, now: Now) {
        if let Some(session) = self.sessions.table.get(id)
            && let Some(tenant) = self.sessions.tenants.get(&session.principal().tenant)
        {
            self.sessions.monitor.request_denied(&tenant.name, session.principal(), denied, now);
        }
    }

    /// Ends a session whose connection has closed.
    pub fn close(&mut self, id: SessionId, now: Now) {
        self.sessions.end(id, Termination::CLOSED_BY_PEER, now);
    }
}
