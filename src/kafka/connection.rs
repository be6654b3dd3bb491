//! An admitted connection: the loop that reads a frame, dispatches its request, and writes the response.
//!
//! A frame is a four-byte length and that many bytes. Requests are served one at a time, in the order of their arrival.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, bail, ensure};
use bytes::{BufMut, Bytes};
use kafka_protocol::{messages::ProduceResponse, protocol::Encodable};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    sync::watch,
    time::{sleep, timeout},
};

use super::{
    batch::PAYLOAD_MARGIN,
    context::RequestContext,
    fetch_subscription::FetchSubscription,
    handlers::{fetch, list_offsets, membership, metadata, offsets, produce},
    listener_state::ListenerState,
    producer::ProducerState,
    request::{self, KafkaRequest, RequestBody},
    session::{NodeRequest, SessionHandle},
};
use crate::{
    broker::BrokerError, model::host_port::HostPort, node::SessionGrants, policy::Action,
    store::read::Requester, util::time::Timestamp,
};

/// The largest request, unless one payload of the tenant's largest size needs more. A larger one closes the connection.
const MAX_FRAME_BYTES: usize = 4 << 20;
/// A request up to this size is not charged to a budget, so that no client can hold up another's heartbeats.
const SMALL_FRAME_BYTES: usize = 16 << 10;
/// How often a request that does not fit into the device's budget tries again.
const BUDGET_RETRY_DELAY: Duration = Duration::from_millis(50);
/// A connection is closed after this long without a request. Clients close an idle connection sooner.
const IDLE_TIMEOUT: Duration = Duration::from_secs(600);
/// A connection is closed if a request takes this long to arrive, or a response this long to be written.
const FRAME_TIMEOUT: Duration = Duration::from_secs(30);
/// How often the credential's expiry is compared with the wall clock, which may be set at any time.
const EXPIRY_CHECK_INTERVAL: Duration = Duration::from_secs(30);

/// The state that a connection keeps between requests.
///
/// The listener makes one when the node has admitted a client, and calls [`run`](Self::run). Dropping a connection ends
/// its session at the node.
pub struct Connection {
    listener: Arc<ListenerState>,
    session: SessionHandle,
    advertised_listener: HostPort,
    producer: ProducerState,
    subscription: FetchSubscription,
    /// Whether a member of a consumer group may be using this connection. If so, the coordinator has to be told when
    /// the connection closes.
    may_have_group_members: bool,
}

impl Connection {
    pub fn new(listener: Arc<ListenerState>, session: SessionHandle, advertised_listener: HostPort) -> Self {
        Self {
            listener,
            session,
            advertised_listener,
            producer: ProducerState::new(),
            subscription: FetchSubscription::default(),
            may_have_group_members: false,
        }
    }

    /// Serves requests until the client leaves or breaks the protocol, or its session ends.
    pub async fn run(mut self, mut socket: impl AsyncRead + AsyncWrite + Unpin) {
        let grants = self.session.grants.clone();
        let requester = Requester::of(&grants.borrow().access);
        let threads = self.listener.threads.clone();
        let outcome = tokio::select! {
            biased;
            () = session_end(grants) => Ok(()),
            outcome = threads.run_in_turns(requester, self.serve(&mut socket)) => outcome,
        };
        // An I/O error is how a client usually leaves, so it is not logged.
        if let Err(error) = outcome
            && !error.is::<std::io::Error>()
        {
            let device = self.session.grants.borrow().access.principal().name.clone();
            tracing::info!(device = &*device, "closed a Kafka connection: {error}");
        }
    }

    async fn serve(&mut self, socket: &mut (impl AsyncRead + AsyncWrite + Unpin)) -> anyhow::Result<()> {
        while let Ok(length) = timeout(IDLE_TIMEOUT, socket.read_u32()).await {
            let length = length? as usize;
            let grants = self.session.grants.borrow().clone();
            let frame = timeout(FRAME_TIMEOUT, read_frame(socket, length, grants)).await;
            let request = request::decode(frame.context("a request took too long to arrive")??)?;
            self.may_have_group_members |= request.body.keeps_group_member_alive();

            let mut context =
                RequestContext::new(&self.listener, &mut self.session, &self.advertised_listener);
            let response = dispatch(&mut context, &mut self.producer, &mut self.subscription, request).await;
            context.report_denial().await;
            let Some(response) = response? else { continue };

            // The encoded response is charged to the tenant's memory budget while it is written. Dropping the context
            // then releases the charge for the records that the response was made from.
            let _lease = context.grants.outgoing.lease(response.len()).ok_or(BrokerError::MemoryExhausted)?;
            drop(context);
            timeout(FRAME_TIMEOUT, socket.write_all(&response))
                .await
                .context("a response was not taken")??;
        }
        Ok(())
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        if self.may_have_group_members {
            let tenant = self.session.grants.borrow().access.principal().tenant;
            self.listener.coordinator.disconnect(tenant, self.session.id);
        }
        self.listener.tell_node(NodeRequest::Leave(self.session.id));
    }
}

/// Returns when the node has ended the session, or the credential has expired.
async fn session_end(mut grants: watch::Receiver<SessionGrants>) {
    loop {
        let valid_until = grants.borrow_and_update().access.principal().valid_until;
        let time_left = valid_until.since(Timestamp::now());
        if time_left.is_zero() {
            return;
        }
        if let Ok(Err(_closed)) = timeout(time_left.min(EXPIRY_CHECK_INTERVAL), grants.changed()).await {
            return;
        }
    }
}

/// Reads the `length` bytes of a request. They are charged to the device's budget until their last slice is dropped.
async fn read_frame(
    socket: &mut (impl AsyncRead + Unpin),
    length: usize,
    grants: SessionGrants,
) -> anyhow::Result<Bytes> {
    let may_use_streams =
        grants.access.allows_anywhere(Action::Publish) || grants.access.allows_anywhere(Action::Replay);
    let limit = if may_use_streams {
        MAX_FRAME_BYTES.max(grants.limits.payload() + PAYLOAD_MARGIN)
    } else {
        SMALL_FRAME_BYTES
    };
    ensure!(length <= limit, "a request has {length} bytes, and the limit is {limit}");
    let charge = if length > SMALL_FRAME_BYTES { length } else { 0 };
    let lease = loop {
        match grants.incoming.lease(charge) {
            Some(lease) => break lease,
            None => sleep(BUDGET_RETRY_DELAY).await,
        }
    };
    let mut frame = vec![0; length];
    socket.read_exact(&mut frame).await?;
    Ok(lease.attach_to(frame.into()))
}

/// Calls the request's handler, and returns the frame of its response if it has one. An error closes the connection.
async fn dispatch(
    context: &mut RequestContext<'_>,
    producer: &mut ProducerState,
    subscription: &mut FetchSubscription,
    request: KafkaRequest,
) -> anyhow::Result<Option<Vec<u8>>> {
    let KafkaRequest { version, correlation_id, body } = request;
    let encoder = ResponseEncoder { correlation_id, version };
    let frame = match body {
        RequestBody::ApiVersions => encoder.frame(&metadata::api_versions()),
        // The protocol requires this error to be encoded in version 0, which every client can read.
        RequestBody::UnsupportedApiVersions => {
            ResponseEncoder { correlation_id, version: 0 }.frame(&metadata::unsupported_api_versions())
        }
        RequestBody::Metadata(request) => encoder.frame(&metadata::metadata(context, request, version).await),
        RequestBody::FindCoordinator(request) => {
            encoder.frame(&metadata::find_coordinator(context, &request))
        }
        RequestBody::InitProducerId(request) => encoder.frame(&produce::init_producer_id(context, &request)),
        RequestBody::Produce(request) if request.acks == 0 => {
            fail_on_refused_batch(&produce::produce(context, producer, request).await)?;
            return Ok(None);
        }
        RequestBody::Produce(request) => encoder.frame(&produce::produce(context, producer, request).await),
        RequestBody::Fetch(request) => encoder.frame(&fetch::fetch(context, subscription, &request).await),
        RequestBody::ListOffsets(request) => {
            encoder.frame(&list_offsets::list_offsets(context, request).await)
        }
        RequestBody::OffsetCommit(request) => encoder.frame(&offsets::offset_commit(context, request).await),
        RequestBody::OffsetFetch(request) => {
            encoder.frame(&offsets::offset_fetch(context, request, version).await)
        }
        RequestBody::JoinGroup(request) => encoder.frame(&membership::join_group(context, request).await),
        RequestBody::SyncGroup(request) => encoder.frame(&membership::sync_group(context, request).await),
        RequestBody::Heartbeat(request) => encoder.frame(&membership::heartbeat(context, &request)),
        RequestBody::LeaveGroup(request) => encoder.frame(&membership::leave_group(context, &request)),
    };
    frame.map(Some)
}

/// A producer with `acks=0` gets no response, so closing its connection is the only way to tell it of an error.
fn fail_on_refused_batch(response: &ProduceResponse) -> anyhow::Result<()> {
    for partition in response.responses.iter().flat_map(|stream| &stream.partition_responses) {
        if let Some(message) = &partition.error_message {
            bail!("a batch with acks=0 was refused: {message}");
        }
    }
    Ok(())
}

/// Encodes a response with the correlation id and the API version of its request.
struct ResponseEncoder {
    correlation_id: i32,
    version: i16,
}

impl ResponseEncoder {
    /// Encodes `response` as a frame. The header is just the correlation id, because no offered version has tagged
    /// fields in its response header.
    fn frame(self, response: &impl Encodable) -> anyhow::Result<Vec<u8>> {
        let length = size_of::<i32>() + response.compute_size(self.version)?;
        let mut frame = Vec::with_capacity(size_of::<u32>() + length);
        frame.put_u32(length.try_into()?);
        frame.put_i32(self.correlation_id);
        response.encode(&mut frame, self.version)?;
        Ok(frame)
    }
}
