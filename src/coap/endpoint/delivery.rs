//! The methods with which the layer above tracks the delivery of a message. An ordinary observer only needs the newest
//! value. A subscriber of a feed (a topic filter or a stream partition) must not skip a message, so the layer above has
//! to know that one has arrived before it sends the next.

use super::state::{Endpoint, acknowledgement};
use crate::{
    coap::{
        backlog::{Outgoing, Role},
        block::Block,
        channel::SecureChannel,
        message::Token,
        request::Reply,
        response::Response,
    },
    util::time::Now,
};

impl<R: Clone + PartialEq> Endpoint<R> {
    /// Whether the peer has stopped answering. If so, the notifications and responses on their way to it were
    /// dropped.
    pub fn is_asleep(&self) -> bool {
        self.asleep
    }

    /// Whether a message with `token` is queued or waits for its acknowledgement.
    pub fn is_sending(&self, token: Token) -> bool {
        self.active.as_ref().is_some_and(|active| {
            let in_flight = active.in_flight.iter().map(|sent| &sent.message);
            in_flight.chain(active.backlog.iter()).any(|message| message.token == token)
        })
    }

    /// Drops every message with `token` that is queued or waits for its acknowledgement.
    pub fn withdraw(&mut self, token: Token) {
        if let Some(active) = &mut self.active {
            active.backlog.retain(|message| message.token != token);
            active.in_flight.take_if(|sent| sent.message.token == token);
        }
    }

    /// How many bytes of a body fit into a notification to the observer of `token`.
    pub fn notification_block_size(&mut self, token: Token, channel: &impl SecureChannel) -> usize {
        let largest = Block::first(channel.max_message());
        let requested = self.observation(token).and_then(|observation| observation.block);
        requested.map_or(largest, |block| block.at_most(largest)).size()
    }

    /// Whether the peer has yet to fetch the last block of the pinned body of `resource`.
    pub fn is_fetching(&self, resource: &R) -> bool {
        self.active.as_ref().is_some_and(|active| active.transfers.is_unfinished(resource))
    }

    /// Drops the pinned body of `resource`.
    pub fn unpin(&mut self, resource: &R) {
        if let Some(active) = &mut self.active {
            active.transfers.unpin(resource);
        }
    }

    /// Makes a duplicate of the request get an empty acknowledgement, and have no other effect.
    pub fn ignore_duplicates(&mut self, reply: Reply, now: Now) {
        let bytes_to_resend = if reply.confirmable { acknowledgement(reply.key.id) } else { vec![] };
        self.remember(Reply { remember: true, ..reply }, &bytes_to_resend, now);
    }

    /// Responds in a confirmable message of its own, so that [`Self::is_sending`] tells when it has arrived.
    pub fn respond_confirmably(
        &mut self,
        reply: Reply,
        response: Response,
        now: Now,
        channel: &mut impl SecureChannel,
    ) {
        self.acknowledge(reply, channel);
        self.ignore_duplicates(reply, now);
        let role = Role::Separate { block1: None, block2: reply.block2 };
        self.active().backlog.push(Outgoing { token: reply.token, role, response, confirmable: true });
    }
}
