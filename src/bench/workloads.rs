//! What the sessions do in each workload. Every session is a task on the current thread.

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::{
    sync::{Notify, watch},
    task::JoinSet,
    time::{sleep, timeout},
};

use super::{
    fleet::{CONCURRENT_HANDSHAKES, Fleet, NO_KEEPALIVE, with_session_limit_hint},
    meter::Meter,
    pacer::Pacer,
    plan::Workload,
    scripted,
};
use crate::{
    client::{Client, ClientError},
    coap::{Code, Kind},
    dtls::Session,
};

/// How many idle sessions are woken and pinged at once.
const CONCURRENT_PINGS: usize = 4 * CONCURRENT_HANDSHAKES;

/// Runs the plan's workload, which starts and stops `meter`. The topics exist by then.
pub async fn run(fleet: &Rc<Fleet>, meter: &Rc<Meter>) -> anyhow::Result<()> {
    match fleet.plan.workload {
        Workload::Read => requests(fleet, meter, Code::GET).await,
        Workload::Publish => requests(fleet, meter, Code::PUT).await,
        Workload::Notify => notifications(fleet, meter).await,
        Workload::Handshake => handshakes(fleet, meter).await,
        Workload::Idle => idle_sessions(fleet, meter).await,
        Workload::Request => scripted::requests(fleet, meter).await,
        Workload::Observe => scripted::observers(fleet, meter).await,
        Workload::Actuate => scripted::actuators(fleet, meter).await,
    }
}

/// Each session sends GETs or PUTs for its topics in turn, one request at a time.
async fn requests(fleet: &Rc<Fleet>, meter: &Rc<Meter>, method: Code) -> anyhow::Result<()> {
    let mut tasks = JoinSet::new();
    for (session, client) in fleet.connect_all().await?.into_iter().enumerate() {
        tasks.spawn_local(request_loop(fleet.clone(), meter.clone(), method, session, client));
    }
    meter.measure(&fleet.plan, tasks).await
}

async fn request_loop(fleet: Rc<Fleet>, meter: Rc<Meter>, method: Code, session: usize, mut client: Client) {
    let plan = &fleet.plan;
    let mut pacer = Pacer::new(plan, session, plan.sessions);
    // A session with a single topic builds its options once, which keeps the generator's own cost down.
    let has_one_topic = plan.topics == plan.sessions;
    let mut options = fleet.options(method, session);
    for (round, topic) in (1..).zip(fleet.topics_of(session).cycle()) {
        let Some(began) = pacer.next(&meter).await else { break };
        if !has_one_topic {
            options = fleet.options(method, topic);
        }
        let outcome = if method == Code::GET {
            client.get(&options).await
        } else {
            client.send(method, &options, fleet.value(round)).await
        };
        match &outcome {
            Ok(response) if method == Code::GET && response.payload.len() != plan.size => {
                meter.record_failure("the value is not of the size that --size names");
            }
            Ok(_) => meter.record_success(began.elapsed()),
            Err(error) => meter.record_failure(error),
        }
        meter.record_retransmissions(client.take_retransmissions());
        if matches!(outcome, Err(ClientError::Closed)) {
            return;
        }
    }
    client.close().await;
}

/// All sessions observe topic 0. One more session publishes the next value when the last has reached them all.
async fn notifications(fleet: &Rc<Fleet>, meter: &Rc<Meter>) -> anyhow::Result<()> {
    let mut publisher = fleet.connect(0).await?;
    let mut observers = fleet.connect_all().await?;
    publisher.ping().await.map_err(with_session_limit_hint)?;
    for observer in &mut observers {
        observer.subscribe(fleet.options(Code::GET, 0)).await.map_err(with_session_limit_hint)?;
        // The first notification has the value from before the run.
        observer.next(NO_KEEPALIVE).await?.value?;
    }
    let round = Rc::new(Round::new());
    let mut tasks = JoinSet::new();
    // The observers end when the publisher's task drops the sender.
    let (publisher_running, publisher_ended) = watch::channel(());
    for mut observer in observers {
        let meter = meter.clone();
        let round = round.clone();
        let mut publisher_ended = publisher_ended.clone();
        tasks.spawn_local(async move {
            tokio::select! {
                Err(error) = observe_loop(&meter, &round, &mut observer) => meter.record_failure(error),
                _ = publisher_ended.changed() => {}
            }
            observer.close().await;
        });
    }
    tasks.spawn_local({
        let fleet = fleet.clone();
        let meter = meter.clone();
        async move {
            publish_loop(&fleet, &meter, &round, &mut publisher).await;
            publisher.close().await;
            drop(publisher_running);
        }
    });
    meter.measure(&fleet.plan, tasks).await
}

/// The publish that is on its way to the observers. The publisher and all observers share one `Round`.
struct Round {
    /// The number of the current publish, counted from 1.
    number: Cell<u64>,
    value: RefCell<Bytes>,
    began: Cell<Instant>,
    /// How many observers have not received the value yet.
    missing: Cell<usize>,
    /// Wakes the publisher when `missing` reaches 0.
    complete: Notify,
}

impl Round {
    fn new() -> Self {
        Self {
            number: Cell::new(0),
            value: RefCell::default(),
            began: Cell::new(Instant::now()),
            missing: Cell::new(0),
            complete: Notify::new(),
        }
    }

    /// Moves on to the next publish, and returns its value.
    fn begin(&self, fleet: &Fleet, began: Instant) -> Bytes {
        self.number.update(|number| number + 1);
        let value = fleet.value(self.number.get());
        self.value.replace(value.clone());
        self.missing.set(fleet.plan.sessions);
        self.began.set(began);
        value
    }

    /// Whether `payload` is the current value, and the publisher has not given up on it.
    fn expects(&self, payload: &Bytes) -> bool {
        self.missing.get() > 0 && *self.value.borrow() == *payload
    }

    fn count_arrival(&self) {
        self.missing.update(|missing| missing - 1);
        if self.missing.get() == 0 {
            self.complete.notify_one();
        }
    }

    async fn wait_for_all_observers(&self) {
        while self.missing.get() > 0 {
            self.complete.notified().await;
        }
    }
}

async fn publish_loop(fleet: &Fleet, meter: &Meter, round: &Round, publisher: &mut Client) {
    let mut pacer = Pacer::new(&fleet.plan, 0, 1);
    let options = fleet.options(Code::PUT, 0);
    while let Some(began) = pacer.next(meter).await {
        let published = publisher.send(Code::PUT, &options, round.begin(fleet, began)).await;
        meter.record_retransmissions(publisher.take_retransmissions());
        if let Err(error) = published {
            meter.record_failure(&error);
            if matches!(error, ClientError::Closed) {
                return;
            }
        } else if timeout(fleet.plan.timeout, round.wait_for_all_observers()).await.is_err() {
            for _ in 0..round.missing.take() {
                meter.record_failure(ClientError::Protocol("a notification never came"));
            }
        }
    }
}

/// Counts each round's value once when it reaches `observer`. It returns only with an error.
async fn observe_loop(meter: &Meter, round: &Round, observer: &mut Client) -> Result<(), ClientError> {
    let mut last_counted_round = 0;
    loop {
        let notification = observer.next(NO_KEEPALIVE).await?.value?;
        if !round.expects(&notification.payload) || last_counted_round == round.number.get() {
            continue;
        }
        last_counted_round = round.number.get();
        meter.record_success(round.began.get().elapsed());
        if notification.kind != Kind::Confirmable {
            meter.record_non_confirmable();
        }
        round.count_arrival();
    }
}

/// Each task opens and closes one session after another, and goes through the identities as it does.
async fn handshakes(fleet: &Rc<Fleet>, meter: &Rc<Meter>) -> anyhow::Result<()> {
    let mut tasks = JoinSet::new();
    for first_session in 0..fleet.plan.sessions {
        tasks.spawn_local(handshake_loop(fleet.clone(), meter.clone(), first_session));
    }
    meter.measure(&fleet.plan, tasks).await
}

async fn handshake_loop(fleet: Rc<Fleet>, meter: Rc<Meter>, first_session: usize) {
    let mut pacer = Pacer::new(&fleet.plan, first_session, fleet.plan.sessions);
    for session in (first_session..).step_by(fleet.plan.sessions) {
        let Some(began) = pacer.next(&meter).await else { break };
        match fleet.connect(session).await {
            Ok(client) => {
                meter.record_success(began.elapsed());
                client.close().await;
            }
            Err(error) => meter.record_failure(error),
        }
    }
}

/// Each session subscribes to a topic of its own and falls silent. It counts as an operation only if it still
/// answers a ping after all sessions are open and the plan's duration has passed.
async fn idle_sessions(fleet: &Fleet, meter: &Meter) -> anyhow::Result<()> {
    meter.start()?;
    let opened = open_idle_sessions(fleet, meter).await;
    sleep(fleet.plan.duration).await;
    let check = async |session: IdleSession| {
        let outcome = session.ping(fleet).await;
        match &outcome {
            Ok(session) => meter.record_success(session.setup_time),
            Err(error) => meter.record_failure(error),
        }
        outcome.ok()
    };
    let survivors: Vec<Option<IdleSession>> =
        stream::iter(opened).map(check).buffer_unordered(CONCURRENT_PINGS).collect().await;
    meter.stop();
    if fleet.plan.keep {
        return Ok(());
    }
    for session in survivors.into_iter().flatten() {
        let mut client = fleet.resume(session.number, session.state).await?;
        // Nothing answers a `close_notify`, so the ping is what keeps this loop from outrunning the server.
        let _ = client.ping().await;
        client.close().await;
    }
    Ok(())
}

/// Opens sessions until the first failure. The rest then count as failed without being tried, because each would
/// wait as long for the same failure.
async fn open_idle_sessions(fleet: &Fleet, meter: &Meter) -> Vec<IdleSession> {
    let mut opening = stream::iter(0..fleet.plan.sessions)
        .map(|number| IdleSession::open(fleet, number))
        .buffer_unordered(CONCURRENT_HANDSHAKES);
    let mut opened = Vec::new();
    while let Some(outcome) = opening.next().await {
        match outcome {
            Ok(session) => opened.push(session),
            Err(error) => {
                meter.record_failure(error);
                for _ in opened.len() + 1..fleet.plan.sessions {
                    meter.record_failure("not opened after that");
                }
                break;
            }
        }
    }
    opened
}

/// A subscribed session that has no socket while it sleeps.
struct IdleSession {
    number: usize,
    /// How long the handshake and the subscription took. It is reported as the session's latency.
    setup_time: Duration,
    state: Session,
}

impl IdleSession {
    async fn open(fleet: &Fleet, number: usize) -> Result<Self, ClientError> {
        let began = Instant::now();
        let mut client = fleet.connect(number).await?;
        client.subscribe(fleet.options(Code::GET, number)).await?;
        Ok(Self { number, setup_time: began.elapsed(), state: fleet.suspend(client) })
    }

    /// Wakes the session for one ping, and suspends it again.
    async fn ping(self, fleet: &Fleet) -> Result<Self, ClientError> {
        let mut client = fleet.resume(self.number, self.state).await?;
        client.ping().await?;
        Ok(Self { state: fleet.suspend(client), ..self })
    }
}
