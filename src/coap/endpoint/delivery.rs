//! For observations that may skip nothing, and so have to know what has arrived.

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
    /// The peer has stopped answering, and all that was on its way to it is dropped.
    pub fn is_asleep(&self) -> bool {
        self.asleep
    }

    /// Whether a message with `token` waits for its turn or for its acknowledgement.
    pub fn is_sending(&self, token: Token) -> bool {
        self.active.as_ref().is_some_and(|active| {
            let in_flight = active.in_flight.iter().map(|sent| &sent.message);
            in_flight.chain(active.backlog.iter()).any(|message| message.token == token)
        })
    }

    /// Drops each such message.
    pub fn withdraw(&mut self, token: Token) {
        if let Some(active) = &mut self.active {
            active.backlog.retain(|message| message.token != token);
            active.in_flight.take_if(|sent| sent.message.token == token);
        }
    }

    /// How much of a body a notification to the observer of `token` carries.
    pub fn first_block(&mut self, token: Token, channel: &impl SecureChannel) -> usize {
        let largest = Block::first(channel.max_message());
        let requested = self.observation(token).and_then(|observation| observation.block);
        requested.map_or(largest, |block| block.at_most(largest)).size()
    }

    /// Whether the peer has begun to fetch a kept body of `resource`, and has not finished.
    pub fn is_fetching(&self, resource: &R) -> bool {
        self.active.as_ref().is_some_and(|active| active.transfers.is_unfinished(resource))
    }

    pub fn unpin(&mut self, resource: &R) {
        if let Some(active) = &mut self.active {
            active.transfers.unpin(resource);
        }
    }

    /// Makes a copy of the request get an empty acknowledgement, and have no other effect.
    pub fn absorb_copies(&mut self, reply: Reply, now: Now) {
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
        self.absorb_copies(reply, now);
        let role = Role::Separate { block1: None, block2: reply.block2 };
        self.active().backlog.push(Outgoing { token: reply.token, role, response, confirmable: true });
    }
}
