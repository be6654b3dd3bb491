//! How an endpoint sends: one confirmable message at a time, and little to an unproven address.

use std::time::{Duration, Instant};

use super::state::{Busy, Endpoint, InFlight, Incoming, Probe, SentNonConfirmable, acknowledgement};
use crate::{
    coap::{
        backlog::{Outgoing, Role},
        backoff::{Backoff, MAX_RETRANSMIT},
        channel::SecureChannel,
        message::{Kind, Message, Token},
        observe::SEQUENCE_MASK,
        response::Response,
        transfer::Pinned,
    },
    util::time::Now,
};

/// How many non-confirmable notifications a Reset can name, and for how long (NON_LIFETIME).
const MAX_UNCONFIRMED: usize = 32;
const NON_LIFETIME: Duration = Duration::from_secs(145);

impl<R: Clone + PartialEq> Endpoint<R> {
    /// Sends what may be sent now, and frees what is no longer needed.
    pub fn flush(&mut self, now: Now, link: &mut impl SecureChannel) {
        if let Some(bytes) = self.busy.as_mut().and_then(|busy| busy.withheld.take()) {
            self.send_reply(bytes, now, link);
        }
        while self.transmit_in_flight(now, link)
            && let Some(next) = self.next_ready()
        {
            if next.has_expired(now.wall) {
                self.fall_behind(next.token)
            } else {
                self.start(next, now, link)
            }
        }
        self.transmit_call(now, link);
        self.busy.take_if(|busy| busy.is_idle());
    }

    /// Tells whether the way is free for the next message.
    fn transmit_in_flight(&mut self, now: Now, link: &mut impl SecureChannel) -> bool {
        let is_stale = |sent: &mut InFlight| sent.due && sent.message.has_expired(now.wall);
        if let Some(stale) = self.busy.as_mut().and_then(|busy| busy.in_flight.take_if(is_stale)) {
            self.fall_behind(stale.message.token);
        }
        let Some(sent) = self.busy.as_mut().and_then(|busy| busy.in_flight.as_mut()) else {
            return !self.asleep;
        };
        if sent.due && self.unanswered > MAX_RETRANSMIT {
            // Its forerunners expired one after the other, so no single message has used up its tries.
            self.fall_asleep();
        } else if sent.due && link.permits(sent.bytes.len()) {
            sent.due = false;
            self.unanswered = self.unanswered + 1;
            link.send(&sent.bytes);
        } else if sent.due {
            self.probe(now, link);
        }
        false
    }

    fn next_ready(&mut self) -> Option<Outgoing> {
        let Busy { backlog, transfers, .. } = &mut **self.busy.as_mut()?;
        backlog.take_first(|message| {
            !self.observations.iter().any(|o| message.belongs_to(o.token) && transfers.holds(&o.resource))
        })
    }

    fn start(&mut self, outgoing: Outgoing, now: Now, link: &mut impl SecureChannel) {
        let mut message = self.compose(&outgoing, now, link);
        message.id = self.fresh_id();
        // To an unproven address even a plain notification asks for an answer.
        let wanted = outgoing.confirmable || !link.permits(usize::MAX);
        let observation = self.observation(outgoing.token).filter(|_| outgoing.is_notification());
        if observation.is_some_and(|observation| !observation.confirms(wanted, now.wall.seconds())) {
            self.note_unconfirmed(message.id, outgoing.token, now);
            return link.send(&message.encode());
        }
        if outgoing.role == Role::Final {
            self.cancel(outgoing.token);
        }
        message.kind = Kind::Confirmable;
        let id = message.id;
        let bytes = message.encode();
        let backoff = Backoff::start(now.instant);
        self.busy().in_flight =
            Some(InFlight { message: outgoing, id, bytes, backoff, proves_address: true, due: true });
    }

    /// The message for `outgoing`. A notification gets its number here, and is pinned if it has more blocks.
    pub(super) fn compose(&mut self, outgoing: &Outgoing, now: Now, link: &impl SecureChannel) -> Message {
        let Outgoing { token, role, response, .. } = outgoing;
        if let Role::Separate { block1, block2 } = *role {
            let mut message = response.message(*token, block2, link.max_message());
            message.options.block1 = block1;
            return message;
        }
        let observation = self.observation(*token).filter(|_| outgoing.is_notification());
        let mut message =
            response.message(*token, observation.as_ref().and_then(|o| o.block), link.max_message());
        if let Some(resource) = observation.map(|observation| observation.resource.clone()) {
            self.sequence = (self.sequence + 1) & SEQUENCE_MASK;
            message.options.observe = Some(self.sequence);
            message.options.max_age = outgoing.max_age(now.wall);
            if message.options.block2.is_some_and(|block| block.more) {
                self.busy()
                    .transfers
                    .pin(Pinned { resource, response: response.clone(), notified: true }, now.instant);
            }
        }
        message
    }

    /// Sends the direct answer to a request, or withholds it until the peer's address is proven.
    pub(super) fn send_reply(&mut self, bytes: Vec<u8>, now: Now, link: &mut impl SecureChannel) {
        if bytes.is_empty() {
            return;
        }
        if link.permits(bytes.len()) {
            return link.send(&bytes);
        }
        self.busy().withheld = Some(bytes);
        self.probe(now, link);
    }

    pub(super) fn probe(&mut self, now: Now, link: &mut impl SecureChannel) {
        if self.busy().probe.is_none() && !self.asleep {
            let id = self.fresh_id();
            self.busy().probe = Some(Probe { id, backoff: Backoff::start(now.instant) });
            link.send(&Message::empty(Kind::Confirmable, id).encode());
        }
    }

    pub(super) fn note_unconfirmed(&mut self, id: u16, token: Token, now: Now) {
        let unconfirmed = &mut self.busy().unconfirmed;
        if unconfirmed.len() == MAX_UNCONFIRMED {
            unconfirmed.pop_front();
        }
        unconfirmed.push_back(SentNonConfirmable { id, token, expires: now.instant + NON_LIFETIME });
    }

    /// Takes an acknowledgement or a Reset.
    pub(super) fn answered(&mut self, id: u16, reset: bool, link: &mut impl SecureChannel) -> Incoming<R> {
        let Some(busy) = &mut self.busy else { return Incoming::Handled };
        let sent = busy.in_flight.take_if(|sent| sent.id == id);
        let probe = busy.probe.take_if(|probe| probe.id == id);
        if probe.is_some() || sent.as_ref().is_some_and(|sent| sent.proves_address) {
            link.confirm_address();
            busy.probe = None;
        }
        let token = match sent {
            Some(sent) => sent.message.is_notification().then_some(sent.message.token),
            None => busy.unconfirmed.iter().find(|sent| sent.id == id).map(|sent| sent.token),
        };
        let cancelled = token.filter(|_| reset).and_then(|token| Some((token, self.cancel(token)?)));
        cancelled.map_or(Incoming::Handled, |(token, resource)| Incoming::Cancelled { token, resource })
    }

    /// The peer is at a new address: what is in flight went to the old one, so it is sent again.
    pub fn peer_moved(&mut self, now: Now) {
        if let Some(busy) = &mut self.busy {
            busy.probe = None;
            if let Some(sent) = &mut busy.in_flight {
                sent.backoff = Backoff::start(now.instant);
                sent.proves_address = false;
                sent.due = true;
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let busy = self.busy.as_ref()?;
        let deadlines = [
            busy.exchanges.deadline(),
            busy.transfers.deadline(),
            busy.in_flight.as_ref().map(|sent| sent.backoff.deadline),
            busy.paused_until,
            busy.calling.as_ref().and_then(|calling| calling.deadline()),
            busy.probe.as_ref().map(|probe| probe.backoff.deadline),
            busy.unconfirmed.back().map(|sent| sent.expires),
        ];
        deadlines.into_iter().flatten().min()
    }

    pub fn on_timeout(&mut self, now: Now, link: &mut impl SecureChannel) {
        let due = self.deadline().is_some_and(|deadline| deadline <= now.instant);
        let now = now.instant;
        let Some(busy) = self.busy.as_mut().filter(|_| due) else { return };
        busy.exchanges.on_timeout(now, |id| link.send(&acknowledgement(id)));
        busy.transfers.on_timeout(now);
        if let Some(calling) = &mut busy.calling {
            calling.on_timeout(now);
        }
        busy.paused_until.take_if(|until| *until <= now);
        busy.unconfirmed.retain(|sent| sent.expires > now);
        let mut silent = false;
        if let Some(probe) = busy.probe.as_mut().filter(|probe| probe.backoff.deadline <= now) {
            silent = !probe.backoff.retry(now);
            if !silent {
                link.send(&Message::empty(Kind::Confirmable, probe.id).encode());
            }
        }
        if let Some(sent) = busy.in_flight.as_mut().filter(|sent| sent.backoff.deadline <= now) {
            silent |= !sent.backoff.retry(now);
            sent.due = true;
        }
        if silent {
            self.fall_asleep();
        }
    }

    /// A silent peer keeps only what it needs when it wakes: which observations are behind, or have ended.
    fn fall_asleep(&mut self) {
        self.asleep = true;
        self.drop_all_notifications();
        let busy = self.busy();
        busy.probe = None;
        busy.withheld = None;
        busy.backlog.retain(|message| message.role == Role::Final);
    }

    /// Ends the endpoint, with one attempt to tell each observer why.
    pub fn close(mut self, why: &Response, link: &mut impl SecureChannel) {
        for observation in std::mem::take(&mut self.observations) {
            let bytes =
                Message { id: self.fresh_id(), ..why.message(observation.token, None, link.max_message()) }
                    .encode();
            if link.permits(bytes.len()) {
                link.send(&bytes);
            }
        }
    }
}
