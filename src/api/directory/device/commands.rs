//! Delivering commands, one at a time. The store has the queues, and hears of each answer before the next is sent.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::{Calling, DeviceClient, PendingOp, options_for};
use crate::{
    api::{SessionContext, Task, Waiter},
    broker::{BrokerError, Change, Command, CommandId, Condition, DirectoryOp, WriteOutcome},
    coap::{Answer, Call, Options, SecureChannel},
    policy::Action,
};

/// How long an agent rests after the store has failed it.
const PAUSE: Duration = Duration::from_secs(2);

/// What an agent knows of the device's queues.
#[derive(Default, Serialize, Deserialize)]
pub struct Queue {
    /// They may hold a command that it has not seen.
    pub unread: bool,
    /// One that the store still has to take off.
    answered: Option<CommandId>,
    /// The links whose commands wait for the next wake-up.
    held: Vec<i64>,
    /// The command under way may have expired or been pushed out since it was read.
    #[serde(skip)]
    in_doubt: bool,
    #[serde(skip)]
    asking: bool,
    /// What the store is being asked was asked before a wake-up or a dismissal.
    #[serde(skip)]
    outdated: bool,
    #[serde(skip)]
    pub rests_until: Option<Instant>,
}

impl Queue {
    pub fn is_settled(&self) -> bool {
        !self.asking && self.answered.is_none()
    }

    pub fn holds_any(&self) -> bool {
        !self.held.is_empty()
    }

    pub fn wake(&mut self, unread: bool) {
        self.unread |= unread || self.asking;
        (self.held, self.in_doubt, self.outdated, self.rests_until) = (vec![], true, self.asking, None);
    }

    pub fn dismiss(&mut self) {
        (self.held, self.unread, self.outdated) = (vec![], false, self.asking);
    }

    fn hold(&mut self, link: i64) {
        self.held.push(link);
        self.unread = true;
    }
}

impl<L: SecureChannel> SessionContext<'_, L> {
    pub(super) fn tend_queue(&mut self, agent: &mut DeviceClient) {
        let has_expired = matches!(agent.calling, Some(Calling::Command { expires: Some(end), .. }) if end <= self.now.wall);
        if has_expired && self.endpoint.is_call_due() {
            self.hang_up(agent);
        }
        agent.queue.rests_until.take_if(|until| *until <= self.now.instant);
        let is_free = match agent.calling {
            Some(Calling::Command { .. }) => agent.queue.in_doubt,
            Some(_) => false,
            None => true,
        };
        let wants = agent.queue.answered.is_some() || (is_free && agent.wants_commands());
        if !wants || agent.queue.asking || agent.queue.rests_until.is_some() {
            return;
        }
        let Ok(permit) = self.own_entry() else {
            agent.queue = Queue::default();
            return;
        };
        let Queue { answered, ref held, .. } = agent.queue;
        let directory_op = DirectoryOp::Next {
            answered,
            held: held.clone(),
            woke: agent.waking.as_ref().map(|waking| waking.since),
        };
        let (change, waiter) = (
            Change::Directory(self.session, Box::new(directory_op)),
            Waiter { session: self.session, task: Task::DeviceClient(PendingOp::Next(answered)) },
        );
        (agent.queue.asking, agent.queue.unread, agent.queue.in_doubt) = (true, false, false);
        if let Err(fault) = self.broker.write(permit, change, Condition::default(), waiter, self.now.instant)
        {
            self.next_known(agent, answered, Err(fault));
        }
    }

    pub(super) fn next_known(
        &mut self,
        agent: &mut DeviceClient,
        reported: Option<CommandId>,
        outcome: Result<WriteOutcome, BrokerError>,
    ) {
        agent.queue.asking = false;
        let outdated = std::mem::take(&mut agent.queue.outdated);
        let next = match outcome {
            Ok(WriteOutcome::Next(next)) => next,
            failed => return self.pause(agent, failed.err()),
        };
        self.broker.commands.answered +=
            u64::from(agent.queue.answered.take_if(|id| Some(*id) == reported).is_some());
        if outdated {
            return;
        }
        if let Some(Calling::Command { id, .. }) = agent.calling {
            if next.as_ref().is_some_and(|next| next.id == id) {
                // As a copy, so that a device that has it already does not act twice.
                return self.endpoint.call_again(self.now);
            }
            self.hang_up(agent);
        }
        let Some(command) = next else { return };
        // The device may have answered this very command while the store was being asked.
        agent.queue.unread = true;
        let is_current = agent.queue.answered.is_none() && !agent.queue.held.contains(&command.id.link);
        if is_current && agent.calling.is_none() && agent.wants_commands() {
            self.send_command(agent, *command);
        }
    }

    fn pause(&mut self, agent: &mut DeviceClient, fault: Option<BrokerError>) {
        (agent.queue.unread, agent.queue.rests_until) = (true, Some(self.now.instant + PAUSE));
        self.end_waking(agent, fault);
    }

    fn send_command(
        &mut self,
        agent: &mut DeviceClient,
        Command { id, topic, target, format, payload, expires }: Command,
    ) {
        if let Err(denied) = self.access.permit(Action::Subscribe, &topic) {
            self.denials.push(denied);
            return agent.queue.hold(id.link);
        }
        let Some(payload) = self.outgoing().ok().and_then(|budget| budget.hold(&payload)) else {
            return self.pause(agent, Some(BrokerError::MemoryExhausted));
        };
        let options = Options { format: Some(format), ..options_for(&target) };
        self.endpoint.call(Call::put(options, payload), self.now, self.link);
        agent.calling = Some(Calling::Command { id, topic, expires });
        agent.waking.iter_mut().for_each(|waking| waking.allowance -= 1);
    }

    pub(super) fn command_ended(&mut self, agent: &mut DeviceClient, id: CommandId, answer: Option<Answer>) {
        self.endpoint.confirm(answer.as_ref().and_then(|answer| answer.receipt), true, self.now, self.link);
        match answer.map(|answer| answer.message.code.class()) {
            Some(2 | 4) => agent.queue.answered = Some(id),
            _ => agent.queue.hold(id.link),
        }
    }

    pub(super) fn restrain_command(&mut self, agent: &mut DeviceClient) {
        if matches!(&agent.calling, Some(Calling::Command { topic, .. }) if !self.access.allows(Action::Subscribe, topic))
        {
            self.hang_up(agent);
        }
    }
}
