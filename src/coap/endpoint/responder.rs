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
    /// Marks a request as under way: copies are absorbed, and it is acknowledged if the answer takes long.
    pub fn defer(&mut self, reply: Reply, now: Now) {
        self.busy().exchanges.defer(reply.key, reply.token, reply.confirmable, now.instant);
    }

    /// Like [`Self::defer`], but no acknowledgement goes out meanwhile, and a response goes out separately.
    pub fn defer_silently(&mut self, reply: Reply, now: Now) {
        self.defer(Reply { confirmable: false, ..reply }, now);
    }

    /// Takes a request off the waiting list if a later one has used its token for an observation. Its answer would
    /// be taken for that one's, so it gets only an acknowledgement.
    pub fn drop_superseded(&mut self, reply: Reply, link: &mut impl SecureChannel) -> bool {
        let superseded = self.busy.as_ref().is_some_and(|busy| busy.exchanges.is_superseded(reply.key));
        if superseded {
            self.acknowledge(reply, link);
        }
        superseded
    }

    pub(super) fn acknowledge(&mut self, reply: Reply, link: &mut impl SecureChannel) {
        let acknowledged = self.busy.as_mut().is_some_and(|busy| busy.exchanges.settle(reply.key));
        if reply.confirmable && !acknowledged {
            link.send(&acknowledgement(reply.key.id));
        }
    }

    /// How many requests are deferred.
    pub fn deferred(&self) -> usize {
        self.busy.as_ref().map_or(0, |busy| busy.exchanges.pending())
    }

    pub fn respond(&mut self, reply: Reply, response: Response, now: Now, link: &mut impl SecureChannel) {
        let block1 = reply.block1.filter(|_| response.code.is_success());
        let role = Role::Separate { block1, block2: reply.block2 };
        self.answer(reply, Outgoing { token: reply.token, role, response, confirmable: true }, now, link);
    }

    /// Responds with a body, and keeps it for the requests of its later blocks.
    pub fn respond_pinned(
        &mut self,
        reply: Reply,
        resource: R,
        response: Response,
        now: Now,
        link: &mut impl SecureChannel,
    ) {
        if reply.has_more(&response, link) {
            self.busy()
                .transfers
                .pin(Pinned { resource, response: response.clone(), notified: false }, now.instant);
        }
        self.respond(reply, response, now, link);
    }

    /// The kept body, if `reply` asks for a later block of one.
    pub fn pinned(
        &mut self,
        reply: Reply,
        resource: &R,
        now: Now,
        link: &impl SecureChannel,
    ) -> Option<Response> {
        let block = Some(reply.block(link)).filter(|block| block.number > 0)?;
        self.busy.as_mut()?.transfers.continued(resource, block, now.instant)
    }

    /// The resources whose bodies are kept, the latest first.
    pub fn pinned_resources(&self) -> impl Iterator<Item = &R> {
        self.busy.iter().flat_map(|busy| busy.transfers.resources().rev())
    }

    /// Sends `answer` on the acknowledgement if that is still to come, and else as a message of its own.
    pub(super) fn answer(&mut self, reply: Reply, answer: Outgoing, now: Now, link: &mut impl SecureChannel) {
        let acknowledged = self.busy.as_mut().is_some_and(|busy| busy.exchanges.settle(reply.key));
        if reply.confirmable && acknowledged {
            self.remember(reply, &acknowledgement(reply.key.id), now);
            return self.busy().backlog.push(answer);
        }
        let mut message = self.compose(&answer, now, link);
        (message.kind, message.id) = match reply.confirmable {
            true => (Kind::Acknowledgement, reply.key.id),
            false => (Kind::NonConfirmable, self.fresh_id()),
        };
        if !reply.confirmable && answer.is_notification() {
            self.note_unconfirmed(message.id, answer.token, now);
        }
        let bytes = message.encode();
        self.remember(reply, if reply.confirmable { &bytes } else { &[] }, now);
        self.send_reply(bytes, now, link);
    }

    pub(super) fn remember(&mut self, reply: Reply, bytes: &[u8], now: Now) {
        if reply.remember {
            self.busy().exchanges.remember(reply.key, bytes, now.instant);
        }
    }
}
