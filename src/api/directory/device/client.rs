//! Decides which request goes to a registered device next, and when its wake-up is over.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::{
    call::{CallPurpose, reject},
    commands::{CommandQueue, Fetched},
    sensors::{NotificationOutcome, Sensors},
    simple_registration::{SimpleRegistration, receive_links, request_links},
    wake_up::{RegistrationResult, WakeUp},
};
use crate::{
    api::common::{context::SessionContext, error::ApiError, pending::PendingSensorPublish},
    broker::{BrokerError, Command, CommandId, WriteOutcome},
    coap::{CallError, Code, PeerResponse, Reply, Response, SecureChannel},
    policy::Action,
    util::time::{Timestamp, earliest},
};

/// How long the client backs off when the store has failed or the tenant's memory is exhausted.
const RETRY_DELAY: Duration = Duration::from_secs(2);

/// The broker's client for one session's device. Saved sessions store the serde names of the fields.
///
/// `SessionApi` creates the client at the first registration, command or notification, calls the method for that event,
/// and then calls `advance`. It drops the client again as soon as `is_needed` is false.
///
/// One request goes to the device at a time. The links of a simple registration come first, then the commands, and
/// then the sensors.
#[derive(Default, Serialize, Deserialize)]
pub struct DeviceClient {
    #[serde(rename = "queue")]
    commands: CommandQueue,
    sensors: Sensors,
    /// When the registration expires. Notifications are rejected from then on.
    #[serde(rename = "until")]
    registered_until: Option<Timestamp>,
    /// The device has left a request unanswered, and is sent no other before its next wake-up.
    #[serde(rename = "silent")]
    is_unresponsive: bool,
    #[serde(rename = "waking")]
    wake_up: WakeUp,
    #[serde(rename = "applicant")]
    simple_registration: Option<SimpleRegistration>,
    /// The request to the device that is under way.
    #[serde(skip)]
    call: Option<CallPurpose>,
    /// No command is fetched and no sensor is read before this time.
    #[serde(skip)]
    backoff_until: Option<Instant>,
}

impl DeviceClient {
    /// The latest time at which the node has to call `SessionApi::flush`, even if nothing else happens.
    pub fn deadline(&self) -> Option<Instant> {
        earliest(self.backoff_until, self.wake_up.deadline())
    }

    /// Whether the client has anything to do or to remember.
    pub(in crate::api) fn is_needed(&self) -> bool {
        self.is_unresponsive
            || self.commands.may_have_commands()
            || self.commands.has_held_links()
            || !self.sensors.is_empty()
            || self.wake_up.is_in_progress()
            || self.simple_registration.is_some()
            || !self.is_idle()
    }

    /// Takes the next step that is possible. The session calls this before it sends anything.
    pub(in crate::api) fn advance(&mut self, context: &mut SessionContext<'_, impl SecureChannel>) {
        if let Some(outcome) = context.endpoint.take_call_result() {
            self.on_call_ended(context, outcome);
        }
        if self.simple_registration.is_some() && !matches!(self.call, Some(CallPurpose::Links)) {
            self.fetch_links(context);
        }
        self.advance_commands(context);
        if self.may_read_sensor() {
            self.call = self.sensors.read_next(context);
        }
        let has_timed_out = self.wake_up.deadline().is_some_and(|deadline| deadline <= context.now.instant);
        if self.wake_up.is_in_progress() && (self.is_idle() || has_timed_out) {
            self.wake_up.finish(context);
            // Commands that exceeded the wake-up's allowance can go now.
            self.advance_commands(context);
        }
    }

    /// Starts a wake-up after a registration or a refresh. `response` is sent when the wake-up ends.
    pub(in crate::api) fn start_wake_up(
        &mut self,
        context: &mut SessionContext<'_, impl SecureChannel>,
        result: &RegistrationResult<'_>,
        reply: Reply,
        response: Response,
    ) {
        // A sensor read is cancelled, because the wake-up reads all sensors again. Any other call goes on only if it is
        // unacknowledged: a device that has slept since it acknowledged a request does not respond to that request any
        // more.
        if matches!(self.call, Some(CallPurpose::Sensor(_)))
            || !context.endpoint.extend_call_timeout(context.now)
        {
            self.abandon_call(context);
        }
        self.wake_up.start(result, reply, response, context.now.instant);
        self.commands.on_wake_up();
        if result.queued_commands > 0 || self.call.is_some() || self.is_unresponsive {
            self.commands.invalidate();
        }
        self.sensors.on_wake_up(result.registration);
        self.registered_until = Some(result.registration.expires);
        self.is_unresponsive = false;
        self.backoff_until = None;
    }

    /// Leaves a simple registration waiting for the device's links. It replaces an earlier one that still waits.
    pub(in crate::api) fn start_simple_registration(
        &mut self,
        context: &mut SessionContext<'_, impl SecureChannel>,
        registration: SimpleRegistration,
    ) {
        context.endpoint.defer(registration.reply, context.now);
        if let Some(earlier) = self.simple_registration.replace(registration) {
            let error = ApiError::new(Code::CONFLICT, "a later registration has replaced this one");
            context.respond_with_error(earlier.reply, error);
        }
    }

    /// Stops all work for the registration, which has ended, has moved to another session, or is not allowed any more.
    /// A simple registration goes on, because it will make a new one.
    pub(in crate::api) fn unregister(&mut self, context: &mut SessionContext<'_, impl SecureChannel>) {
        if !matches!(self.call, Some(CallPurpose::Links)) {
            self.abandon_call(context);
        }
        self.wake_up.finish(context);
        self.commands.on_unregistered();
        self.sensors.on_unregistered();
        self.is_unresponsive = false;
    }

    /// Stops sending a command that the device's new rights do not cover. Sensors are checked at each value.
    pub(in crate::api) fn apply_rights(&mut self, context: &mut SessionContext<'_, impl SecureChannel>) {
        if let Some(CallPurpose::Command { topic, .. }) = &self.call
            && !context.access.allows(Action::Subscribe, topic)
        {
            self.abandon_call(context);
        }
    }

    /// Resumes the work that a restart has interrupted.
    pub(in crate::api) fn restore(&mut self, context: &mut SessionContext<'_, impl SecureChannel>) {
        self.commands.invalidate();
        self.wake_up.restore(context);
        if let Some(registration) = &self.simple_registration {
            context.endpoint.defer_silently(registration.reply, context.now);
        }
    }

    /// Notes that a new command has been queued for the device.
    pub(in crate::api) fn on_command_waiting(&mut self) {
        self.commands.invalidate();
    }

    /// Handles the store's answer to a fetch of the next command. `reported` is the answered command that the fetch has
    /// removed from its queue.
    pub(in crate::api) fn on_command_fetched(
        &mut self,
        context: &mut SessionContext<'_, impl SecureChannel>,
        reported: Option<CommandId>,
        outcome: Result<WriteOutcome, BrokerError>,
    ) {
        match self.commands.on_fetched(context, reported, outcome) {
            Fetched::Next(next) => self.deliver(context, next),
            Fetched::Outdated => {}
            Fetched::Failed(error) => self.on_commands_failed(context, error),
            Fetched::Unexpected => {
                self.retry_commands_later(context.now.instant);
                self.wake_up.finish(context);
            }
        }
    }

    /// Takes a response from the device that no call waits for.
    pub(in crate::api) fn on_notification(
        &mut self,
        context: &mut SessionContext<'_, impl SecureChannel>,
        answer: PeerResponse,
    ) {
        let is_registered = self.registered_until.is_some_and(|expiry| expiry > context.now.wall);
        if !is_registered {
            return reject(context, answer.ack_handle);
        }
        if self.sensors.on_notification(context, &mut self.wake_up, answer) == NotificationOutcome::ReadDue {
            self.is_unresponsive = false;
        }
    }

    /// Takes the outcome of publishing a sensor's value.
    pub(in crate::api) fn on_sensor_published(
        &mut self,
        context: &mut SessionContext<'_, impl SecureChannel>,
        pending: &PendingSensorPublish,
        outcome: Result<WriteOutcome, BrokerError>,
    ) {
        self.sensors.on_published(context, &mut self.wake_up, pending, outcome);
    }

    /// Passes the outcome of the call to the part that made it.
    fn on_call_ended(
        &mut self,
        context: &mut SessionContext<'_, impl SecureChannel>,
        outcome: Result<PeerResponse, CallError>,
    ) {
        if matches!(outcome, Err(CallError::Timeout)) {
            self.is_unresponsive = true;
        }
        match self.call.take() {
            Some(CallPurpose::Command { id, .. }) => self.commands.on_call_ended(context, id, outcome.ok()),
            Some(CallPurpose::Sensor(token)) => {
                if let Some(delay) = self.sensors.on_call_ended(context, &mut self.wake_up, token, outcome) {
                    self.backoff_until = Some(context.now.instant + delay);
                }
            }
            Some(CallPurpose::Links) => {
                let links = receive_links(context, &outcome);
                if let Some(registration) = self.simple_registration.take() {
                    registration.finish(context, links);
                }
            }
            None => {}
        }
    }

    /// Gives up the call that is under way. Its command, if it has one, stays in the store and is fetched again.
    fn abandon_call(&mut self, context: &mut SessionContext<'_, impl SecureChannel>) {
        context.endpoint.cancel_call();
        if let Some(CallPurpose::Command { .. }) = self.call.take() {
            self.commands.invalidate();
        }
    }

    /// Asks the device for the links of its simple registration, in place of any other call.
    fn fetch_links(&mut self, context: &mut SessionContext<'_, impl SecureChannel>) {
        self.abandon_call(context);
        match request_links(context) {
            Ok(()) => self.call = Some(CallPurpose::Links),
            Err(error) => {
                if let Some(registration) = self.simple_registration.take() {
                    registration.finish(context, Err(error.into()));
                }
            }
        }
    }

    /// Starts a fetch if an answered command has to be removed from the store, or if the device could be sent a
    /// command.
    fn advance_commands(&mut self, context: &mut SessionContext<'_, impl SecureChannel>) {
        // A command that has expired is not retransmitted, but a response to an earlier transmission still counts.
        if let Some(CallPurpose::Command { expires: Some(expiry), .. }) = self.call
            && expiry <= context.now.wall
            && context.endpoint.is_call_due()
        {
            self.abandon_call(context);
        }
        if self.backoff_until.is_some_and(|until| until <= context.now.instant) {
            self.backoff_until = None;
        }
        if self.commands.is_fetching() || self.backoff_until.is_some() {
            return;
        }
        let can_use_command = match self.call {
            None => true,
            Some(CallPurpose::Command { .. }) => self.commands.needs_revalidation(),
            Some(CallPurpose::Sensor(_) | CallPurpose::Links) => false,
        };
        let needs_fetch = self.commands.has_unreported_answer() || (can_use_command && self.is_command_due());
        if needs_fetch && let Err(error) = self.commands.fetch_next(context, self.wake_up.started_at()) {
            self.on_commands_failed(context, error);
        }
    }

    /// Sends the command that the store has named as the `next` one.
    fn deliver(&mut self, context: &mut SessionContext<'_, impl SecureChannel>, next: Option<Box<Command>>) {
        if let Some(CallPurpose::Command { id, .. }) = self.call {
            if next.as_ref().is_some_and(|next| next.id == id) {
                // The same message is sent again, so that a device that already has it does not act twice.
                return context.endpoint.retransmit_call(context.now);
            }
            self.abandon_call(context);
        }
        let Some(command) = next else { return };
        // Whether or not this command is sent, the queues are not known to be empty.
        self.commands.invalidate();
        if self.call.is_some() || !self.commands.may_send(&command) || !self.is_command_due() {
            return;
        }
        match self.commands.send(context, *command) {
            Ok(Some(call)) => {
                self.call = Some(call);
                self.wake_up.spend_allowance();
            }
            Ok(None) => {}
            Err(error) => self.on_commands_failed(context, error),
        }
    }

    fn on_commands_failed(
        &mut self,
        context: &mut SessionContext<'_, impl SecureChannel>,
        error: BrokerError,
    ) {
        self.retry_commands_later(context.now.instant);
        self.wake_up.fail(context, error);
    }

    fn retry_commands_later(&mut self, now: Instant) {
        self.commands.invalidate();
        self.backoff_until = Some(now + RETRY_DELAY);
    }

    /// Whether there may be a command, and the device should be sent it.
    fn is_command_due(&self) -> bool {
        self.commands.may_have_commands() && !self.is_unresponsive && self.wake_up.has_allowance()
    }

    /// Whether no call or fetch is under way, no answered command awaits its removal, and no command is due.
    fn is_done_with_commands(&self) -> bool {
        self.call.is_none() && self.commands.is_idle() && !self.is_command_due()
    }

    fn may_read_sensor(&self) -> bool {
        self.is_done_with_commands() && !self.is_unresponsive && self.backoff_until.is_none()
    }

    /// Whether all the work that a wake-up waits for is done.
    fn is_idle(&self) -> bool {
        let is_read_due = !self.is_unresponsive && self.sensors.is_any_due();
        self.is_done_with_commands() && !is_read_due && !self.sensors.has_uncommitted_reads()
    }
}
