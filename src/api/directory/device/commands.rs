//! Delivers commands to a device's actuators, one at a time.
//!
//! The store holds one queue for each actuator link. A *fetch* is a write that removes the command that the device
//! has answered and returns the oldest one that is left. So the store knows of each answer before the next command is
//! sent.

use serde::{Deserialize, Serialize};

use super::call::{CallPurpose, accept, options_for};
use crate::{
    api::{
        common::{context::SessionContext, waiter::Task},
        directory::operation::own_entry_permit,
    },
    broker::{BrokerError, Change, Command, CommandId, Condition, DirectoryOp, WriteOutcome},
    coap::{Call, Options, PeerResponse, SecureChannel},
    policy::Action,
    util::time::Timestamp,
};

/// What a session knows of its device's queues in the store. Saved sessions store the serde names of the fields.
///
/// For each command, the device client calls [`Self::fetch_next`], [`Self::on_fetched`], [`Self::send`] and
/// [`Self::on_call_ended`].
#[derive(Default, Serialize, Deserialize)]
pub struct CommandQueue {
    /// The queues may hold a command that the session has not seen.
    #[serde(rename = "unread")]
    may_have_commands: bool,
    /// The command that the device has answered and that the store still has to remove.
    answered: Option<CommandId>,
    /// The ids of the *held* links. A command to each of them could not be delivered, so fetches skip their queues
    /// until the next wake-up.
    #[serde(rename = "held")]
    held_links: Vec<i64>,
    /// A wake-up has begun since the last fetch. A command that is being sent may have expired or been pushed out of
    /// its queue while the device slept, so the store has to confirm it.
    #[serde(skip)]
    needs_revalidation: bool,
    #[serde(skip)]
    fetch: FetchState,
}

/// Whether a fetch is waiting for the store. There is at most one.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum FetchState {
    #[default]
    Idle,
    Waiting,
    /// The device has woken or unregistered since the fetch was sent, so the command that it returns is ignored.
    Outdated,
}

/// The result of a fetch.
pub enum Fetched {
    /// The oldest command that can be delivered, if there is one.
    Next(Option<Box<Command>>),
    /// The result has to be ignored. See [`FetchState::Outdated`].
    Outdated,
    Failed(BrokerError),
    /// The store's outcome was not a `WriteOutcome::NextCommand`.
    Unexpected,
}

impl CommandQueue {
    pub fn may_have_commands(&self) -> bool {
        self.may_have_commands
    }

    /// Notes that the store has to be asked again.
    pub fn invalidate(&mut self) {
        self.may_have_commands = true;
    }

    pub fn needs_revalidation(&self) -> bool {
        self.needs_revalidation
    }

    pub fn has_unreported_answer(&self) -> bool {
        self.answered.is_some()
    }

    pub fn is_fetching(&self) -> bool {
        self.fetch != FetchState::Idle
    }

    /// Whether the store knows of every answer, and no fetch is waiting.
    pub fn is_idle(&self) -> bool {
        !self.is_fetching() && !self.has_unreported_answer()
    }

    pub fn has_held_links(&self) -> bool {
        !self.held_links.is_empty()
    }

    /// Whether a command that was just fetched may be sent. It may not if the device has answered or failed a command
    /// meanwhile, because that may have been this very one.
    pub fn may_send(&self, command: &Command) -> bool {
        !self.has_unreported_answer() && !self.held_links.contains(&command.id.link)
    }

    /// Releases the held links, so that their commands are tried again, and marks a fetch under way as outdated.
    pub fn on_wake_up(&mut self) {
        self.held_links = vec![];
        self.needs_revalidation = true;
        if self.is_fetching() {
            self.fetch = FetchState::Outdated;
            self.may_have_commands = true;
        }
    }

    /// Forgets the queues. An answer that the store has not been told of is still reported.
    pub fn on_unregistered(&mut self) {
        self.held_links = vec![];
        self.may_have_commands = false;
        if self.is_fetching() {
            self.fetch = FetchState::Outdated;
        }
    }

    /// Reports the answered command to the store, and asks for the next one. `woke_at` is when the device's wake-up
    /// began. The store returns a command with Max-Age 0 only if it was published after that.
    ///
    /// If the device has lost the right to its directory entry, this resets the queue's state and sends nothing.
    pub fn fetch_next(
        &mut self,
        context: &mut SessionContext<'_, impl SecureChannel>,
        woke_at: Option<Timestamp>,
    ) -> Result<(), BrokerError> {
        let Ok(permit) = own_entry_permit(context.access) else {
            *self = Self::default();
            return Ok(());
        };
        self.may_have_commands = false;
        self.needs_revalidation = false;
        let operation = DirectoryOp::NextCommand {
            answered: self.answered,
            skipped_links: self.held_links.clone(),
            woke_at,
        };
        let change = Change::Directory(context.session, Box::new(operation));
        let waiter = context.waiter(Task::NextCommand { reported: self.answered });
        context.broker.write(permit, change, Condition::default(), waiter, context.now.instant)?;
        self.fetch = FetchState::Waiting;
        Ok(())
    }

    /// Handles the outcome of a fetch. `reported` is the answered command that the fetch has removed from its queue.
    pub fn on_fetched(
        &mut self,
        context: &mut SessionContext<'_, impl SecureChannel>,
        reported: Option<CommandId>,
        outcome: Result<WriteOutcome, BrokerError>,
    ) -> Fetched {
        let is_outdated = self.fetch == FetchState::Outdated;
        self.fetch = FetchState::Idle;
        let next = match outcome {
            Ok(WriteOutcome::NextCommand(next)) => next,
            Ok(_) => return Fetched::Unexpected,
            Err(error) => return Fetched::Failed(error),
        };
        if reported.is_some() && self.answered == reported {
            self.answered = None;
            context.broker.commands.answered += 1;
        }
        if is_outdated { Fetched::Outdated } else { Fetched::Next(next) }
    }

    /// Starts the PUT that delivers `command`, and returns that call. If the device may not subscribe to the command's
    /// topic, there is no call, and the link is held.
    pub fn send(
        &mut self,
        context: &mut SessionContext<'_, impl SecureChannel>,
        command: Command,
    ) -> Result<Option<CallPurpose>, BrokerError> {
        let Command { id, topic, target, format, payload, expires } = command;
        if let Err(denied) = context.access.permit(Action::Subscribe, &topic) {
            context.denials.push(denied);
            self.hold(id);
            return Ok(None);
        }
        let charged = context.outgoing_budget().ok().and_then(|budget| budget.hold(&payload));
        let payload = charged.ok_or(BrokerError::MemoryExhausted)?;
        let options = Options { format: Some(format), ..options_for(&target) };
        context.endpoint.call(Call::put(options, payload), context.now, context.channel);
        Ok(Some(CallPurpose::Command { id, topic, expires }))
    }

    /// Takes the device's response to the command with `id`. A success or a client error (4.xx) is final. After any
    /// other response, or none, the command stays in its queue until the next wake-up.
    pub fn on_call_ended(
        &mut self,
        context: &mut SessionContext<'_, impl SecureChannel>,
        id: CommandId,
        answer: Option<PeerResponse>,
    ) {
        let Some(answer) = answer else { return self.hold(id) };
        accept(context, answer.ack_handle);
        match answer.message.code.class() {
            2 | 4 => self.answered = Some(id),
            _ => self.hold(id),
        }
    }

    /// Skips the link of this command until the next wake-up. Other links may still have commands.
    fn hold(&mut self, id: CommandId) {
        self.held_links.push(id.link);
        self.may_have_commands = true;
    }
}
