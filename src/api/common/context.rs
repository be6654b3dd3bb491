//! What every handler is given: one session's view of the broker and of its peer.

use super::{
    error::ApiError,
    resource::Resource,
    waiter::{Broker, Subscriber, Task, Waiter},
};
use crate::{
    broker::BrokerError,
    coap::{Endpoint, Reply, Request, Response, SecureChannel, Token},
    model::{
        filter::TopicFilter,
        identity::{SessionId, TenantId},
        path::TopicPath,
    },
    policy::{Access, Action, Denied},
    util::{budget::Budget, time::Now},
};

/// The most requests of one session that wait for the store. A further one gets 5.03.
const MAX_WAITING_REQUESTS: usize = 256;

/// The state of one session, borrowed from the node for one call into the API, with the few operations that most
/// handlers need. The logic of a resource belongs in that resource's own module.
pub struct SessionContext<'a, C> {
    pub broker: &'a mut Broker,
    pub endpoint: &'a mut Endpoint<Resource>,
    /// The endpoint sends its messages through this channel.
    pub channel: &'a mut C,
    /// The device and its rights under the current policy.
    pub access: &'a Access,
    pub session: SessionId,
    pub now: Now,
    /// Collects what the policy has denied. The node counts and logs the entries after the call.
    pub denials: &'a mut Vec<Denied>,
    /// Collects the sensor values that could not be published for a reason other than a denial. The node records them
    /// for the operator.
    pub unpublished: &'a mut Vec<UnpublishedValue>,
}

/// A sensor's value that could not be published to `topic`.
pub struct UnpublishedValue {
    pub topic: TopicPath,
    pub reason: String,
}

impl<C: SecureChannel> SessionContext<'_, C> {
    pub(in crate::api) fn tenant(&self) -> TenantId {
        self.access.principal().tenant
    }

    /// The name under which the broker knows this session's observation with `token`.
    pub(in crate::api) fn subscriber(&self, token: Token) -> Subscriber {
        Subscriber { session: self.session, token }
    }

    /// The value with which the broker hands the store's answer back to this session's `task`.
    pub(in crate::api) fn waiter(&self, task: Task) -> Waiter {
        Waiter { session: self.session, task }
    }

    /// The tenant's limit on the bytes of a payload.
    pub(in crate::api) fn max_payload(&self) -> Result<usize, BrokerError> {
        self.broker.max_payload(self.tenant())
    }

    /// The budget to which bodies are charged while they are on their way to the tenant's devices.
    pub(in crate::api) fn outgoing_budget(&self) -> Result<Budget, BrokerError> {
        self.broker.outgoing_budget(self.tenant()).cloned()
    }

    /// Reassembles a Block1 upload of at most `limit` bytes into the payload of `request` (RFC 7959). For any block but
    /// the last, the error is the 2.31 that asks for the next one, so a handler can simply use `?`.
    pub(in crate::api) fn assemble_upload(
        &mut self,
        request: &mut Request,
        limit: usize,
    ) -> Result<(), ApiError> {
        let budget = self.broker.transfer_budget(self.tenant())?;
        Ok(self.endpoint.assemble(request, limit, budget, self.now)?)
    }

    /// Leaves a request waiting for the store. `submit` hands the waiter to the broker, whose answer comes back as
    /// an event with `task`. If `submit` fails, the request does not wait.
    pub(in crate::api) fn wait_for_store(
        &mut self,
        reply: Reply,
        task: Task,
        submit: impl FnOnce(&mut Broker, Waiter) -> Result<(), BrokerError>,
    ) -> Result<(), ApiError> {
        self.check_waiting_limit()?;
        let waiter = self.waiter(task);
        submit(self.broker, waiter)?;
        self.endpoint.defer(reply, self.now);
        Ok(())
    }

    /// Fails if no further message of this session may wait for the store.
    pub(in crate::api) fn check_waiting_limit(&self) -> Result<(), BrokerError> {
        if self.endpoint.deferred() >= MAX_WAITING_REQUESTS { Err(BrokerError::Busy) } else { Ok(()) }
    }

    pub(in crate::api) fn respond(&mut self, reply: Reply, response: Response) {
        self.endpoint.respond(reply, response, self.now, self.channel);
    }

    /// Responds with `error`, and records it if it is a denial.
    pub(in crate::api) fn respond_with_error(&mut self, reply: Reply, error: ApiError) {
        let response = error.into_response(self.denials);
        self.respond(reply, response);
    }

    /// Sends the error response if a handler has failed. A handler that returns `Ok` has responded or has left the
    /// request waiting.
    pub(in crate::api) fn respond_if_failed(&mut self, reply: Reply, result: Result<(), ApiError>) {
        if let Err(error) = result {
            self.respond_with_error(reply, error);
        }
    }

    /// Converts the broker's error about `topic`. If the policy caused it, it is recorded as a denial on that topic,
    /// which a plain `?` cannot do because the broker's error names no topic.
    pub(in crate::api) fn error_about(
        &mut self,
        topic: impl Into<TopicFilter>,
        error: BrokerError,
    ) -> ApiError {
        match error {
            BrokerError::Denied(action) => ApiError::denied(action, topic),
            BrokerError::SubtreeRemovalDenied
            | BrokerError::ShorterLifetimeDenied
            | BrokerError::FormatChangeDenied => {
                self.denials.push(Denied { action: Action::Remove, topic: topic.into() });
                error.into()
            }
            _ => error.into(),
        }
    }

    /// Sends the queued messages that may be sent.
    pub(in crate::api) fn flush_endpoint(&mut self) {
        self.endpoint.flush(self.now, self.channel);
    }
}
