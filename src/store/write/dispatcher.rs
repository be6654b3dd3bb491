//! Runs the scheduler's steps and the monitor's heartbeats as tasks, and deals with their failures.

use std::time::{Duration, Instant};

use anyhow::Context;
use sqlx::PgConnection;
use tokio::{
    runtime::Handle,
    sync::watch,
    task::JoinSet,
    time::{sleep_until, timeout},
};

use super::{
    batch::QueuedWrite,
    connections::{ClosedConnection, Connections, OpenConnection},
    expiry::DueRows,
    health::Health,
    loads::QueuedLoad,
    monitor::{Findings, Monitor},
    schedule::{Scheduler, StepEnd},
    step::{Step, StepClass, Weight},
};
use crate::{
    broker::{BrokerError, Effect, StoreJob, StoreReport},
    model::identity::TenantId,
    store::{
        cluster::{BrokerLock, CommitConnector, Displaced, OwnCommits, changes::WriterId},
        postgres::failure::Failure,
    },
};

/// How often the monitor's heartbeat runs, and how often jobs that have waited too long are refused.
const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(250);

/// The state of the writer's loop. The writer calls [`Self::enqueue`] for new jobs, [`Self::start_work`] after every
/// change, and [`Self::handle`] for what [`Self::next_event`] returns. It then takes the `reports` and sends them to
/// the broker.
pub struct Dispatcher {
    /// The reports for the broker, in order.
    pub reports: Vec<StoreReport>,
    pub health: Health,
    scheduler: Scheduler,
    connector: CommitConnector,
    connections: Connections,
    /// The id under which this node's commits appear in the list of changes, if it is in a cluster.
    author: Option<WriterId>,
    tasks: JoinSet<Event>,
    running: Vec<RunningStep>,
    /// How many connections are being opened, and how many are being checked.
    opening: usize,
    checking: usize,
    /// The monitor, or `None` while a heartbeat's task has it.
    monitor: Option<Box<Monitor>>,
    lock: LockState,
    next_heartbeat: Instant,
    next_sweep: Instant,
    /// A message here makes all running steps give up.
    give_up: watch::Sender<()>,
}

struct RunningStep {
    /// The number of the step's connection.
    number: u8,
    class: StepClass,
    tenants: Vec<TenantId>,
    began: Instant,
}

/// What is known about the connection that holds the broker lock.
#[derive(Clone, Copy, PartialEq, Eq)]
enum LockState {
    Held,
    /// The server takes no writes. After a failover, a new connection may reach the one that does.
    OnUnwritableServer,
    Lost,
}

/// The end of a task, or of a wait.
pub enum Event {
    Timer,
    Heartbeat { monitor: Box<Monitor>, findings: Findings, result: anyhow::Result<()> },
    Step { step: Box<Step>, open: OpenConnection, result: sqlx::Result<()> },
    Opened { closed: ClosedConnection, result: anyhow::Result<PgConnection> },
    Checked { open: OpenConnection, answers: bool },
}

impl Dispatcher {
    pub fn new(monitor: Monitor, health: Health) -> Self {
        Self {
            reports: vec![],
            health,
            scheduler: Scheduler::default(),
            connector: monitor.lock.commit_connector(),
            connections: Connections::all_closed(),
            author: monitor.lock.is_clustered().then(WriterId::random),
            tasks: JoinSet::new(),
            running: vec![],
            opening: 0,
            checking: 0,
            monitor: Some(Box::new(monitor)),
            lock: LockState::Held,
            next_heartbeat: Instant::now(),
            next_sweep: Instant::now(),
            give_up: watch::Sender::new(()),
        }
    }

    /// Opens the connections for steps, and returns when each has been tried once.
    pub async fn open_connections(&mut self) -> anyhow::Result<()> {
        self.open_closed_connections();
        while let Some(event) = self.tasks.join_next().await {
            self.handle(event?)?;
        }
        Ok(())
    }

    /// Returns the broker lock, unless a heartbeat is using it.
    pub fn idle_lock(&mut self) -> Option<&mut BrokerLock> {
        self.monitor.as_mut().map(|monitor| &mut monitor.lock)
    }

    /// Queues a write or a load. The other jobs need no database, and only have to keep their place among the reports.
    pub fn enqueue(&mut self, job: StoreJob, since: Instant) {
        match job {
            StoreJob::Write(id, write) => match self.health.write_refusal() {
                Some(error) => self.reports.push(StoreReport::Written(id, error.into())),
                None => self.scheduler.push_write(QueuedWrite::new(id, write, since)),
            },
            StoreJob::Load(key) if !self.health.is_reachable() => {
                self.reports.push(StoreReport::Loaded(key, Err(BrokerError::StoreDown)));
            }
            StoreJob::Load(key) => self.scheduler.push_load(QueuedLoad { key, since }),
            StoreJob::ReportAfterCommits(tenant, report) => {
                self.scheduler.report_after_step(tenant, report, &mut self.reports);
            }
            StoreJob::InvalidateTenant(tenant) => {
                let report = StoreReport::Effects(vec![Effect::TenantStale(tenant)]);
                self.scheduler.report_after_step(tenant, report, &mut self.reports);
            }
        }
    }

    /// Starts the steps for which there are connections, and the heartbeat if it is due.
    pub fn start_work(&mut self) {
        let now = Instant::now();
        self.scheduler.end_delays(now);
        if now >= self.next_sweep {
            self.next_sweep = now + HEARTBEAT_INTERVAL;
            self.scheduler.refuse_overdue(self.open_count() > 0, now, &mut self.reports);
        }
        while self.lock != LockState::Lost && self.health.is_reachable() {
            let running: Vec<_> = self.running.iter().map(|step| step.class).collect();
            let Some(step) = self.scheduler.next_step(&running, self.connections.idle_count(), now) else {
                break;
            };
            let Some(open) = self.connections.take_idle() else { break };
            self.start_step(Box::new(step), open, now);
        }
        if now >= self.next_heartbeat
            && let Some(monitor) = self.monitor.take()
        {
            self.next_heartbeat = now + HEARTBEAT_INTERVAL;
            self.start_heartbeat(monitor);
        }
    }

    /// Waits until a task has ended or a timer is due. It can be cancelled without loss.
    pub async fn next_event(&mut self) -> anyhow::Result<Event> {
        let heartbeat = self.monitor.is_some().then_some(self.next_heartbeat);
        let deadline =
            [heartbeat, self.scheduler.deadline()].into_iter().flatten().fold(self.next_sweep, Instant::min);
        tokio::select! {
            Some(event) = self.tasks.join_next() => Ok(event?),
            () = sleep_until(deadline.into()) => Ok(Event::Timer),
        }
    }

    /// Acts on the end of a task or a timer. It fails only with [`Displaced`], if another broker has taken over.
    pub fn handle(&mut self, event: Event) -> anyhow::Result<()> {
        match event {
            Event::Timer => {}
            Event::Heartbeat { monitor, findings, result } => {
                self.monitor = Some(monitor);
                self.reports.extend(findings.reconciliation);
                match result {
                    Ok(()) => self.on_heartbeat(findings.due, &findings.ended),
                    Err(error) if error.is::<Displaced>() => return Err(error),
                    Err(error) => {
                        self.lock = LockState::Lost;
                        self.on_database_lost(&error);
                    }
                }
            }
            Event::Step { step, open, result } => self.on_step(*step, open, result),
            Event::Opened { result: Err(error), .. } if error.is::<Displaced>() => return Err(error),
            Event::Opened { closed, result } => self.on_opened(closed, result),
            Event::Checked { open, answers } => {
                self.checking -= 1;
                if answers {
                    self.reuse(open);
                } else {
                    self.connections.add_closed(ClosedConnection::unused(open.number));
                }
            }
        }
        Ok(())
    }

    /// Gives up the steps that are running, and returns the monitor once its heartbeat has ended.
    pub async fn stop(mut self) -> anyhow::Result<Monitor> {
        self.give_up.send_replace(());
        loop {
            if let Some(monitor) = self.monitor.take() {
                return Ok(*monitor);
            }
            let event = self.tasks.join_next().await.context("the monitor is lost")??;
            if let Event::Heartbeat { monitor, .. } = event {
                self.monitor = Some(monitor);
            }
        }
    }

    fn start_step(&mut self, mut step: Box<Step>, mut open: OpenConnection, now: Instant) {
        let class = step.class;
        let tenants = step.tally.tenants.keys().copied().collect();
        self.running.push(RunningStep { number: open.number, class, tenants, began: now });
        let author = self.author;
        let mut give_up = self.give_up.subscribe();
        let task = async move {
            let timed_out = || Err(sqlx::Error::Io(std::io::ErrorKind::TimedOut.into()));
            let result = tokio::select! {
                finished = timeout(class.weight.timeout(), step.run(&mut open.connection, author)) => {
                    finished.unwrap_or_else(|_elapsed| timed_out())
                }
                _ = give_up.changed() => timed_out(),
            };
            Event::Step { step, open, result }
        };
        if class.weight == Weight::Light {
            self.tasks.spawn(task);
        } else {
            // A heavy step gets a blocking thread, because decoding and checking many rows would hold up the other
            // tasks on a worker thread of the runtime.
            let runtime = Handle::current();
            self.tasks.spawn_blocking(move || runtime.block_on(task));
        }
    }

    fn start_heartbeat(&mut self, mut monitor: Box<Monitor>) {
        if self.lock == LockState::OnUnwritableServer {
            monitor.lock.disconnect();
            self.lock = LockState::Held;
        }
        let own = self.author.map(|author| {
            let mut running = vec![];
            for step in &self.running {
                running.extend(step.tenants.iter().map(|tenant| (*tenant, step.began)));
            }
            OwnCommits { author, running }
        });
        // Without an open connection, the tenants of a lost one could do nothing anyway.
        let mut lost = vec![];
        if self.open_count() > 0 {
            lost.extend(self.connections.lost().map(|closed| closed.number));
        }
        self.tasks.spawn(async move {
            let mut findings = Findings::default();
            let result = monitor.heartbeat(own, &lost, &mut findings).await;
            Event::Heartbeat { monitor, findings, result }
        });
    }

    fn open_closed_connections(&mut self) {
        for closed in self.connections.take_closed() {
            self.opening += 1;
            let connector = self.connector.clone();
            self.tasks.spawn(async move {
                let result = closed.open(&connector).await;
                Event::Opened { closed, result }
            });
        }
    }

    fn start_check(&mut self, mut open: OpenConnection) {
        self.checking += 1;
        self.tasks.spawn(async move {
            let answers = open.answers().await;
            Event::Checked { open, answers }
        });
    }

    fn on_heartbeat(&mut self, due: DueRows, ended: &[u8]) {
        for closed in self.connections.lost().filter(|closed| ended.contains(&closed.number)) {
            release_tenants(closed, &mut self.scheduler, &mut self.reports);
        }
        if self.lock == LockState::Lost {
            self.lock = LockState::Held;
        }
        self.update_health();
        self.open_closed_connections();
        if let Some(open) = self.connections.take_unchecked() {
            self.start_check(open);
        }
        if self.health.write_refusal().is_none() {
            self.scheduler.set_due(due);
        }
    }

    fn on_step(&mut self, mut step: Step, open: OpenConnection, result: sqlx::Result<()>) {
        let now = Instant::now();
        let running = self.running.extract_if(.., |running| running.number == open.number).next();
        let elapsed = running.map_or(Duration::ZERO, |running| now - running.began);
        if let Some(rejection) = step.tally.rejection.take() {
            self.health.on_rejection(&rejection);
        }
        let end = match result {
            Ok(()) => {
                self.reuse(open);
                StepEnd::Completed
            }
            Err(error) if Failure::of(&error) == Failure::Unwritable => {
                self.connections.add_closed(ClosedConnection::unused(open.number));
                self.on_unwritable(&error, now);
                StepEnd::Unwritable
            }
            Err(error) => {
                self.on_step_lost(&step, open.number, &error);
                StepEnd::ConnectionLost
            }
        };
        // While expiry finds work, the next search follows at once.
        if step.tally.tenants.values().any(|share| share.has_expired_rows) && !self.scheduler.has_due_rows() {
            self.next_heartbeat = now;
        }
        self.reports.extend(self.scheduler.finish(step, end, elapsed, now));
        // If writes are being refused, so are those that this step has just put back into the queue.
        if let Some(error) = self.health.write_refusal() {
            self.refuse_queued(error, now);
        }
    }

    /// Handles a step that has timed out or lost its connection. Only the step's tenants are affected. A heartbeat runs
    /// at once, and decides whether the whole database is down.
    fn on_step_lost(&mut self, step: &Step, number: u8, error: &sqlx::Error) {
        self.health.on_step_lost(error);
        let tenants = step.tally.tenants.keys().copied().collect();
        self.connections.add_closed(ClosedConnection { number, tenants, stale: step.possibly_committed() });
        // The reconciler skips the commits that have the current author id. With a new id, it finds the lost step's
        // commit, if there was one, as it would find a commit of another node.
        self.author = self.author.map(|_| WriterId::random());
        if self.lock != LockState::Lost {
            self.next_heartbeat = Instant::now();
        }
        while let Some(open) = self.connections.take_idle() {
            self.start_check(open);
        }
    }

    fn on_opened(&mut self, mut closed: ClosedConnection, result: anyhow::Result<PgConnection>) {
        self.opening -= 1;
        match result {
            Ok(connection) if self.lock != LockState::Lost => {
                self.connections.add_idle(closed.number, connection);
                release_tenants(&mut closed, &mut self.scheduler, &mut self.reports);
            }
            Ok(_) => self.connections.add_closed(closed),
            Err(error) => {
                self.connections.add_closed(closed);
                if self.open_count() + self.opening == 0 {
                    self.on_database_lost(&error);
                }
            }
        }
        self.update_health();
    }

    fn on_unwritable(&mut self, error: &sqlx::Error, now: Instant) {
        self.connections.close_idle();
        if self.lock != LockState::Lost {
            self.lock = LockState::OnUnwritableServer;
            self.health.on_unwritable(error);
            self.refuse_queued(BrokerError::Unwritable, now);
        }
    }

    fn on_database_lost(&mut self, error: &anyhow::Error) {
        self.health.on_connection_lost(error);
        self.give_up.send_replace(());
        self.connections.close_idle();
        self.refuse_queued(BrokerError::StoreDown, Instant::now());
    }

    /// Refuses the writes that wait, and the loads too if the database is down.
    fn refuse_queued(&mut self, error: BrokerError, now: Instant) {
        self.scheduler.refuse_all_writes(error, now, &mut self.reports);
        if error == BrokerError::StoreDown {
            self.scheduler.refuse_all_loads(error, now, &mut self.reports);
        }
    }

    /// Takes back a connection that has just answered, unless the database has been lost meanwhile.
    fn reuse(&mut self, open: OpenConnection) {
        if self.lock == LockState::Lost {
            self.connections.add_closed(ClosedConnection::unused(open.number));
        } else {
            self.connections.add_idle(open.number, open.connection);
        }
    }

    /// Reports the database as working if the broker lock is held and a connection is open. It waits until no
    /// connection is being opened, because a lost step's topics are invalidated only when its connection is open again.
    fn update_health(&mut self) {
        if self.lock != LockState::Lost && self.open_count() > 0 && self.opening == 0 {
            self.health.on_success();
        }
    }

    fn open_count(&self) -> usize {
        self.connections.idle_count() + self.running.len() + self.checking
    }
}

/// Lets the tenants of a lost connection go on, once that connection can no longer commit.
fn release_tenants(closed: &mut ClosedConnection, scheduler: &mut Scheduler, reports: &mut Vec<StoreReport>) {
    for effect in closed.stale.drain(..) {
        reports.push(StoreReport::Effects(vec![effect]));
    }
    for tenant in closed.tenants.drain(..) {
        scheduler.recover(tenant);
    }
}
