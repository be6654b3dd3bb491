//! How an endpoint transmits, retransmits and gives up.
//!
//! One confirmable message is in flight at a time, and the others wait in the backlog. When a peer has a new
//! address, whatever is too large for the channel waits until the peer has answered a ping there. A peer that
//! answers no retransmission is marked as asleep, and keeps its observations.

use std::time::{Duration, Instant};

use super::state::{ActiveState, Endpoint, InFlight, Incoming, Probe, SentNonConfirmable, acknowledgement};
use crate::{
    coap::{
        backlog::{Outgoing, Role},
        backoff::{Backoff, MAX_RETRANSMIT},
        channel::SecureChannel,
        message::{Kind, Message, Token},
        observe::{SEQUENCE_MASK, index_of},
        response::Response,
        transfer::Pinned,
    },
    util::time::Now,
};

/// How many non-confirmable notifications are remembered. A Reset for an older one is ignored.
const MAX_NON_CONFIRMABLE: usize = 32;
/// How long a non-confirmable notification is remembered (RFC 7252 4.8.2).
const NON_LIFETIME: Duration = Duration::from_secs(145);

impl<R: Clone + PartialEq> Endpoint<R> {
    /// Sends what may be sent now, and frees what is no longer needed.
    pub fn flush(&mut self, now: Now, channel: &mut impl SecureChannel) {
        if let Some(bytes) = self.active.as_mut().and_then(|active| active.withheld.take()) {
            self.send_reply(bytes, now, channel);
        }
        while self.transmit_in_flight(now, channel)
            && let Some(next) = self.next_ready()
        {
            if next.has_expired(now.wall) {
                self.mark_behind(next.token)
            } else {
                self.start(next, now, channel)
            }
        }
        self.transmit_call(now, channel);
        self.active.take_if(|active| active.is_idle());
    }

    /// Sends the message in flight if it is due. Returns true if none is in flight and the next one may start.
    fn transmit_in_flight(&mut self, now: Now, channel: &mut impl SecureChannel) -> bool {
        let is_stale = |sent: &mut InFlight| sent.due && sent.message.has_expired(now.wall);
        if let Some(stale) = self.active.as_mut().and_then(|active| active.in_flight.take_if(is_stale)) {
            self.mark_behind(stale.message.token);
        }
        let Some(sent) = self.active.as_mut().and_then(|active| active.in_flight.as_mut()) else {
            return !self.asleep;
        };
        if sent.due && self.unanswered > MAX_RETRANSMIT {
            // Earlier messages expired one after the other, so the peer has been silent for long although no single
            // message has used up its retransmissions.
            self.mark_asleep();
        } else if sent.due && channel.permits(sent.bytes.len()) {
            sent.due = false;
            self.unanswered += 1;
            channel.send(&sent.bytes);
        } else if sent.due {
            self.probe(now, channel);
        }
        false
    }

    /// Takes the first queued message that need not wait for the peer to finish fetching an earlier notification.
    fn next_ready(&mut self) -> Option<Outgoing> {
        let ActiveState { backlog, transfers, .. } = &mut **self.active.as_mut()?;
        backlog.take_first(|message| {
            let index = index_of(&self.observations, message.token).ok();
            index.and_then(|index| self.observations.get(index)).is_none_or(|observation| {
                !message.belongs_to(observation.token)
                    || !transfers.holds_back_notifications(&observation.resource)
            })
        })
    }

    /// Sends `outgoing` at once if it can be non-confirmable, and otherwise makes it the message in flight.
    fn start(&mut self, outgoing: Outgoing, now: Now, channel: &mut impl SecureChannel) {
        let mut message = self.compose(&outgoing, now, channel);
        message.id = self.next_message_id();
        // `permits(usize::MAX)` is false exactly while the peer's address is unproven. Every notification to such an
        // address is confirmable, so that the peer's answer proves the address.
        let is_requested = outgoing.confirmable || !channel.permits(usize::MAX);
        let observation = self.observation(outgoing.token).filter(|_| outgoing.is_notification());
        if observation
            .is_some_and(|observation| !observation.next_is_confirmable(is_requested, now.wall.seconds()))
        {
            self.remember_non_confirmable(message.id, outgoing.token, now);
            return channel.send(&message.encode());
        }
        if outgoing.role == Role::Final {
            self.cancel(outgoing.token);
        }
        message.kind = Kind::Confirmable;
        let id = message.id;
        let bytes = message.encode();
        let backoff = Backoff::start(now.instant);
        self.active().in_flight =
            Some(InFlight { message: outgoing, id, bytes, backoff, proves_address: true, due: true });
    }

    /// Builds the message for `outgoing`. A notification gets its Observe number here, and is pinned if it has more
    /// blocks.
    pub(super) fn compose(&mut self, outgoing: &Outgoing, now: Now, channel: &impl SecureChannel) -> Message {
        let Outgoing { token, role, response, .. } = outgoing;
        if let Role::Separate { block1, block2 } = *role {
            let mut message = response.message(*token, block2, channel.max_message());
            message.options.block1 = block1;
            return message;
        }
        let observation = self.observation(*token).filter(|_| outgoing.is_notification());
        let mut message =
            response.message(*token, observation.as_ref().and_then(|o| o.block), channel.max_message());
        if let Some(resource) = observation.map(|observation| observation.resource.clone()) {
            self.sequence = (self.sequence + 1) & SEQUENCE_MASK;
            message.options.observe = Some(self.sequence);
            message.options.max_age = outgoing.max_age(now.wall);
            if message.options.block2.is_some_and(|block| block.more) {
                self.active()
                    .transfers
                    .pin(Pinned { resource, response: response.clone(), notified: true }, now.instant);
            }
        }
        message
    }

    /// Sends the direct answer to a request. If it is too large for an unproven address, the answer is held back until
    /// the peer has answered a ping there.
    pub(super) fn send_reply(&mut self, bytes: Vec<u8>, now: Now, channel: &mut impl SecureChannel) {
        if bytes.is_empty() {
            return;
        }
        if channel.permits(bytes.len()) {
            return channel.send(&bytes);
        }
        self.active().withheld = Some(bytes);
        self.probe(now, channel);
    }

    /// Pings the peer's unproven address, unless a ping is already out or the peer is asleep.
    pub(super) fn probe(&mut self, now: Now, channel: &mut impl SecureChannel) {
        if self.active().probe.is_none() && !self.asleep {
            let id = self.next_message_id();
            self.active().probe = Some(Probe { id, backoff: Backoff::start(now.instant) });
            channel.send(&Message::empty(Kind::Confirmable, id).encode());
        }
    }

    pub(super) fn remember_non_confirmable(&mut self, id: u16, token: Token, now: Now) {
        let non_confirmable = &mut self.active().non_confirmable;
        if non_confirmable.len() == MAX_NON_CONFIRMABLE {
            non_confirmable.pop_front();
        }
        non_confirmable.push_back(SentNonConfirmable { id, token, expires: now.instant + NON_LIFETIME });
    }

    /// Takes an acknowledgement or a Reset. Either may prove the peer's address, and a Reset of a notification also
    /// ends the observation.
    pub(super) fn on_ack_or_reset(
        &mut self,
        id: u16,
        reset: bool,
        channel: &mut impl SecureChannel,
    ) -> Incoming<R> {
        let Some(active) = &mut self.active else { return Incoming::Handled };
        let sent = active.in_flight.take_if(|sent| sent.id == id);
        let probe = active.probe.take_if(|probe| probe.id == id);
        if probe.is_some() || sent.as_ref().is_some_and(|sent| sent.proves_address) {
            channel.confirm_address();
            active.probe = None;
        }
        let token = match sent {
            Some(sent) => sent.message.is_notification().then_some(sent.message.token),
            None => active.non_confirmable.iter().find(|sent| sent.id == id).map(|sent| sent.token),
        };
        let cancelled = token.filter(|_| reset).and_then(|token| Some((token, self.cancel(token)?)));
        cancelled.map_or(Incoming::Handled, |(token, resource)| Incoming::Cancelled { token, resource })
    }

    /// Call this when the peer has a new address. The message in flight went to the old one, so it is sent again.
    pub fn peer_moved(&mut self, now: Now) {
        if let Some(active) = &mut self.active {
            active.probe = None;
            if let Some(sent) = &mut active.in_flight {
                sent.backoff = Backoff::start(now.instant);
                sent.proves_address = false;
                sent.due = true;
            }
        }
    }

    /// When [`Self::on_timeout`] next has something to do.
    pub fn deadline(&self) -> Option<Instant> {
        let active = self.active.as_ref()?;
        let deadlines = [
            active.exchanges.deadline(),
            active.transfers.deadline(),
            active.in_flight.as_ref().map(|sent| sent.backoff.deadline),
            active.paused_until,
            active.call_state.as_ref().and_then(|call_state| call_state.deadline()),
            active.probe.as_ref().map(|probe| probe.backoff.deadline),
            active.non_confirmable.back().map(|sent| sent.expires),
        ];
        deadlines.into_iter().flatten().min()
    }

    /// Runs the timers that are due. Call [`Self::flush`] afterwards, which sends the retransmissions.
    pub fn on_timeout(&mut self, now: Now, channel: &mut impl SecureChannel) {
        let due = self.deadline().is_some_and(|deadline| deadline <= now.instant);
        let now = now.instant;
        let Some(active) = self.active.as_mut().filter(|_| due) else { return };
        active.exchanges.on_timeout(now, |id| channel.send(&acknowledgement(id)));
        active.transfers.on_timeout(now);
        if let Some(call_state) = &mut active.call_state {
            call_state.on_timeout(now);
        }
        active.paused_until.take_if(|until| *until <= now);
        active.non_confirmable.retain(|sent| sent.expires > now);
        let mut silent = false;
        if let Some(probe) = active.probe.as_mut().filter(|probe| probe.backoff.deadline <= now) {
            silent = !probe.backoff.retry(now);
            if !silent {
                channel.send(&Message::empty(Kind::Confirmable, probe.id).encode());
            }
        }
        if let Some(sent) = active.in_flight.as_mut().filter(|sent| sent.backoff.deadline <= now) {
            silent |= !sent.backoff.retry(now);
            sent.due = true;
        }
        if silent {
            self.mark_asleep();
        }
    }

    /// Marks a peer that has stopped answering as asleep, and drops the responses and notifications for it. The
    /// endpoint keeps what the peer needs when it wakes: which observations are behind, and the final responses of
    /// those that have ended.
    fn mark_asleep(&mut self) {
        self.asleep = true;
        self.drop_all_notifications();
        let active = self.active();
        active.probe = None;
        active.withheld = None;
        active.backlog.retain(|message| message.role == Role::Final);
    }

    /// Ends the endpoint, and sends each observer `response` once, without waiting for an acknowledgement.
    pub fn close(mut self, response: &Response, channel: &mut impl SecureChannel) {
        for observation in std::mem::take(&mut self.observations) {
            let bytes = Message {
                id: self.next_message_id(),
                ..response.message(observation.token, None, channel.max_message())
            }
            .encode();
            if channel.permits(bytes.len()) {
                channel.send(&bytes);
            }
        }
    }
}
