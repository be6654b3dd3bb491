//! How an endpoint responds to a request: on the acknowledgement if the response is ready in time, and otherwise in
//! a separate message (RFC 7252 5.2).

use super::state::{Endpoint, acknowledgement};
use crate::{
    coap::{
        backlog::{Outgoing, Role},
        channel::SecureChannel,
        message::Kind,
        request::Reply,
        response::Response,
        transfer::Pinned,
    },
    util::time::Now,
};

impl<R: Clone + PartialEq> Endpoint<R> {
    /// Marks a request as waiting for its response. Duplicates of it are then ignored, and it gets an empty
    /// acknowledgement if the response takes long.
    pub fn defer(&mut self, reply: Reply, now: Now) {
        self.active().exchanges.defer(reply.key, reply.token, reply.confirmable, now.instant);
    }

    /// Like [`Self::defer`], but no acknowledgement is sent in the meantime, and the response is sent separately.
    pub fn defer_silently(&mut self, reply: Reply, now: Now) {
        self.defer(Reply { confirmable: false, ..reply }, now);
    }

    /// Ends a deferred request with an empty acknowledgement and no response if a later request with Observe has reused
    /// its token, and tells whether it did. The peer would mistake the response for that of the later request.
    pub fn drop_superseded(&mut self, reply: Reply, channel: &mut impl SecureChannel) -> bool {
        let superseded = self.active.as_ref().is_some_and(|active| active.exchanges.is_superseded(reply.key));
        if superseded {
            self.acknowledge(reply, channel);
        }
        superseded
    }

    /// Ends a request's deferral, and sends an empty acknowledgement if one is still owed.
    pub(super) fn acknowledge(&mut self, reply: Reply, channel: &mut impl SecureChannel) {
        let acknowledged =
            self.active.as_mut().is_some_and(|active| active.exchanges.end_deferral(reply.key));
        if reply.confirmable && !acknowledged {
            channel.send(&acknowledgement(reply.key.id));
        }
    }

    /// How many requests are deferred.
    pub fn deferred(&self) -> usize {
        self.active.as_ref().map_or(0, |active| active.exchanges.pending())
    }

    /// Responds to a request, whether or not it was deferred.
    pub fn respond(&mut self, reply: Reply, response: Response, now: Now, channel: &mut impl SecureChannel) {
        let block1 = reply.block1.filter(|_| response.code.is_success());
        let role = Role::Separate { block1, block2: reply.block2 };
        self.send_response(
            reply,
            Outgoing { token: reply.token, role, response, confirmable: true },
            now,
            channel,
        );
    }

    /// Responds with a body. If the body has further blocks, the endpoint keeps ("pins") it for the peer's next
    /// requests, so that all blocks come from the same value.
    pub fn respond_pinned(
        &mut self,
        reply: Reply,
        resource: R,
        response: Response,
        now: Now,
        channel: &mut impl SecureChannel,
    ) {
        if reply.has_more(&response, channel) {
            self.active()
                .transfers
                .pin(Pinned { resource, response: response.clone(), notified: false }, now.instant);
        }
        self.respond(reply, response, now, channel);
    }

    /// The pinned body of `resource`, if there is one and `reply` asks for a block other than the first.
    pub fn pinned(
        &mut self,
        reply: Reply,
        resource: &R,
        now: Now,
        channel: &impl SecureChannel,
    ) -> Option<Response> {
        let block = Some(reply.block(channel)).filter(|block| block.number > 0)?;
        self.active.as_mut()?.transfers.continued(resource, block, now.instant)
    }

    /// The resources whose bodies are pinned, the latest first.
    pub fn pinned_resources(&self) -> impl Iterator<Item = &R> {
        self.active.iter().flat_map(|active| active.transfers.resources().rev())
    }

    /// Piggybacks `outgoing` on the acknowledgement if that has not been sent yet, and otherwise sends it as a
    /// message of its own.
    pub(super) fn send_response(
        &mut self,
        reply: Reply,
        outgoing: Outgoing,
        now: Now,
        channel: &mut impl SecureChannel,
    ) {
        let acknowledged =
            self.active.as_mut().is_some_and(|active| active.exchanges.end_deferral(reply.key));
        if reply.confirmable && acknowledged {
            self.remember(reply, &acknowledgement(reply.key.id), now);
            return self.active().backlog.push(outgoing);
        }
        let mut message = self.compose(&outgoing, now, channel);
        (message.kind, message.id) = match reply.confirmable {
            true => (Kind::Acknowledgement, reply.key.id),
            false => (Kind::NonConfirmable, self.next_message_id()),
        };
        if !reply.confirmable && outgoing.is_notification() {
            self.remember_non_confirmable(message.id, outgoing.token, now);
        }
        let bytes = message.encode();
        self.remember(reply, if reply.confirmable { &bytes } else { &[] }, now);
        self.send_reply(bytes, now, channel);
    }

    /// Caches `bytes` as what a duplicate of the request gets. Empty bytes mean that a duplicate gets nothing.
    pub(super) fn remember(&mut self, reply: Reply, bytes: &[u8], now: Now) {
        if reply.remember {
            self.active().exchanges.remember(reply.key, bytes, now.instant);
        }
    }
}
