//! Reads and observes a device's sensors, and publishes their values with that device's rights.
//!
//! A confirmable message that brings a value is acknowledged only once the value is committed.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{
    call::{CallPurpose, accept, options_for, reject, start_get},
    wake_up::WakeUp,
};
use crate::{
    api::{
        common::{
            context::{SessionContext, UnpublishedValue},
            options::OBSERVE_REGISTER,
            pending::{PendingSensorPublish, SensorValueOrigin},
            waiter::Task,
        },
        directory::registration,
    },
    broker::{BindingKind, BrokerError, Change, Condition, Publication, Registration, WriteOutcome},
    coap::{CallError, Code, Kind, Message, Options, PeerResponse, SecureChannel, Token, is_newer, link},
    model::path::TopicPath,
    policy::{Action, Denied},
    util::time::Timestamp,
};

/// After this many seconds, a notification counts as fresh whatever its Observe number is (RFC 7641 3.4).
const REORDERING_SECONDS: u32 = 128;

/// The sensors of a registered device that are observed or still have to be read.
///
/// At each wake-up the device client calls [`Self::on_wake_up`], and then [`Self::read_next`] and
/// [`Self::on_call_ended`] for one sensor after another. [`Self::on_published`] follows for each value.
#[derive(Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Sensors {
    sensors: Vec<Sensor>,
    /// How many values that were read are waiting for their commit. Notifications are not counted.
    #[serde(skip)]
    uncommitted_reads: usize,
}

/// One link with `if=core.s`. Saved sessions store the serde names of the fields.
#[derive(Serialize, Deserialize)]
struct Sensor {
    /// The path and the query of the resource on the device.
    target: Box<str>,
    topic: TopicPath,
    /// The link's `ct`, which applies to a response without a Content-Format.
    format: Option<u16>,
    #[serde(rename = "observes")]
    is_observed: bool,
    /// The token stays the same from one wake-up to the next, so that the device renews its entry in the list of
    /// observers instead of adding a second one.
    token: Token,
    /// The sensor still has to be read.
    #[serde(rename = "due")]
    is_due: bool,
    /// A notification has brought only the first block of a value, so the next read is a plain GET for all of it.
    #[serde(rename = "partial")]
    needs_whole_value: bool,
    /// The Observe number of the newest notification, and when it arrived.
    newest: Option<(u32, Timestamp)>,
}

/// What a notification means for the device client.
#[derive(PartialEq, Eq)]
pub enum NotificationOutcome {
    Handled,
    /// The notification held only the first block of a value. The device is awake, and waits to be asked for the rest.
    ReadDue,
}

impl Sensors {
    pub fn is_empty(&self) -> bool {
        self.sensors.is_empty()
    }

    pub fn is_any_due(&self) -> bool {
        self.sensors.iter().any(|sensor| sensor.is_due)
    }

    pub fn has_uncommitted_reads(&self) -> bool {
        self.uncommitted_reads > 0
    }

    /// Replaces the sensors with those in the registration's links, all of which are then due.
    pub fn on_wake_up(&mut self, registration: &Registration) {
        let links = link::parse(registration.links.as_bytes()).unwrap_or_default();
        let mut sensors = vec![];
        for binding in registration::bindings(&links).unwrap_or_default() {
            if !matches!(binding.kind, BindingKind::Sensor) {
                continue;
            }
            let is_same =
                |sensor: &&Sensor| *sensor.target == binding.target && sensor.topic == binding.topic;
            let token = self.sensors.iter().find(is_same).map_or_else(Token::fresh, |earlier| earlier.token);
            sensors.push(Sensor {
                target: binding.target.into(),
                topic: binding.topic,
                format: binding.format,
                is_observed: binding.is_observable,
                token,
                is_due: true,
                needs_whole_value: false,
                newest: None,
            });
        }
        sensors.shrink_to_fit();
        self.sensors = sensors;
    }

    /// Forgets all sensors. Their further notifications are rejected.
    pub fn on_unregistered(&mut self) {
        self.sensors = vec![];
    }

    /// Starts the GET on the next sensor that is due, and returns that call. A sensor that cannot be read is skipped
    /// until the next wake-up.
    pub fn read_next(&mut self, context: &mut SessionContext<'_, impl SecureChannel>) -> Option<CallPurpose> {
        for sensor in self.sensors.iter_mut().filter(|sensor| sensor.is_due) {
            match sensor.start_read(context) {
                Ok(()) => return Some(CallPurpose::Sensor(sensor.token)),
                Err(error) => {
                    report_unpublished(context, &sensor.topic, error);
                    sensor.is_due = false;
                }
            }
        }
        None
    }

    /// Takes the outcome of the GET on the sensor with `token`, and publishes its value. If a rate limit refuses that,
    /// this returns how long to wait before the sensor is read again.
    #[must_use]
    pub fn on_call_ended(
        &mut self,
        context: &mut SessionContext<'_, impl SecureChannel>,
        wake_up: &mut WakeUp,
        token: Token,
        outcome: Result<PeerResponse, CallError>,
    ) -> Option<Duration> {
        if let Some(sensor) = self.get_mut(token) {
            // A notification may have announced a further value while the GET was under way.
            sensor.is_due = sensor.needs_whole_value && outcome.is_ok();
            if let Err(error @ (CallError::InconsistentBlocks | CallError::TooLarge)) = outcome {
                context
                    .unpublished
                    .push(UnpublishedValue { topic: sensor.topic.clone(), reason: error.to_string() });
            }
        }
        let retry_delay = match outcome {
            Ok(answer) => self.publish_value(context, wake_up, token, answer, SensorValueOrigin::Read),
            Err(_) => None,
        };
        // A sensor that is not observed is not needed again before the next wake-up.
        self.sensors.retain(|sensor| sensor.is_observed || sensor.is_due);
        retry_delay
    }

    /// Takes a response that no call waits for. It is rejected unless it comes from an observed sensor.
    pub fn on_notification(
        &mut self,
        context: &mut SessionContext<'_, impl SecureChannel>,
        wake_up: &mut WakeUp,
        answer: PeerResponse,
    ) -> NotificationOutcome {
        let token = answer.message.token;
        let Some(sensor) = self.get_mut(token).filter(|sensor| sensor.is_observed) else {
            reject(context, answer.ack_handle);
            return NotificationOutcome::Handled;
        };
        if sensor.has_newer_than(&answer.message, context.now.wall) {
            accept(context, answer.ack_handle);
            return NotificationOutcome::Handled;
        }
        if answer.message.options.block2.is_some_and(|block| block.more) {
            sensor.is_due = true;
            sensor.needs_whole_value = true;
            accept(context, answer.ack_handle);
            return NotificationOutcome::ReadDue;
        }
        self.publish_value(context, wake_up, token, answer, SensorValueOrigin::Notification);
        NotificationOutcome::Handled
    }

    /// Takes the outcome of publishing a value, and answers the message that brought it.
    pub fn on_published(
        &mut self,
        context: &mut SessionContext<'_, impl SecureChannel>,
        wake_up: &mut WakeUp,
        pending: &PendingSensorPublish,
        outcome: Result<WriteOutcome, BrokerError>,
    ) {
        if pending.origin == SensorValueOrigin::Read {
            self.uncommitted_reads = self.uncommitted_reads.saturating_sub(1);
        }
        match outcome {
            Ok(_) => accept(context, pending.ack_handle),
            Err(error) => on_publish_failed(context, wake_up, pending, error),
        }
    }

    /// Hands the value in `answer` to the broker. For a read that a rate limit refuses, this returns how long to wait.
    fn publish_value(
        &mut self,
        context: &mut SessionContext<'_, impl SecureChannel>,
        wake_up: &mut WakeUp,
        token: Token,
        answer: PeerResponse,
        origin: SensorValueOrigin,
    ) -> Option<Duration> {
        let PeerResponse { message, ack_handle } = answer;
        let Some(sensor) = self.get_mut(token).filter(|_| message.code == Code::CONTENT) else {
            accept(context, ack_handle);
            return None;
        };
        if let Some(number) = message.options.observe {
            sensor.newest = Some((number, context.now.wall));
        }
        let publication = Publication {
            format: message.options.format.or(sensor.format),
            max_age: message.options.max_age,
            creates_topic: true,
            confirmable: message.kind != Kind::NonConfirmable,
            ..Publication::plain(message.payload)
        };
        let pending = PendingSensorPublish { topic: sensor.topic.clone(), ack_handle, origin };
        let is_read = origin == SensorValueOrigin::Read;
        match submit(context, &pending, publication) {
            Ok(()) if is_read => self.uncommitted_reads += 1,
            Ok(()) => {}
            // The wake-up waits out the rate limit and reads this sensor again. If the wake-up failed instead, the
            // device's retry would begin at the first sensor, and the last of many would never be read.
            Err(BrokerError::TooFast { wait, .. }) if is_read && wake_up.has_allowance() => {
                sensor.is_due = true;
                wake_up.spend_allowance();
                return Some(Duration::from_secs(wait.into()));
            }
            Err(error) => on_publish_failed(context, wake_up, &pending, error),
        }
        None
    }

    fn get_mut(&mut self, token: Token) -> Option<&mut Sensor> {
        self.sensors.iter_mut().find(|sensor| sensor.token == token)
    }
}

impl Sensor {
    /// Starts the GET, which also registers or renews the observation if the sensor has one.
    fn start_read(
        &mut self,
        context: &mut SessionContext<'_, impl SecureChannel>,
    ) -> Result<(), BrokerError> {
        if !context.access.allows(Action::Publish, &self.topic) {
            return Err(BrokerError::Denied(Action::Publish));
        }
        let options = options_for(&self.target);
        if self.is_observed && !self.needs_whole_value {
            start_get(context, Options { observe: Some(OBSERVE_REGISTER), ..options }, self.token, None)?;
        } else {
            start_get(context, options, Token::fresh(), None)?;
        }
        self.needs_whole_value = false;
        Ok(())
    }

    /// Whether a newer notification has overtaken this one (RFC 7641 3.4).
    fn has_newer_than(&self, notification: &Message, now: Timestamp) -> bool {
        let Some((newest_number, arrived_at)) = self.newest else { return false };
        let Some(number) = notification.options.observe else { return false };
        is_newer(newest_number, number) && now < arrived_at.after_seconds(REORDERING_SECONDS)
    }
}

/// Applies the checks of an ordinary publish, and leaves the device's message waiting for the commit.
fn submit(
    context: &mut SessionContext<'_, impl SecureChannel>,
    pending: &PendingSensorPublish,
    publication: Publication,
) -> Result<(), BrokerError> {
    let permit = context
        .access
        .permit(Action::Publish, &pending.topic)
        .map_err(|denied| BrokerError::Denied(denied.action))?;
    let max_payload = context.max_payload()?;
    if publication.payload.len() > max_payload {
        return Err(BrokerError::OverQuota(max_payload as u64, "bytes in a payload"));
    }
    context.check_waiting_limit()?;
    let waiter = context.waiter(Task::SensorPublish(pending.clone()));
    context.broker.write(
        permit,
        Change::Publish(publication),
        Condition::default(),
        waiter,
        context.now.instant,
    )?;
    if let Some(ack_handle) = pending.ack_handle {
        context.endpoint.defer_silently(ack_handle, context.now);
    }
    Ok(())
}

fn on_publish_failed(
    context: &mut SessionContext<'_, impl SecureChannel>,
    wake_up: &mut WakeUp,
    pending: &PendingSensorPublish,
    error: BrokerError,
) {
    if !error.is_transient() {
        report_unpublished(context, &pending.topic, error);
        return reject(context, pending.ack_handle);
    }
    // The message stays unacknowledged, so the device sends a confirmable one again.
    if let Some(ack_handle) = pending.ack_handle {
        context.endpoint.end_deferral(ack_handle);
    }
    if pending.origin == SensorValueOrigin::Read {
        wake_up.fail(context, error);
    }
}

/// Records for the operator why a sensor's value was not published. CoAP has no way to tell the device.
fn report_unpublished(
    context: &mut SessionContext<'_, impl SecureChannel>,
    topic: &TopicPath,
    error: BrokerError,
) {
    match error {
        BrokerError::Denied(action) => context.denials.push(Denied { action, topic: topic.into() }),
        _ => context.unpublished.push(UnpublishedValue { topic: topic.clone(), reason: error.to_string() }),
    }
}
