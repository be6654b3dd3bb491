//! Divides the node's thread among its tenants.
//!
//! All work that belongs to a tenant comes in short *steps*: one message, one event of the broker, one timer, or one
//! session of a sweep. The tenant that has cost least gets a *slice*, in which it takes a few steps of each kind, and
//! is charged the time that they took.
//!
//! While the node keeps up, a message is served as it arrives, which saves copying and queueing it.

use std::time::Duration;

use super::{
    manager::{SessionManager, Termination},
    message_queue::{Arrival, DueArrival, MessageQueue},
    session::Session,
    sweep::Sweeps,
};
use crate::{
    dtls::{Dropped, Received},
    model::identity::{Principal, SessionId, TenantId},
    util::{time::Now, turns::Turns},
};

/// In each turn of the node, messages are served as they arrive until they have cost this much. Later ones are queued.
const DIRECT_TIME: Duration = Duration::from_micros(500);
/// A message that is served as it arrives is charged to its tenant only if it has cost at least this much, so that
/// ordinary messages need no bookkeeping.
const CHARGED_COST: Duration = Duration::from_micros(20);
/// A turn starts no further slice once its slices have cost this much, or have produced this many
/// [outputs](Usage::outputs). With more outputs, the acknowledgements of a large fan-out would overflow the sockets'
/// buffers.
const TURN_TIME: Duration = Duration::from_millis(1);
const TURN_OUTPUTS: usize = 64;
/// A slice goes on to the next kind of step once one kind has cost this much, or has produced this many outputs.
const SLICE_TIME: Duration = Duration::from_micros(100);
const SLICE_OUTPUTS: usize = 16;
/// A step is charged at least this much, so that the tenants take turns even if the clock stands still.
const MIN_STEP_COST: Duration = Duration::from_nanos(500);
/// A step's measured time is capped at this. A step that seems to take longer was more likely preempted by another
/// thread, and its tenant, which has already waited for that time, should not be charged for it too.
const MAX_STEP_COST: Duration = Duration::from_millis(5);
/// A step is charged this estimate for each datagram that it produces, because those are sent after the turn.
const DATAGRAM_COST: Duration = Duration::from_micros(2);

/// A function that tells how much time has passed since some fixed moment. The node measures its own work with it.
pub type Stopwatch = Box<dyn Fn() -> Duration + Send + Sync>;

/// Decides whose work the node does next.
pub struct Scheduler {
    pub sweeps: Sweeps,
    pub stopwatch: Stopwatch,
    turns: Turns<TenantId>,
    messages: MessageQueue,
    /// The time spent in this turn on messages that were served as they arrived, without being queued.
    direct_cost: Duration,
}

#[derive(Clone, Copy)]
enum StepKind {
    Message,
    Event,
    Timer,
    Sweep,
}

/// What some steps have used up.
#[derive(Clone, Copy, Default)]
struct Usage {
    cost: Duration,
    /// The number of datagrams produced, where each delivered event counts as at least one. What a step sends while it
    /// serves a message is not counted.
    outputs: usize,
}

impl Scheduler {
    pub fn new() -> Self {
        Self {
            sweeps: Sweeps::default(),
            stopwatch: Box::new(|| Duration::ZERO),
            turns: Turns::default(),
            messages: MessageQueue::new(),
            direct_cost: Duration::ZERO,
        }
    }

    /// Serves or queues a session's DTLS record, which has been authenticated. If the record holds application data,
    /// `plaintext` is that data.
    pub fn receive(
        &mut self,
        sessions: &mut SessionManager,
        id: SessionId,
        received: Received,
        plaintext: &[u8],
        now: Now,
    ) -> Result<(), Dropped> {
        let Some(&Principal { tenant, device, .. }) = sessions.table.get(id).map(Session::principal) else {
            return Ok(());
        };
        let is_direct = self.direct_cost < DIRECT_TIME && !self.messages.contains(tenant);
        match received {
            Received::Handled => return Ok(()),
            Received::Data { moved } if is_direct => {
                self.run_directly(tenant, || sessions.receive_message(id, plaintext, moved, now));
                return Ok(());
            }
            Received::Data { moved } => {
                if moved && let Some(state) = sessions.table.get_mut(id).and_then(Session::dtls_mut) {
                    // A queued acknowledgement from the old address must not count as proof of the new one.
                    state.endpoint.peer_moved(now);
                }
                let arrival = Arrival::Message { plaintext: plaintext.into(), peer_moved: moved };
                if !self.messages.push(tenant, device, id, arrival, now.instant) {
                    return Err(Dropped::Overloaded);
                }
            }
            Received::Closed => {
                // The peer does not retransmit its closing alert, so the alert is handled at once if the queue has no
                // room for it.
                if is_direct || !self.messages.push(tenant, device, id, Arrival::Close, now.instant) {
                    self.run_directly(tenant, || sessions.end(id, Termination::CLOSED_BY_PEER, now));
                    return Ok(());
                }
            }
        }
        self.turns.join(tenant);
        Ok(())
    }

    /// Runs the slices of one turn.
    pub fn work(&mut self, sessions: &mut SessionManager, now: Now) {
        self.direct_cost = Duration::ZERO;
        while let Some(tenant) = sessions.broker.next_woken_tenant() {
            self.turns.join(tenant);
        }
        while let Some(tenant) = sessions.table.next_tenant_with_due_timer(now.instant) {
            self.turns.join(tenant);
        }
        for tenant in self.sweeps.ready_tenants(sessions) {
            self.turns.join(tenant);
        }

        let mut turn = Usage::default();
        while turn.cost < TURN_TIME
            && turn.outputs < TURN_OUTPUTS
            && let Some(tenant) = self.turns.next()
        {
            turn.add(self.run_slice(sessions, tenant, now));
        }
    }

    /// Whether [`Self::work`] has to be called at once.
    pub fn has_work(&self, sessions: &SessionManager) -> bool {
        self.turns.next().is_some()
            || sessions.broker.has_events()
            || self.sweeps.ready_tenants(sessions).next().is_some()
    }

    fn run_directly(&mut self, tenant: TenantId, action: impl FnOnce()) {
        let start = (self.stopwatch)();
        action();
        let cost = (self.stopwatch)().saturating_sub(start).min(MAX_STEP_COST);
        self.direct_cost += cost;
        if cost >= CHARGED_COST {
            self.turns.charge(tenant, cost);
        }
    }

    fn run_slice(&mut self, sessions: &mut SessionManager, tenant: TenantId, now: Now) -> Usage {
        let mut slice = Usage::default();
        let mut has_more = false;
        let mut last_reading = (self.stopwatch)();
        for kind in [StepKind::Message, StepKind::Event, StepKind::Timer, StepKind::Sweep] {
            let mut used = Usage::default();
            while let Some(step) = self.run_step(sessions, tenant, kind, &mut last_reading, now) {
                used.add(step);
                if used.cost >= SLICE_TIME || used.outputs >= SLICE_OUTPUTS {
                    has_more = true;
                    break;
                }
            }
            slice.add(used);
        }
        // The tenant stops waiting for slices if it has no work left. It joins again when a message is queued for it,
        // or at the start of a turn in which it has other work.
        if !has_more {
            self.turns.leave(tenant);
        }
        self.turns.charge(tenant, slice.cost);
        slice
    }

    /// Takes one step, or returns `None` if the tenant has no work of this kind. The step's time counts from the
    /// stopwatch's `last_reading`, which this updates.
    fn run_step(
        &mut self,
        sessions: &mut SessionManager,
        tenant: TenantId,
        kind: StepKind,
        last_reading: &mut Duration,
        now: Now,
    ) -> Option<Usage> {
        let datagrams_before = sessions.outbox.datagrams.len();
        let mut sender = None;
        let mut events = 0;
        match kind {
            StepKind::Message => {
                let due = self.messages.pop(tenant, now.instant)?;
                sender = Some(due.device);
                serve_arrival(sessions, due, now);
            }
            StepKind::Event if sessions.broker.has_events_of(tenant) => {
                if let Some(event) = sessions.broker.poll_event(tenant, now) {
                    sessions.deliver(event, now);
                    events = 1;
                }
            }
            StepKind::Event => return None,
            StepKind::Timer => {
                let id = sessions.table.due_session(tenant, now.instant)?;
                sessions.refresh(id, now);
            }
            StepKind::Sweep => {
                if !self.sweeps.step(tenant, sessions, now) {
                    return None;
                }
            }
        }

        let start = std::mem::replace(last_reading, (self.stopwatch)());
        let datagrams = sessions.outbox.datagrams.len() - datagrams_before;
        let cost = last_reading.saturating_sub(start).clamp(MIN_STEP_COST, MAX_STEP_COST)
            + DATAGRAM_COST * datagrams as u32;
        let Some(device) = sender else { return Some(Usage { cost, outputs: datagrams.max(events) }) };
        self.messages.charge(tenant, device, cost);
        Some(Usage { cost, outputs: 0 })
    }
}

impl Usage {
    fn add(&mut self, other: Self) {
        self.cost += other.cost;
        self.outputs += other.outputs;
    }
}

fn serve_arrival(sessions: &mut SessionManager, due: DueArrival, now: Now) {
    let DueArrival { session, arrival, is_past_share, .. } = due;
    match arrival {
        Arrival::Message { plaintext, peer_moved } if is_past_share => {
            sessions.receive_message_past_share(session, &plaintext, peer_moved, now);
        }
        Arrival::Message { plaintext, peer_moved } => {
            sessions.receive_message(session, &plaintext, peer_moved, now)
        }
        Arrival::Close => sessions.end(session, Termination::CLOSED_BY_PEER, now),
    }
}
