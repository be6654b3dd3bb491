//! The context of one request: who asks, what they may do, and what they were denied.

use kafka_protocol::ResponseError;

use super::{
    listener_state::ListenerState,
    placement::Brokers,
    session::{NodeRequest, SessionHandle},
};
use crate::{
    broker::{BrokerError, Stream},
    model::{filter::TopicFilter, host_port::HostPort, identity::TenantId},
    node::SessionGrants,
    policy::{Action, Denied, Scope},
    store::read::{Requester, StreamStore},
    util::budget::Lease,
};

/// What a request handler works with.
///
/// The connection makes a context for each request, passes it to the handler, and then calls
/// [`report_denial`](Self::report_denial). It drops the context once the response is charged to the tenant's budget.
pub struct RequestContext<'a> {
    pub listener: &'a ListenerState,
    pub session: &'a mut SessionHandle,
    /// The address that this client is told to use if the broker runs alone.
    advertised_listener: &'a HostPort,
    /// A snapshot of the session's grants. A handler that waits takes a new one with `refresh_grants`.
    pub grants: SessionGrants,
    /// The policy's first denial in this request. Later ones are not reported.
    first_denial: Option<Denied>,
    /// The memory that is charged for the records which have been read for the response.
    pub record_leases: Vec<Lease>,
}

impl<'a> RequestContext<'a> {
    pub fn new(
        listener: &'a ListenerState,
        session: &'a mut SessionHandle,
        advertised_listener: &'a HostPort,
    ) -> Self {
        let grants = session.grants.borrow_and_update().clone();
        Self { listener, session, advertised_listener, grants, first_denial: None, record_leases: Vec::new() }
    }

    pub fn tenant(&self) -> TenantId {
        self.grants.access.principal().tenant
    }

    pub fn requester(&self) -> Requester {
        Requester::of(&self.grants.access)
    }

    pub fn store(&self) -> &'a StreamStore {
        &self.listener.server.streams
    }

    pub fn refresh_grants(&mut self) {
        self.grants = self.session.grants.borrow_and_update().clone();
    }

    /// Whether the device and its policy are still those of the snapshot in `grants`.
    pub fn is_access_current(&self) -> bool {
        self.session.grants.borrow().access.is_same(&self.grants.access)
    }

    /// Looks up a stream for a consumer, with the scope of the topics that it may read there. If the policy denies
    /// that, the denial is kept for [`Self::report_denial`].
    pub fn stream_to_read(&mut self, name: &str) -> Result<(Stream, Scope), BrokerError> {
        match self.grants.streams.open(name, &self.grants.access) {
            Ok((stream, scope)) => Ok((stream.clone(), scope)),
            Err(error) => {
                self.note_if_denied(error, self.grants.streams.audit_filter(name));
                Err(error)
            }
        }
    }

    /// Looks up a stream for a producer. A denial is not kept for reporting, since the Metadata handler also calls this
    /// for clients that only consume.
    ///
    /// Any `publish` right is enough here, because each record is checked later against the topic in its key.
    pub fn stream_to_write(&self, name: &str) -> Result<Stream, BrokerError> {
        if !self.grants.access.allows_anywhere(Action::Publish) {
            return Err(BrokerError::Denied(Action::Publish));
        }
        self.grants.streams.named(name).cloned().ok_or(BrokerError::NoStream)
    }

    /// Keeps a denial by the policy for [`Self::report_denial`], unless this request has had one already.
    pub fn note_denial(&mut self, denied: Denied) {
        self.first_denial.get_or_insert(denied);
    }

    /// Calls [`Self::note_denial`] for `topic` if `error` is a denial by the policy.
    pub fn note_if_denied(&mut self, error: BrokerError, topic: TopicFilter) {
        if let BrokerError::Denied(action) = error {
            self.note_denial(Denied { action, topic });
        }
    }

    /// Sends the noted denial to the node, if there is one, and waits until the node has taken it.
    pub async fn report_denial(&mut self) {
        if let Some(denied) = self.first_denial.take() {
            let session = self.session.id;
            self.listener.ask_node(|done| NodeRequest::Denied { session, denied, done }).await;
        }
    }

    /// The Kafka brokers that this client is told of at this moment.
    pub fn brokers(&self) -> Brokers {
        match &self.listener.server.cluster {
            Some(cluster) => Brokers::of_cluster(cluster.this_node, &cluster.membership.borrow()),
            None => Brokers::single(self.advertised_listener.clone()),
        }
    }

    /// Fails unless this node is the coordinator of `group`. The error makes a client look for the coordinator again.
    pub fn check_coordinator(&self, group: &str) -> Result<(), ResponseError> {
        let brokers = self.brokers();
        if brokers.coordinator(self.tenant(), group)?.id == brokers.this_broker {
            Ok(())
        } else {
            Err(ResponseError::NotCoordinator)
        }
    }
}
