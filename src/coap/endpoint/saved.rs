//! Saves an endpoint at a clean shutdown and restores it at the next start, so that its observations go on.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::state::Endpoint;
use crate::{
    coap::{backlog::Outgoing, exchange::RequestKey, message::Code, observe::Observation},
    util::time::Now,
};

/// An endpoint as it is kept across a clean restart. The field names are part of the stored format.
#[derive(Serialize, Deserialize)]
pub struct SavedEndpoint<R> {
    next_id: u16,
    sequence: u32,
    asleep: bool,
    observations: Vec<Observation<R>>,
    /// The cached responses for duplicates of recent requests.
    answers: Vec<(RequestKey, ByteBuf)>,
    /// The final and separate responses that have not been acknowledged yet.
    owed: Vec<Outgoing>,
}

impl<R: Clone + PartialEq> Endpoint<R> {
    /// Ends the endpoint and returns what has to be kept. Undelivered notifications are dropped, and their
    /// observers are marked as having no value, so that they get the newest one after the restart.
    pub fn save(mut self) -> SavedEndpoint<R> {
        self.drop_all_notifications();
        self.observations.retain(|observation| !observation.ending);
        let Self { next_id, sequence, asleep, observations, active, .. } = self;
        let (answers, waiting) =
            active.map(|active| (active.exchanges.save(), active.backlog)).unwrap_or_default();
        // A 2.05 Content response is left out, since the peer may have lost the right to read it by the restart.
        let owed = waiting.into_messages().filter(|message| message.response.code != Code::CONTENT).collect();
        SavedEndpoint { next_id, sequence, asleep, observations, answers, owed }
    }

    pub fn restore(saved: SavedEndpoint<R>, now: Now) -> Self {
        let SavedEndpoint { next_id, sequence, asleep, mut observations, answers, owed } = saved;
        observations.shrink_to_fit();
        observations.sort_by_key(|observation| observation.token);
        let mut endpoint =
            Self { next_id, sequence, asleep, unanswered: 0, behind: false, observations, active: None };
        for message in owed {
            endpoint.active().backlog.push(message);
        }
        for (key, bytes) in answers {
            endpoint.active().exchanges.remember(key, &bytes, now.instant);
        }
        endpoint
    }
}
