//! How an endpoint's observations begin, take values and end.

use super::{Endpoint, Link, Reply, acknowledgement};
use crate::{
    coap::{
        Response, Token,
        observe::{MAX_OBSERVATIONS, Observation, Outgoing, Role},
    },
    time::Now,
};

impl<R: Clone + PartialEq> Endpoint<R> {
    /// Whether a request with `token` could start, or renew, an observation.
    pub fn can_observe(&self, token: Token) -> bool {
        self.observations.len() < MAX_OBSERVATIONS || self.observations.iter().any(|o| o.token == token)
    }

    /// Starts an observation and answers with `first`. Without one the request is only acknowledged, and the
    /// first notification is its answer.
    pub fn observe(
        &mut self,
        reply: Reply,
        resource: R,
        first: Option<Response>,
        now: Now,
        link: &mut impl Link,
    ) {
        let token = reply.token;
        self.cancel(token);
        // The final response of an earlier observation may still be on its way, and would end this one.
        self.discard(token);
        let latest = first.as_ref().and_then(|response| response.etag);
        let mut observation = Observation {
            token,
            resource,
            block: reply.block2,
            latest,
            credit: 0,
            credited: 0,
            ending: false,
        };
        observation.renew_credit(now.wall.seconds());
        self.observations.reserve_exact(usize::from(self.observations.is_empty()));
        self.observations.push(observation);
        if let Some(response) = first {
            self.answer(
                reply,
                Outgoing { token, role: Role::Notification, response, confirmable: true },
                now,
                link,
            );
        } else {
            let acknowledged = self.busy.as_mut().is_some_and(|busy| busy.exchanges.settle(reply.key));
            if reply.confirmable && !acknowledged {
                link.send(&acknowledgement(reply.key.id));
            }
        }
    }

    /// Queues a value, unless it is the one that the observer got last.
    pub fn notify(&mut self, token: Token, response: Response, confirmable: bool) {
        let Some(observation) = self.observation(token).filter(|o| !o.ending && o.latest != response.etag)
        else {
            return;
        };
        observation.latest = response.etag;
        let asleep = self.asleep;
        let backlog = &mut self.busy().backlog;
        backlog.push(Outgoing { token, role: Role::Notification, response, confirmable });
        if asleep {
            backlog.keep_newest();
        }
    }

    /// Ends an observation with `response`, after the values that are already waiting.
    pub fn finish(&mut self, token: Token, response: Response) {
        if let Some(observation) = self.observation(token).filter(|observation| !observation.ending) {
            observation.ending = true;
            self.busy().backlog.push(Outgoing { token, role: Role::Final, response, confirmable: true });
        }
    }

    /// Ends an observation with `response` at once: no value follows, not even as a retransmission.
    pub fn revoke(&mut self, token: Token, response: Response) {
        self.discard(token);
        if let Some(observation) = self.observation(token) {
            observation.ending = true;
            self.busy().backlog.push_front(Outgoing {
                token,
                role: Role::Final,
                response,
                confirmable: true,
            });
        }
    }

    /// Ends an observation without a word, and returns what it observed.
    pub fn cancel(&mut self, token: Token) -> Option<R> {
        let index = self.observations.iter().position(|observation| observation.token == token)?;
        self.discard(token);
        Some(self.observations.swap_remove(index).resource)
    }

    /// Drops the bodies kept for later blocks that `keep` refuses, and any response that is being withheld.
    /// `keep` is also told whether the body went out as a notification.
    pub fn retain_bodies(&mut self, mut keep: impl FnMut(&R, bool) -> bool) {
        if let Some(busy) = &mut self.busy {
            busy.transfers.retain(|pinned| keep(&pinned.resource, pinned.notified));
            busy.withheld = None;
        }
    }

    pub fn observations(&self) -> impl Iterator<Item = (Token, &R)> {
        self.observations.iter().map(|observation| (observation.token, &observation.resource))
    }

    pub(super) fn observation(&mut self, token: Token) -> Option<&mut Observation<R>> {
        self.observations.iter_mut().find(|observation| observation.token == token)
    }

    fn discard(&mut self, token: Token) {
        if let Some(busy) = &mut self.busy {
            busy.backlog.retain(|message| !message.belongs_to(token));
            busy.in_flight.take_if(|sent| sent.message.belongs_to(token));
            busy.unconfirmed.retain(|(_, of, _)| *of != token);
        }
    }

    #[cfg(test)]
    pub fn set_sequence(&mut self, sequence: u32) {
        self.sequence = sequence;
    }
}
