//! The workloads `request`, `observe` and `actuate`. They use the URL's own path, and create no topics below it.

use std::{
    rc::Rc,
    time::{Duration, Instant},
};

use anyhow::Context;
use bytes::Bytes;
use futures_util::future::try_join_all;
use tokio::{
    task::JoinSet,
    time::{sleep, timeout},
};

use super::{
    fleet::{Fleet, NO_KEEPALIVE},
    meter::Meter,
    pacer::Pacer,
};
use crate::{
    client::{Client, ClientError, Transport, topic_of},
    coap::{Code, Kind, Message, Options},
    model::format::PARENT_FORMAT,
};

/// How long an actuator's registration outlasts the run.
const REGISTRATION_MARGIN: Duration = Duration::from_secs(60);

/// Each session sends the plan's request, one at a time.
pub async fn requests(fleet: &Rc<Fleet>, meter: &Rc<Meter>) -> anyhow::Result<()> {
    let mut tasks = JoinSet::new();
    for (session, client) in fleet.connect_all().await?.into_iter().enumerate() {
        tasks.spawn_local(request_loop(fleet.clone(), meter.clone(), session, client));
    }
    match fleet.plan.script.count {
        Some(_) => meter.measure_to_end(&fleet.plan, tasks).await,
        None => meter.measure(&fleet.plan, tasks).await,
    }
}

async fn request_loop(fleet: Rc<Fleet>, meter: Rc<Meter>, session: usize, mut client: Client) {
    let script = &fleet.plan.script;
    let mut pacer = Pacer::new(&fleet.plan, session, fleet.plan.sessions);
    let options =
        Options { format: script.format, max_age: fleet.plan.max_age, ..fleet.url_options(session) };
    for _ in 0..script.count.unwrap_or(u64::MAX) {
        let Some(began) = pacer.next(&meter).await else { break };
        let outcome = if script.method == Code::GET {
            client.get(&options).await
        } else {
            client.send(script.method, &options, script.payload.clone()).await
        };
        match &outcome {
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

/// Each session subscribes to the URL, and receives notifications until one with the script's `last_value` has come for
/// each of its subscriptions.
pub async fn observers(fleet: &Rc<Fleet>, meter: &Rc<Meter>) -> anyhow::Result<()> {
    let mut clients = fleet.connect_all().await?;
    let subscribing =
        clients.iter_mut().enumerate().map(|(session, client)| subscribe(fleet, session, client));
    try_join_all(subscribing).await.context("cannot subscribe")?;

    let began = Instant::now();
    let mut tasks = JoinSet::new();
    for mut client in clients {
        let fleet = fleet.clone();
        let meter = meter.clone();
        tasks.spawn_local(async move {
            if let Err(error) = observe(&fleet, &meter, &mut client, began).await {
                meter.record_failure(error);
            }
            client.close().await;
        });
    }
    meter.measure_to_end(&fleet.plan, tasks).await
}

/// Makes the session's subscriptions. If the server refuses one and says when to retry, this waits and retries as a
/// device would, for as long as the plan's timeout allows.
async fn subscribe(fleet: &Fleet, session: usize, client: &mut Client) -> Result<(), ClientError> {
    for _ in 0..fleet.plan.script.subscriptions {
        let deadline = Instant::now() + fleet.plan.timeout;
        loop {
            match subscribe_once(fleet, session, client).await {
                Err(ClientError::Response { retry_after: Some(seconds), .. })
                    if Instant::now() < deadline =>
                {
                    sleep(Duration::from_secs(seconds.max(1).into()).min(fleet.plan.timeout)).await;
                }
                outcome => break outcome?,
            }
        }
    }
    Ok(())
}

async fn subscribe_once(fleet: &Fleet, session: usize, client: &mut Client) -> Result<(), ClientError> {
    client.subscribe(fleet.url_options(session)).await?;
    // The first notification has the value from before the run.
    let first = timeout(fleet.plan.timeout, client.next(NO_KEEPALIVE)).await;
    first.map_err(|_elapsed| ClientError::NoAnswer)??.value?;
    Ok(())
}

async fn observe(
    fleet: &Fleet,
    meter: &Meter,
    client: &mut Client,
    began: Instant,
) -> Result<(), ClientError> {
    for _ in 0..fleet.plan.script.subscriptions {
        while !fleet.plan.script.is_last(&client.next(NO_KEEPALIVE).await?.value?.payload) {}
        meter.record_success(began.elapsed());
    }
    Ok(())
}

/// Each session registers an actuator for the URL's topic, and stays awake until it has received a command with the
/// script's `last_value`.
pub async fn actuators(fleet: &Rc<Fleet>, meter: &Rc<Meter>) -> anyhow::Result<()> {
    let mut clients = fleet.connect_all().await?;
    for (session, client) in clients.iter_mut().enumerate() {
        register_actuator(fleet, session, client).await.context("cannot register")?;
    }

    let began = Instant::now();
    let mut tasks = JoinSet::new();
    for client in clients {
        let fleet = fleet.clone();
        let meter = meter.clone();
        tasks.spawn_local(async move {
            // A client serves no resources, so the commands are answered on its transport.
            let mut transport = client.into_transport();
            match answer_commands(&fleet, &mut transport).await {
                Ok(()) => meter.record_success(began.elapsed()),
                Err(error) => meter.record_failure(error),
            }
            transport.close().await;
        });
    }
    meter.measure_to_end(&fleet.plan, tasks).await
}

async fn register_actuator(fleet: &Fleet, session: usize, client: &mut Client) -> anyhow::Result<()> {
    let topic = topic_of(&fleet.url_options(session))?;
    let link = format!(r#"</actuator>;rt="core.pubsub";if="core.a";topic="{topic}""#);
    let lifetime = fleet.plan.duration + REGISTRATION_MARGIN;
    let options = Options {
        path: vec!["rd".into()],
        query: vec![format!("lt={}", lifetime.as_secs()).into()],
        format: Some(PARENT_FORMAT),
        ..Options::default()
    };
    client.request_with_retries(Code::POST, &options, Bytes::from(link)).await?;
    Ok(())
}

/// Answers each request with 2.04, and returns after the command that holds the script's `last_value`.
async fn answer_commands(fleet: &Fleet, transport: &mut impl Transport) -> Result<(), ClientError> {
    loop {
        let Some(bytes) = transport.receive(Instant::now() + NO_KEEPALIVE).await? else { continue };
        if let Ok(command) = Message::decode(&bytes)
            && command.code.is_request()
        {
            let acknowledgement = Message::empty(Kind::Acknowledgement, command.id);
            transport
                .send(&Message { code: Code::CHANGED, token: command.token, ..acknowledgement }.encode())
                .await;
            if fleet.plan.script.is_last(&command.payload) {
                return Ok(());
            }
        }
    }
}
