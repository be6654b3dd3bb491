//! How an endpoint's observations begin, are notified and end (RFC 7641).
//!
//! When a notification cannot be queued or delivered, it is dropped and its observation is marked as behind. Once the
//! peer can take more, [`Endpoint::next_lagging_observation`] returns that observation, and the layer above sends it
//! the current value. A slow or sleeping peer thus skips values, but always ends up with the newest.

use std::{collections::HashSet, num::NonZeroU32, time::Instant};

use super::state::Endpoint;
use crate::{
    coap::{
        backlog::{Outgoing, Role},
        channel::SecureChannel,
        message::Token,
        observe::{MAX_OBSERVATIONS, Observation, index_of},
        request::Reply,
        response::Response,
    },
    util::{budget::Budget, time::Now},
};

impl<R: Clone + PartialEq> Endpoint<R> {
    /// Whether a request with `token` could start, or renew, an observation.
    pub fn can_observe(&self, token: Token) -> bool {
        self.observations.len() < MAX_OBSERVATIONS || index_of(&self.observations, token).is_ok()
    }

    /// Starts an observation, in place of any with the same token, and responds with `first`. Without a first
    /// value, the request is only acknowledged, and the first notification serves as its response.
    pub fn observe(
        &mut self,
        reply: Reply,
        resource: R,
        first: Option<Response>,
        now: Now,
        channel: &mut impl SecureChannel,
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
            format: first.as_ref().and_then(|response| response.format),
            credit: 0,
            credited: 0,
            observer_check: None,
            ending: false,
            behind: false,
        };
        observation.renew_credit(now.wall.seconds());
        self.observations.reserve_exact(usize::from(self.observations.is_empty()));
        let (Ok(index) | Err(index)) = index_of(&self.observations, token);
        self.observations.insert(index, observation);
        if let Some(response) = first {
            self.send_response(
                reply,
                Outgoing { token, role: Role::Notification(now.wall), response, confirmable: true },
                now,
                channel,
            );
        } else {
            self.acknowledge(reply, channel);
        }
    }

    /// Sets the observation's `observer-check` interval from CoAP publish-subscribe. A notification is confirmable if
    /// this many seconds have passed since the last confirmable one.
    pub fn set_observer_check(&mut self, token: Token, observer_check: Option<NonZeroU32>) {
        if let Some(observation) = self.observation(token) {
            observation.observer_check = observer_check;
        }
    }

    /// The observations that have an observer check, and have missed a value because the peer stopped answering.
    /// The caller ends them.
    pub fn failed_observer_checks(&self) -> Vec<(Token, R)> {
        if !self.asleep {
            return Vec::new();
        }
        self.observations
            .iter()
            .filter(|observation| {
                observation.observer_check.is_some() && observation.behind && !observation.ending
            })
            .map(|observation| (observation.token, observation.resource.clone()))
            .collect()
    }

    /// Whether the observer of `token` has been sent a value in a format other than `format`.
    pub fn has_other_format(&mut self, token: Token, format: Option<u16>) -> bool {
        self.observation(token)
            .is_some_and(|observation| observation.format.is_some() && observation.format != format)
    }

    /// Whether the observation of `token` is open, and its latest value is not the one with this ETag.
    pub fn needs_value(&mut self, token: Token, etag: Token) -> bool {
        self.observation(token)
            .is_some_and(|observation| !observation.ending && observation.latest != Some(etag))
    }

    /// Queues a notification. If the peer is asleep or the backlog is full, the observation is marked as behind
    /// instead. A full backlog also loses all its queued notifications, whose observations are marked in the same way.
    pub fn notify(&mut self, token: Token, response: Response, confirmable: bool, budget: &Budget, now: Now) {
        if self.asleep {
            return self.mark_behind(token);
        }
        if !self.active().backlog.reserve_notification(budget) {
            self.drop_queued_notifications();
            return self.mark_behind(token);
        }
        let Some(observation) = self.observation(token) else { return };
        observation.latest = response.etag;
        observation.format = response.format;
        observation.behind = false;
        self.active().backlog.push(Outgoing {
            token,
            role: Role::Notification(now.wall),
            response,
            confirmable,
        });
    }

    /// Notes that the observer of `token` has missed a value, so that [`Self::next_lagging_observation`] returns its
    /// observation later.
    pub fn mark_behind(&mut self, token: Token) {
        if let Some(observation) = self.observation(token) {
            observation.latest = None;
            observation.behind = true;
            self.behind = true;
        }
    }

    /// Drops the notification in flight as well as the queued ones, and marks their observations as behind.
    pub(super) fn drop_all_notifications(&mut self) {
        if let Some(active) = &mut self.active
            && let Some(sent) = active.in_flight.take()
        {
            active.backlog.push_front(sent.message);
        }
        self.drop_queued_notifications();
    }

    /// Drops the notifications in the backlog, and marks their observations as behind.
    fn drop_queued_notifications(&mut self) {
        let Some(active) = &mut self.active else { return };
        let mut dropped = HashSet::new();
        active.backlog.retain(|message| {
            if message.is_notification() {
                dropped.insert(message.token);
            }
            !message.is_notification()
        });
        for token in dropped {
            self.mark_behind(token);
        }
    }

    /// Picks an observation that is behind and can take a value now. The caller has to send it the current value.
    pub fn next_lagging_observation(&mut self) -> Option<(Token, R)> {
        let is_ready = self
            .active
            .as_ref()
            .is_none_or(|active| active.paused_until.is_none() && active.backlog.is_short());
        if !self.behind || self.asleep || !is_ready {
            return None;
        }
        // The search starts at a random index, so that busy topics cannot keep a quiet one waiting.
        let start = fastrand::usize(..=self.observations.len());
        let (before, after) = self.observations.split_at_mut(start);
        let next =
            after.iter_mut().chain(before).find(|observation| observation.behind && !observation.ending);
        self.behind = next.is_some();
        next.map(|observation| {
            observation.behind = false;
            (observation.token, observation.resource.clone())
        })
    }

    /// Makes [`Self::next_lagging_observation`] pick nothing before `until`. `None` ends the pause.
    pub fn pause_catching_up(&mut self, until: Option<Instant>) {
        self.active().paused_until = until;
    }

    /// Ends an observation with `response`, after the values that are already waiting.
    pub fn finish(&mut self, token: Token, response: Response) {
        if let Some(observation) = self.observation(token).filter(|observation| !observation.ending) {
            observation.ending = true;
            self.active().backlog.push(Outgoing { token, role: Role::Final, response, confirmable: true });
        }
    }

    /// Ends an observation with `response` at once. No value follows, not even as a retransmission.
    pub fn revoke(&mut self, token: Token, response: Response) {
        self.discard(token);
        if let Some(observation) = self.observation(token) {
            observation.ending = true;
            self.active().backlog.push_front(Outgoing {
                token,
                role: Role::Final,
                response,
                confirmable: true,
            });
        }
    }

    /// Ends an observation without telling the peer, and returns the resource that it observed.
    pub fn cancel(&mut self, token: Token) -> Option<R> {
        let index = index_of(&self.observations, token).ok()?;
        self.discard(token);
        Some(self.observations.remove(index).resource)
    }

    /// Drops the bodies that are pinned for block-wise transfer and for which `keep` is false, and any response that
    /// waits for the peer's address to be proven. Call it when the peer's rights have changed. The second argument of
    /// `keep` is whether the body went out as a notification.
    pub fn retain_pinned(&mut self, mut keep: impl FnMut(&R, bool) -> bool) {
        if let Some(active) = &mut self.active {
            active.transfers.retain(|pinned| keep(&pinned.resource, pinned.notified));
            active.withheld = None;
        }
    }

    pub fn observations(&self) -> impl Iterator<Item = (Token, &R)> {
        self.observations.iter().map(|observation| (observation.token, &observation.resource))
    }

    /// The resource that the observation with `token` observes.
    pub fn observed(&self, token: Token) -> Option<&R> {
        let index = index_of(&self.observations, token).ok()?;
        Some(&self.observations.get(index)?.resource)
    }

    pub(super) fn observation(&mut self, token: Token) -> Option<&mut Observation<R>> {
        let index = index_of(&self.observations, token).ok()?;
        self.observations.get_mut(index)
    }

    /// Drops everything that is on its way to the observer of `token`.
    fn discard(&mut self, token: Token) {
        if let Some(active) = &mut self.active {
            active.backlog.retain(|message| !message.belongs_to(token));
            active.in_flight.take_if(|sent| sent.message.belongs_to(token));
            active.non_confirmable.retain(|sent| sent.token != token);
        }
    }

    #[cfg(test)]
    pub fn set_sequence(&mut self, sequence: u32) {
        self.sequence = sequence;
    }
}
