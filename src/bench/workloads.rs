//! What the sessions do.

use std::{
    cell::Cell,
    rc::Rc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::{
    sync::{Notify, watch},
    task::JoinSet,
    time::{Interval, MissedTickBehavior, interval_at, sleep, timeout},
};

use super::{
    Plan,
    fleet::{Fleet, OPENING, explained},
    meter::Meter,
};
use crate::{
    client::{Client, ClientError},
    coap::{Code, Kind},
};

/// An observer never pings.
const FOR_EVER: Duration = Duration::from_secs(u32::MAX as u64);

/// Spaces one session's operations so that all sessions together keep the plan's rate.
struct Pace(Option<Interval>);

impl Pace {
    fn new(plan: &Plan, session: usize, sessions: usize) -> Self {
        Self(plan.rate.map(|rate| {
            let step = (Duration::from_secs(1) / rate).max(Duration::from_nanos(1));
            let mut ticks =
                interval_at((Instant::now() + step * session as u32).into(), step * sessions as u32);
            ticks.set_missed_tick_behavior(MissedTickBehavior::Burst);
            ticks
        }))
    }

    /// The time from which the next operation counts, unless the run is over. For one that had to wait for the one
    /// before it, that is when it was due, so a stall shows in the latency of all that it has held up.
    async fn next(&mut self, meter: &Meter) -> Option<Instant> {
        let (free, mut due) = (Instant::now(), None);
        match &mut self.0 {
            // A slow rate must not keep the run from ending.
            Some(ticks) => {
                while due.is_none() && !meter.is_over() {
                    due = timeout(Duration::from_millis(200), ticks.tick()).await.ok().map(Instant::from);
                }
            }
            // Even an operation that fails without waiting lets the other tasks run.
            None => tokio::task::consume_budget().await,
        }
        (!meter.is_over()).then(|| due.filter(|due| *due < free).unwrap_or_else(Instant::now))
    }
}

/// Measures for the plan's time, and waits for the operations that are under way by then.
async fn measure(plan: &Plan, meter: &Meter, tasks: JoinSet<()>) -> anyhow::Result<()> {
    sleep(plan.warm_up).await;
    meter.start()?;
    sleep(plan.duration).await;
    meter.stop();
    tasks.join_all().await;
    Ok(())
}

pub async fn request(fleet: &Rc<Fleet>, meter: &Rc<Meter>, method: Code) -> anyhow::Result<()> {
    let mut tasks = JoinSet::new();
    for (session, client) in connected(fleet).await?.into_iter().enumerate() {
        tasks.spawn_local(keep_asking(fleet.clone(), meter.clone(), method, session, client));
    }
    measure(&fleet.plan, meter, tasks).await
}

/// All sessions, once each is known to have outlived the opening of the others.
async fn connected(fleet: &Fleet) -> anyhow::Result<Vec<Client>> {
    let mut clients = fleet.connect_all().await?;
    for client in &mut clients {
        client.ping().await.map_err(explained)?;
    }
    Ok(clients)
}

async fn keep_asking(fleet: Rc<Fleet>, meter: Rc<Meter>, method: Code, session: usize, mut client: Client) {
    let mut pace = Pace::new(&fleet.plan, session, fleet.plan.sessions);
    let (mut options, has_one_topic) =
        (fleet.options(method, session), fleet.plan.topics == fleet.plan.sessions);
    for (round, topic) in (1..).zip(fleet.topics_of(session).cycle()) {
        let Some(began) = pace.next(&meter).await else { break };
        if !has_one_topic {
            options = fleet.options(method, topic);
        }
        let outcome = match method {
            Code::GET => {
                client.get(&options).await.and_then(|value| match value.payload.len() == fleet.plan.size {
                    true => Ok(()),
                    false => Err(ClientError::Unexpected("the value is not of the size that --size names")),
                })
            }
            _ => client.send(method, &options, fleet.value(round)).await.map(drop),
        };
        meter.record(outcome.as_ref().map(|()| began.elapsed()));
        meter.retransmitted(client.take_retransmissions());
        if matches!(outcome, Err(ClientError::Closed)) {
            return;
        }
    }
    client.close().await;
}

/// The value that is on its way to the observers.
struct Round {
    number: Cell<u64>,
    value: Cell<Bytes>,
    began: Cell<Instant>,
    missing: Cell<usize>,
    complete: Notify,
}

pub async fn notify(fleet: &Rc<Fleet>, meter: &Rc<Meter>) -> anyhow::Result<()> {
    let (mut publisher, mut observers) = (fleet.connect(0).await?, connected(fleet).await?);
    publisher.ping().await.map_err(explained)?;
    for observer in &mut observers {
        observer.subscribe(fleet.options(Code::GET, 0)).await.map_err(explained)?;
        observer.next(FOR_EVER).await?.value?;
    }
    let (number, value, missing, complete) = Default::default();
    let round = Rc::new(Round { number, value, began: Instant::now().into(), missing, complete });
    let (mut tasks, (running, ended)) = (JoinSet::new(), watch::channel(()));
    for mut observer in observers {
        let (meter, round, mut ended) = (meter.clone(), round.clone(), ended.clone());
        tasks.spawn_local(async move {
            tokio::select! {
                Err(error) = keep_observing(&meter, &round, &mut observer) => meter.record(Err(&error)),
                _ = ended.changed() => {}
            }
            observer.close().await;
        });
    }
    let (own_fleet, own_meter) = (fleet.clone(), meter.clone());
    tasks.spawn_local(async move {
        keep_publishing(&own_fleet, &own_meter, &round, &mut publisher).await;
        publisher.close().await;
        drop(running);
    });
    measure(&fleet.plan, meter, tasks).await
}

async fn keep_publishing(fleet: &Fleet, meter: &Meter, round: &Round, publisher: &mut Client) {
    let (mut pace, options) = (Pace::new(&fleet.plan, 0, 1), fleet.options(Code::PUT, 0));
    while let Some(began) = pace.next(meter).await {
        round.number.update(|number| number + 1);
        let value = fleet.value(round.number.get());
        round.value.set(value.clone());
        round.missing.set(fleet.plan.sessions);
        round.began.set(began);
        let published = publisher.send(Code::PUT, &options, value).await;
        meter.retransmitted(publisher.take_retransmissions());
        let all_reached = async {
            while round.missing.get() > 0 {
                round.complete.notified().await;
            }
        };
        match published {
            Err(error @ ClientError::Closed) => return meter.record(Err(&error)),
            Err(error) => meter.record(Err(&error)),
            Ok(_) if timeout(fleet.plan.patience, all_reached).await.is_ok() => {}
            Ok(_) => (0..round.missing.take())
                .for_each(|_| meter.record(Err(&ClientError::Protocol("a notification never came")))),
        }
    }
}

async fn keep_observing(meter: &Meter, round: &Round, observer: &mut Client) -> Result<(), ClientError> {
    let mut counted = 0;
    loop {
        let notification = observer.next(FOR_EVER).await?.value?;
        let expected = round.value.take();
        round.value.set(expected.clone());
        if notification.payload != expected || counted == round.number.get() || round.missing.get() == 0 {
            continue;
        }
        counted = round.number.get();
        meter.record(Ok(round.began.get().elapsed()));
        if notification.kind != Kind::Confirmable {
            meter.non_confirmable();
        }
        if round.missing.replace(round.missing.get() - 1) == 1 {
            round.complete.notify_one();
        }
    }
}

pub async fn handshake(fleet: &Rc<Fleet>, meter: &Rc<Meter>) -> anyhow::Result<()> {
    let mut tasks = JoinSet::new();
    for session in 0..fleet.plan.sessions {
        let (fleet, meter) = (fleet.clone(), meter.clone());
        tasks.spawn_local(async move {
            let mut pace = Pace::new(&fleet.plan, session, fleet.plan.sessions);
            for identity in (session..).step_by(fleet.plan.sessions) {
                let Some(began) = pace.next(&meter).await else { break };
                let outcome = fleet.connect(identity).await;
                meter.record(outcome.as_ref().map(|_| began.elapsed()));
                if let Ok(client) = outcome {
                    client.close().await;
                }
            }
        });
    }
    measure(&fleet.plan, meter, tasks).await
}

/// A session counts only if it still answers when all are open and the plan's time has passed.
pub async fn idle(fleet: &Fleet, meter: &Meter) -> anyhow::Result<()> {
    let open = async |session: usize| {
        let began = Instant::now();
        let mut client = fleet.connect(session).await?;
        client.subscribe(fleet.options(Code::GET, session)).await?;
        Ok((session, began.elapsed(), fleet.put_to_sleep(client)))
    };
    meter.start()?;
    let mut opening = stream::iter(0..fleet.plan.sessions).map(open).buffer_unordered(OPENING);
    let mut asleep = Vec::new();
    while let Some(outcome) = opening.next().await {
        match outcome {
            Ok(session) => asleep.push(session),
            // The next ones would each wait as long for the same failure.
            Err(error) => {
                meter.record(Err(&error));
                let untried = ClientError::Unexpected("not opened after that");
                (asleep.len() + 1..fleet.plan.sessions).for_each(|_| meter.record(Err(&untried)));
                break;
            }
        }
    }
    drop(opening);
    sleep(fleet.plan.duration).await;
    let check = async |(session, took, asleep)| {
        let outcome = async {
            let mut client = fleet.wake(session, asleep).await?;
            client.ping().await?;
            Ok((session, fleet.put_to_sleep(client)))
        };
        let outcome = outcome.await;
        meter.record(outcome.as_ref().map(|_| took));
        outcome.ok()
    };
    let alive: Vec<_> = stream::iter(asleep).map(check).buffer_unordered(4 * OPENING).collect().await;
    meter.stop();
    for (session, asleep) in alive.into_iter().flatten().filter(|_| !fleet.plan.keep) {
        // The ping keeps the farewells from outrunning the server.
        let mut client = fleet.wake(session, asleep).await?;
        let _ = client.ping().await;
        client.close().await;
    }
    Ok(())
}
