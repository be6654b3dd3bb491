//! The broker as a client of a registered device. At a wake-up it delivers the commands, reads the sensors, and only
//! then answers the request that woke it. In between it tries each new command once, in case the device is awake.

#[path = "commands.rs"]
mod commands;
#[path = "sensors.rs"]
mod sensors;

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use self::{commands::Queue, sensors::Sensor};
use super::{ApiError, SessionContext, directory::Applicant, registration::MAX_BYTES};
use crate::{
    broker::{BrokerError, CommandId, QUEUE_LENGTH, Registration, WriteOutcome},
    coap::{
        Answer, Call, Code, LINK_FORMAT, Options, Reply, Response, SecureChannel, Token, Unanswered, link,
    },
    model::path::TopicPath,
    util::time::Timestamp,
};

/// How long the answer to a first registration waits for the device, which may serve nothing until it has that.
const FIRST_WAKE: Duration = Duration::from_millis(800);

/// Its field names are part of the format of saved sessions.
#[derive(Default, Serialize, Deserialize)]
pub struct DeviceClient {
    queue: Queue,
    sensors: Vec<Sensor>,
    /// The end of the registration that the sensors belong to.
    until: Option<Timestamp>,
    /// The device has left a request unanswered, and is sent no other before its next wake-up.
    silent: bool,
    waking: Option<Waking>,
    applicant: Option<Applicant>,
    #[serde(skip)]
    calling: Option<Calling>,
    /// How many answers of sensors wait for their commit.
    #[serde(skip)]
    publishing: usize,
}

#[derive(Serialize, Deserialize)]
struct Waking {
    /// The requests that wait, each with its answer.
    owed: Vec<(Reply, Response)>,
    /// How many more commands and pauses it waits for, so that a busy publisher cannot keep the device awake.
    allowance: usize,
    since: Timestamp,
    #[serde(skip)]
    ends: Option<Instant>,
}

/// What the endpoint's call is for.
enum Calling {
    Command { id: CommandId, topic: TopicPath, expires: Option<Timestamp> },
    Sensor(Token),
    Links,
}

/// What an agent has asked of the store.
pub enum PendingOp {
    /// With the command that it has reported as answered.
    Next(Option<CommandId>),
    Publish {
        topic: TopicPath,
        receipt: Option<Reply>,
        awaited: bool,
    },
}

impl DeviceClient {
    pub fn deadline(&self) -> Option<Instant> {
        crate::util::time::earliest(
            self.queue.rests_until,
            self.waking.as_ref().and_then(|waking| waking.ends),
        )
    }

    fn wants_commands(&self) -> bool {
        self.queue.unread && !self.silent && self.waking.as_ref().is_none_or(|waking| waking.allowance > 0)
    }

    fn is_at_rest(&self) -> bool {
        let sensing = !self.silent && self.sensors.iter().any(|sensor| sensor.due);
        self.calling.is_none()
            && self.publishing == 0
            && self.queue.is_settled()
            && !self.wants_commands()
            && !sensing
    }

    fn is_needed(&self) -> bool {
        let remembers =
            self.silent || self.queue.unread || self.queue.holds_any() || !self.sensors.is_empty();
        remembers || self.waking.is_some() || self.applicant.is_some() || !self.is_at_rest()
    }
}

impl<L: SecureChannel> SessionContext<'_, L> {
    fn with_agent(&mut self, act: impl FnOnce(&mut Self, &mut DeviceClient)) {
        let mut agent = self.agent.take().unwrap_or_default();
        act(self, &mut agent);
        *self.agent = Some(agent);
    }

    /// `waiting` is the number of commands in the device's queues.
    pub(super) fn wake(
        &mut self,
        registration: &Registration,
        is_new: bool,
        waiting: usize,
        owed: (Reply, Response),
    ) {
        self.with_agent(|door, agent| {
            // A device that has slept since it acknowledged a request does not answer that any more.
            if matches!(agent.calling, Some(Calling::Sensor(_))) || !door.endpoint.prolong_call(door.now) {
                door.hang_up(agent);
            }
            let earlier = agent.waking.take().map(|waking| waking.owed).unwrap_or_default();
            agent.waking = Some(Waking {
                owed: earlier.into_iter().chain([owed]).collect(),
                allowance: waiting + QUEUE_LENGTH as usize,
                since: Timestamp(registration.expires.0 - i64::from(registration.lifetime) * 1000),
                ends: is_new.then(|| door.now.instant + FIRST_WAKE),
            });
            agent.queue.wake(waiting > 0 || agent.calling.is_some() || agent.silent);
            agent.sensors = door.sensors_of(registration, &agent.sensors);
            (agent.until, agent.silent) = (Some(registration.expires), false);
        });
    }

    pub(super) fn apply_for_links(&mut self, applicant: Applicant) {
        self.endpoint.defer(applicant.reply, self.now);
        self.with_agent(|door, agent| {
            if let Some(earlier) = agent.applicant.replace(applicant) {
                door.conclude(
                    earlier.reply,
                    Err(ApiError::new(Code::CONFLICT, "a later registration has replaced this one")),
                );
            }
        });
    }

    pub(super) fn nudge(&mut self) {
        self.agent.get_or_insert_default().queue.unread = true;
    }

    /// Follows the end of the registration, or its move to another session.
    pub(super) fn dismiss(&mut self) {
        if self.agent.is_some() {
            self.with_agent(|door, agent| {
                if !matches!(agent.calling, Some(Calling::Links)) {
                    door.hang_up(agent);
                }
                door.end_waking(agent, None);
                agent.queue.dismiss();
                (agent.sensors, agent.silent) = (vec![], false);
            });
        }
    }

    /// Stops what the device's new rights no longer cover. Sensors are checked at each value.
    pub(super) fn restrain_agent(&mut self) {
        match self.agent {
            Some(_) if self.own_entry().is_err() => self.dismiss(),
            Some(_) => self.with_agent(Self::restrain_command),
            None => {}
        }
    }

    /// Takes up what a restart has broken off.
    pub(super) fn restore_agent(&mut self) {
        let Some(agent) = self.agent else { return };
        agent.queue.unread = true;
        let owed = agent.waking.iter().flat_map(|waking| &waking.owed).map(|(reply, _)| reply);
        for reply in owed.chain(agent.applicant.as_ref().map(|applicant| &applicant.reply)) {
            self.endpoint.defer_silently(*reply, self.now);
        }
    }

    pub(super) fn job_done(&mut self, job: PendingOp, outcome: Result<WriteOutcome, BrokerError>) {
        self.with_agent(|door, agent| match job {
            PendingOp::Next(answered) => door.next_known(agent, answered, outcome),
            PendingOp::Publish { topic, receipt, awaited } => {
                door.published(agent, &topic, (receipt, awaited), outcome)
            }
        });
    }

    /// Takes the next step that is possible. It runs before anything is sent.
    pub(super) fn tend(&mut self) {
        let Some(mut agent) = self.agent.take() else { return };
        if let Some(outcome) = self.endpoint.take_answer() {
            self.call_ended(&mut agent, outcome);
        }
        if agent.applicant.is_some() && !matches!(agent.calling, Some(Calling::Links)) {
            self.ask_for_links(&mut agent);
        }
        self.tend_queue(&mut agent);
        if agent.calling.is_none()
            && agent.queue.is_settled()
            && !agent.wants_commands()
            && !agent.silent
            && agent.queue.rests_until.is_none()
        {
            self.read_sensor(&mut agent);
        }
        if agent.waking.as_ref().is_some_and(|waking| {
            agent.is_at_rest() || waking.ends.is_some_and(|end| end <= self.now.instant)
        }) {
            self.end_waking(&mut agent, None);
            self.tend_queue(&mut agent);
        }
        *self.agent = agent.is_needed().then_some(agent);
    }

    fn call_ended(&mut self, agent: &mut DeviceClient, outcome: Result<Answer, Unanswered>) {
        agent.silent |= matches!(outcome, Err(Unanswered::Silence));
        match agent.calling.take() {
            Some(Calling::Command { id, .. }) => self.command_ended(agent, id, outcome.ok()),
            Some(Calling::Sensor(token)) => self.sensor_answered(agent, token, outcome),
            Some(Calling::Links) => self.links_fetched(agent, outcome),
            None => {}
        }
    }

    fn hang_up(&mut self, agent: &mut DeviceClient) {
        self.endpoint.hang_up();
        agent.queue.unread |= matches!(agent.calling.take(), Some(Calling::Command { .. }));
    }

    /// With a fault, the device is told to try again instead of that it may sleep. A first registration has to
    /// tell it its location.
    fn end_waking(&mut self, agent: &mut DeviceClient, fault: Option<BrokerError>) {
        let fault = fault.filter(|_| agent.waking.as_ref().is_some_and(|waking| waking.ends.is_none()));
        for (reply, response) in agent.waking.take().into_iter().flat_map(|waking| waking.owed) {
            match fault {
                Some(fault) => self.conclude(reply, Err(fault.into())),
                None => self.respond(reply, response),
            }
        }
    }

    fn start_get(&mut self, options: Options, token: Token, limit: Option<usize>) -> Result<(), BrokerError> {
        let (largest, budget) = self.broker.transfer_limits(self.access.principal().tenant)?;
        let lease = budget.lease(0).ok_or(BrokerError::Busy)?;
        self.endpoint.call(Call::get(options, token, limit.unwrap_or(largest), lease), self.now, self.link);
        Ok(())
    }

    fn ask_for_links(&mut self, agent: &mut DeviceClient) {
        self.hang_up(agent);
        let options = Options { accept: Some(LINK_FORMAT), ..options_for("/.well-known/core") };
        match self.start_get(options, Token::fresh(), Some(MAX_BYTES)) {
            Ok(()) => agent.calling = Some(Calling::Links),
            Err(fault) => agent
                .applicant
                .take()
                .into_iter()
                .for_each(|each| self.enter_applicant(each, Err(fault.into()))),
        }
    }

    fn links_fetched(&mut self, agent: &mut DeviceClient, outcome: Result<Answer, Unanswered>) {
        let failed = |code, why: &str| {
            ApiError::new(code, format!("the device's /.well-known/core was asked for, and {why}"))
        };
        let links = match &outcome {
            Ok(Answer { message, receipt }) => {
                self.endpoint.confirm(*receipt, true, self.now, self.link);
                match (message.code, message.options.format) {
                    (Code::CONTENT, None | Some(LINK_FORMAT)) => Ok(&*message.payload),
                    (Code::CONTENT, _) => Err(failed(Code::BAD_REQUEST, "it is not in content format 40")),
                    (code, _) => Err(failed(Code::BAD_REQUEST, &format!("it answered {code}"))),
                }
            }
            Err(why @ Unanswered::Silence) => Err(failed(Code::GATEWAY_TIMEOUT, &why.to_string())),
            Err(why) => Err(failed(Code::BAD_REQUEST, &why.to_string())),
        };
        if let Some(applicant) = agent.applicant.take() {
            self.enter_applicant(applicant, links);
        }
    }
}

/// For a resource of the device.
fn options_for(target: &str) -> Options {
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let path = link::decode_parts(path.strip_prefix('/').unwrap_or(path), '/');
    Options { path, query: link::decode_parts(query, '&'), ..Options::default() }
}
