//! The time between a device's registration or refresh and the response to it, during which the device stays awake.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::{
    api::common::context::SessionContext,
    broker::{BrokerError, QUEUE_LENGTH, Registration},
    coap::{Reply, Response, SecureChannel},
    util::time::Timestamp,
};

/// The response to a first registration is held back for at most this long, because the device may serve no request
/// until it has that response.
const FIRST_WAKE_UP_TIMEOUT: Duration = Duration::from_millis(800);

/// A registration or a refresh that the store has committed.
pub struct RegistrationResult<'a> {
    pub registration: &'a Registration,
    /// The device had no registration before.
    pub is_new: bool,
    /// The number of commands in the device's queues.
    pub queued_commands: usize,
}

/// The device's wake-up, if one is in progress.
#[derive(Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct WakeUp(Option<InProgress>);

/// The state of a wake-up that has not ended yet. Saved sessions store the serde names of the fields.
#[derive(Serialize, Deserialize)]
struct InProgress {
    /// The requests that wait for the end of the wake-up, each with the response that it will get.
    #[serde(rename = "owed")]
    held_responses: Vec<(Reply, Response)>,
    /// How many more commands and rate-limit delays the wake-up waits for. The limit keeps a busy publisher from
    /// holding the device awake.
    allowance: usize,
    /// When the store committed the latest registration or refresh.
    #[serde(rename = "since")]
    started_at: Timestamp,
    /// Only the wake-up of a first registration has a deadline.
    #[serde(skip)]
    deadline: Option<Instant>,
}

impl WakeUp {
    /// Starts a wake-up that holds back `response`. It takes over the responses of one that is still in progress.
    pub fn start(&mut self, result: &RegistrationResult<'_>, reply: Reply, response: Response, now: Instant) {
        let mut held_responses = self.0.take().map(|earlier| earlier.held_responses).unwrap_or_default();
        held_responses.reserve_exact(1);
        held_responses.push((reply, response));
        let registration = result.registration;
        self.0 = Some(InProgress {
            held_responses,
            allowance: result.queued_commands + QUEUE_LENGTH as usize,
            started_at: Timestamp(registration.expires.0 - i64::from(registration.lifetime) * 1000),
            deadline: result.is_new.then(|| now + FIRST_WAKE_UP_TIMEOUT),
        });
    }

    pub fn is_in_progress(&self) -> bool {
        self.0.is_some()
    }

    pub fn started_at(&self) -> Option<Timestamp> {
        self.0.as_ref().map(|wake_up| wake_up.started_at)
    }

    /// When the wake-up ends even if work is left.
    pub fn deadline(&self) -> Option<Instant> {
        self.0.as_ref()?.deadline
    }

    /// Whether one more command or delay may be started. Outside a wake-up there is no limit.
    pub fn has_allowance(&self) -> bool {
        self.0.as_ref().is_none_or(|wake_up| wake_up.allowance > 0)
    }

    /// Counts one command or delay. The caller has checked [`Self::has_allowance`].
    pub fn spend_allowance(&mut self) {
        if let Some(wake_up) = &mut self.0 {
            wake_up.allowance -= 1;
        }
    }

    /// Ends the wake-up, and sends the responses that tell the device that it may sleep.
    pub fn finish(&mut self, context: &mut SessionContext<'_, impl SecureChannel>) {
        let Some(wake_up) = self.0.take() else { return };
        for (reply, response) in wake_up.held_responses {
            context.respond(reply, response);
        }
    }

    /// Ends the wake-up with `error`, which tells the device to try again instead of sleeping. A first registration
    /// still gets its own response, because the device has to learn its location.
    pub fn fail(&mut self, context: &mut SessionContext<'_, impl SecureChannel>, error: BrokerError) {
        let is_first_registration = self.deadline().is_some();
        if is_first_registration {
            return self.finish(context);
        }
        let Some(wake_up) = self.0.take() else { return };
        for (reply, _) in wake_up.held_responses {
            context.respond_with_error(reply, error.into());
        }
    }

    /// Tells the endpoint of a restored session which requests are still waiting.
    pub fn restore(&self, context: &mut SessionContext<'_, impl SecureChannel>) {
        let Some(wake_up) = &self.0 else { return };
        for (reply, _) in &wake_up.held_responses {
            context.endpoint.defer_silently(*reply, context.now);
        }
    }
}
