//! Reading and observing a device's resources, whose values are published with that device's rights.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Calling, DeviceClient, PendingOp, options_for};
use crate::{
    api::{MAX_WAITING, SessionContext, Task, Waiter, registration},
    broker::{BindingKind, BrokerError, Change, Condition, Publication, Registration, WriteOutcome},
    coap::{Answer, Code, Kind, Options, Reply, SecureChannel, Token, Unanswered, is_newer, link},
    model::path::TopicPath,
    policy::{Action, Denied},
    util::time::Timestamp,
};

/// After this many seconds, a notification is fresh whatever its number (RFC 7641 3.4).
const REORDERING_SECONDS: u32 = 128;

#[derive(Serialize, Deserialize)]
pub struct Sensor {
    target: Box<str>,
    topic: TopicPath,
    format: Option<u16>,
    observes: bool,
    /// It stays the same from one wake-up to the next, so that the device renews its observer and adds none.
    token: Token,
    /// It is still to be asked.
    pub due: bool,
    /// It is to be read again, since a notification has brought only the first block.
    partial: bool,
    /// The number and the time of the newest notification.
    newest: Option<(u32, Timestamp)>,
}

impl<L: SecureChannel> SessionContext<'_, L> {
    pub(super) fn sensors_of(&self, registration: &Registration, earlier: &[Sensor]) -> Vec<Sensor> {
        let links = link::parse(registration.links.as_bytes()).unwrap_or_default();
        let bindings = registration::bindings(&links).into_iter().flatten();
        let sensors =
            bindings.filter(|binding| matches!(binding.purpose, BindingKind::Sensor)).map(|binding| {
                let registration::LinkBinding { target, topic, format, observes, .. } = binding;
                let same = earlier.iter().find(|old| *old.target == target && old.topic == topic);
                let token = same.map_or_else(Token::fresh, |old| old.token);
                Sensor {
                    target: target.into(),
                    topic,
                    format,
                    observes,
                    token,
                    due: true,
                    partial: false,
                    newest: None,
                }
            });
        let mut sensors: Vec<Sensor> = sensors.collect();
        sensors.shrink_to_fit();
        sensors
    }

    pub(super) fn read_sensor(&mut self, agent: &mut DeviceClient) {
        for sensor in agent.sensors.iter_mut().filter(|sensor| sensor.due) {
            let observe = (sensor.observes && !sensor.partial).then_some(0);
            let token = if observe.is_some() { sensor.token } else { Token::fresh() };
            let started = match self.access.allows(Action::Publish, &sensor.topic) {
                true => self.start_get(Options { observe, ..options_for(&sensor.target) }, token, None),
                false => Err(BrokerError::Denied(Action::Publish)),
            };
            let Err(fault) = started else {
                agent.calling = Some(Calling::Sensor(sensor.token));
                sensor.partial = false;
                return;
            };
            self.note_refusal(&sensor.topic, fault);
            sensor.due = false;
        }
    }

    pub(super) fn sensor_answered(
        &mut self,
        agent: &mut DeviceClient,
        token: Token,
        outcome: Result<Answer, Unanswered>,
    ) {
        if let Some(sensor) = agent.sensors.iter_mut().find(|sensor| sensor.token == token) {
            sensor.due = sensor.partial && outcome.is_ok();
            if let Err(why @ (Unanswered::Broken | Unanswered::TooLarge)) = outcome {
                self.unpublished.push((sensor.topic.clone(), why.to_string()));
            }
        }
        outcome.into_iter().for_each(|answer| self.take_value(agent, token, answer, true));
        // One that is only read is not needed again before the next wake-up.
        agent.sensors.retain(|sensor| sensor.observes || sensor.due);
    }

    /// The device cannot be told why, so its operator is.
    fn note_refusal(&mut self, topic: &TopicPath, fault: BrokerError) {
        match fault {
            BrokerError::Denied(action) => self.denials.push(Denied { action, topic: topic.into() }),
            _ => self.unpublished.push((topic.clone(), fault.to_string())),
        }
    }

    /// Takes a response that no request waits for.
    pub fn take_notification(&mut self, answer: Answer) {
        let (token, now) = (answer.message.token, self.now);
        self.with_agent(|door, agent| {
            let is_registered = agent.until.is_some_and(|end| end > now.wall);
            let sensor = agent
                .sensors
                .iter_mut()
                .find(|sensor| is_registered && sensor.observes && sensor.token == token);
            let Some(sensor) = sensor else {
                return door.endpoint.confirm(answer.receipt, false, now, door.link);
            };
            let is_late =
                sensor.newest.zip(answer.message.options.observe).is_some_and(|((newest, then), number)| {
                    is_newer(newest, number) && now.wall < then.after_seconds(REORDERING_SECONDS)
                });
            if !is_late && answer.message.options.block2.is_none_or(|block| !block.more) {
                return door.take_value(agent, token, answer, false);
            }
            if !is_late {
                // The device is awake, and its later blocks are there to be asked for.
                (sensor.due, sensor.partial, agent.silent) = (true, true, false);
            }
            door.endpoint.confirm(answer.receipt, true, now, door.link);
        });
    }

    /// A confirmable message is acknowledged only once its value is committed.
    fn take_value(
        &mut self,
        agent: &mut DeviceClient,
        token: Token,
        Answer { message, receipt }: Answer,
        awaited: bool,
    ) {
        let sensor = agent.sensors.iter_mut().find(|sensor| sensor.token == token);
        let Some(sensor) = sensor.filter(|_| message.code == Code::CONTENT) else {
            return self.endpoint.confirm(receipt, true, self.now, self.link);
        };
        sensor.newest = message.options.observe.map(|number| (number, self.now.wall)).or(sensor.newest);
        let topic = sensor.topic.clone();
        let publication = Publication {
            format: message.options.format.or(sensor.format),
            max_age: message.options.max_age,
            creates: true,
            confirmable: message.kind != Kind::NonConfirmable,
            ..Publication::plain(message.payload)
        };
        agent.publishing += usize::from(awaited);
        let Err(fault) = self.publish(&topic, publication, (receipt, awaited)) else { return };
        let may_pause = awaited && agent.waking.as_ref().is_none_or(|waking| waking.allowance > 0);
        let (BrokerError::TooFast { wait, .. }, true) = (fault, may_pause) else {
            return self.published(agent, &topic, (receipt, awaited), Err(fault));
        };
        // It is read again, since a wake-up that started over would never reach the last of many sensors.
        sensor.due = true;
        agent.publishing -= 1;
        agent.waking.iter_mut().for_each(|waking| waking.allowance -= 1);
        agent.queue.rests_until = Some(self.now.instant + Duration::from_secs(wait.into()));
    }

    fn publish(
        &mut self,
        topic: &TopicPath,
        publication: Publication,
        (receipt, awaited): (Option<Reply>, bool),
    ) -> Result<(), BrokerError> {
        let permit =
            self.access.permit(Action::Publish, topic).map_err(|_| BrokerError::Denied(Action::Publish))?;
        let limit = self.largest()?;
        if publication.payload.len() > limit {
            return Err(BrokerError::OverQuota(limit as u64, "bytes in a payload"));
        }
        if self.endpoint.deferred() >= MAX_WAITING {
            return Err(BrokerError::Busy);
        }
        let waiter = Waiter {
            session: self.session,
            task: Task::DeviceClient(PendingOp::Publish { topic: topic.clone(), receipt, awaited }),
        };
        self.broker.write(
            permit,
            Change::Publish(publication),
            Condition::default(),
            waiter,
            self.now.instant,
        )?;
        receipt.into_iter().for_each(|receipt| self.endpoint.defer_silently(receipt, self.now));
        Ok(())
    }

    pub(super) fn published(
        &mut self,
        agent: &mut DeviceClient,
        topic: &TopicPath,
        (receipt, awaited): (Option<Reply>, bool),
        outcome: Result<WriteOutcome, BrokerError>,
    ) {
        agent.publishing = agent.publishing.saturating_sub(awaited.into());
        match outcome {
            Ok(_) => self.endpoint.confirm(receipt, true, self.now, self.link),
            // The device sends a confirmable one again.
            Err(fault) if fault.is_transient() => {
                receipt.into_iter().for_each(|receipt| self.endpoint.forget(receipt));
                if awaited {
                    self.end_waking(agent, Some(fault));
                }
            }
            Err(fault) => {
                self.note_refusal(topic, fault);
                self.endpoint.confirm(receipt, false, self.now, self.link);
            }
        }
    }
}
