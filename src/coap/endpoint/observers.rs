//! How an endpoint's observations begin, take values and end.

use std::{collections::HashSet, num::NonZeroU32, time::Instant};

use super::state::Endpoint;
use crate::{
    coap::{
        backlog::{Outgoing, Role},
        channel::SecureChannel,
        message::Token,
        observe::{MAX_OBSERVATIONS, Observation},
        request::Reply,
        response::Response,
    },
    util::{budget::Budget, time::Now},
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
        self.observations.push(observation);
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

    /// Sets the most seconds between confirmable notifications.
    pub fn set_check(&mut self, token: Token, observer_check: Option<NonZeroU32>) {
        if let Some(observation) = self.observation(token) {
            observation.observer_check = observer_check;
        }
    }

    /// The observations that have a check, and have failed it.
    pub fn lapsed(&self) -> Vec<(Token, R)> {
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

    /// Whether the observer of `token` has had a value in another format.
    pub fn has_other_format(&mut self, token: Token, format: Option<u16>) -> bool {
        self.observation(token)
            .is_some_and(|observation| observation.format.is_some() && observation.format != format)
    }

    /// Whether the observer of `token` could use a value with this ETag.
    pub fn lacks(&mut self, token: Token, etag: Token) -> bool {
        self.observation(token)
            .is_some_and(|observation| !observation.ending && observation.latest != Some(etag))
    }

    /// Queues a value that the observer lacks. If it cannot wait, the observer falls behind instead.
    pub fn notify(&mut self, token: Token, response: Response, confirmable: bool, budget: &Budget, now: Now) {
        if self.asleep {
            return self.fall_behind(token);
        }
        if !self.active().backlog.reserve_notification(budget) {
            self.drop_queued_notifications();
            return self.fall_behind(token);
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

    pub fn fall_behind(&mut self, token: Token) {
        if let Some(observation) = self.observation(token) {
            observation.latest = None;
            observation.behind = true;
            self.behind = true;
        }
    }

    /// Drops every waiting value, and with `in_flight` the one under way. Their observers fall behind.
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
            self.fall_behind(token);
        }
    }

    /// An observation that is behind and can take a value now. The caller owes it the current one.
    pub fn catch_up(&mut self) -> Option<(Token, R)> {
        let is_ready = self
            .active
            .as_ref()
            .is_none_or(|active| active.paused_until.is_none() && active.backlog.is_short());
        if !self.behind || self.asleep || !is_ready {
            return None;
        }
        // From a random place, so that busy topics cannot keep a quiet one waiting.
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

    /// Holds back [`Self::catch_up`] until then, or with `None` no longer.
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

    /// Ends an observation with `response` at once: no value follows, not even as a retransmission.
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

    /// Ends an observation without a word, and returns what it observed.
    pub fn cancel(&mut self, token: Token) -> Option<R> {
        let index = self.observations.iter().position(|observation| observation.token == token)?;
        self.discard(token);
        Some(self.observations.swap_remove(index).resource)
    }

    /// Drops the bodies kept for later blocks that `keep` refuses, and any response that is being withheld.
    /// `keep` is also told whether the body went out as a notification.
    pub fn retain_bodies(&mut self, mut keep: impl FnMut(&R, bool) -> bool) {
        if let Some(active) = &mut self.active {
            active.transfers.retain(|pinned| keep(&pinned.resource, pinned.notified));
            active.withheld = None;
        }
    }

    pub fn observations(&self) -> impl Iterator<Item = (Token, &R)> {
        self.observations.iter().map(|observation| (observation.token, &observation.resource))
    }

    pub(super) fn observation(&mut self, token: Token) -> Option<&mut Observation<R>> {
        self.observations.iter_mut().find(|observation| observation.token == token)
    }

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
