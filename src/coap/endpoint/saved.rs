use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::state::Endpoint;
use crate::{
    coap::{backlog::Outgoing, exchange::RequestKey, message::Code, observe::Observation},
    util::time::Now,
};

/// An endpoint as it is kept across a clean restart.
#[derive(Serialize, Deserialize)]
pub struct SavedEndpoint<R> {
    next_id: u16,
    sequence: u32,
    asleep: bool,
    observations: Vec<Observation<R>>,
    answers: Vec<(RequestKey, ByteBuf)>,
    /// Final and separate responses that are not yet acknowledged.
    owed: Vec<Outgoing>,
}

impl<R: Clone + PartialEq> Endpoint<R> {
    /// Observers with a value still on its way are marked as having none, so that they get the newest later.
    pub fn save(mut self) -> SavedEndpoint<R> {
        self.drop_all_notifications();
        self.observations.retain(|observation| !observation.ending);
        let Self { next_id, sequence, asleep, observations, active, .. } = self;
        let (answers, waiting) =
            active.map(|active| (active.exchanges.save(), active.backlog)).unwrap_or_default();
        // A body is left out, since the right to it may be gone after the restart.
        let owed = waiting.into_messages().filter(|message| message.response.code != Code::CONTENT).collect();
        SavedEndpoint { next_id, sequence, asleep, observations, answers, owed }
    }

    pub fn restore(saved: SavedEndpoint<R>, now: Now) -> Self {
        let SavedEndpoint { next_id, sequence, asleep, mut observations, answers, owed } = saved;
        observations.shrink_to_fit();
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
