//! One admitted connection: frames in, frames out, one request at a time.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, anyhow, ensure};
use bytes::{BufMut, Bytes};
use kafka_protocol::protocol::Encodable;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    time::{sleep, timeout},
};

use super::{
    NodeRequest, SessionHandle, Shared,
    handlers::{metadata, produce::Awaited},
    request::{self, Body, Request},
};
use crate::{
    broker::{BrokerError, PartitionId},
    model::{filter::TopicFilter, identity::TenantId},
    node::SessionGrants,
    policy::{Action, Denied},
    util::{budget::Lease, time::Timestamp},
};

/// The largest frame, unless one payload of the tenant's largest size needs more.
const MAX_FRAME: usize = 4 << 20;
pub const PAYLOAD_MARGIN: usize = 64 << 10;
/// A frame up to this size needs no room in a budget, so nobody can hold up another's heartbeats.
const SMALL_FRAME: usize = 16 << 10;
/// Longer than clients leave a connection idle.
const IDLE_TIMEOUT: Duration = Duration::from_secs(600);
/// The longest that a frame may take to arrive, or to be taken.
const FRAME_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Connection {
    pub shared: Arc<Shared>,
    pub pass: SessionHandle,
    /// The host and the port that the client is told to use.
    pub address: (String, u16),
    /// As of the current request.
    pub standing: SessionGrants,
    /// The first thing that the policy has refused in it.
    pub denied: Option<Denied>,
    /// Pay for the response until it is sent.
    pub leases: Vec<Lease>,
    /// The partitions that stir it.
    pub followed: Vec<PartitionId>,
    /// It produces nothing before then.
    pub throttled_until: Instant,
    pub awaited: HashMap<PartitionId, Awaited>,
    /// Some batch of it was refused.
    pub has_failed: bool,
    pub has_joined: bool,
}

impl Connection {
    pub fn new(shared: Arc<Shared>, pass: SessionHandle, address: (String, u16)) -> Self {
        let standing = pass.standing.borrow().clone();
        Self {
            shared,
            pass,
            address,
            standing,
            denied: None,
            leases: vec![],
            followed: vec![],
            throttled_until: Instant::now(),
            awaited: HashMap::new(),
            has_failed: false,
            has_joined: false,
        }
    }

    /// Serves until the client leaves or misbehaves, or its credential ends.
    pub async fn run(mut self, mut stream: impl AsyncRead + AsyncWrite + Unpin) {
        let mut standing = self.pass.standing.clone();
        let lapse = async {
            loop {
                let left =
                    standing.borrow_and_update().access.principal().valid_until.since(Timestamp::now());
                // In steps, since the wall clock may be set.
                if left.is_zero()
                    || matches!(timeout(left.min(FRAME_TIMEOUT), standing.changed()).await, Ok(Err(_)))
                {
                    return;
                }
            }
        };
        let outcome = tokio::select! {
            biased;
            () = lapse => Ok(()),
            outcome = self.serve(&mut stream) => outcome,
        };
        if let Some(error) = outcome.err().filter(|error| !error.is::<std::io::Error>()) {
            let device = &*self.standing.access.principal().name;
            tracing::info!(device, "closed a Kafka connection: {error}");
        }
    }

    async fn serve(&mut self, stream: &mut (impl AsyncRead + AsyncWrite + Unpin)) -> anyhow::Result<()> {
        while let Ok(length) = timeout(IDLE_TIMEOUT, stream.read_u32()).await {
            let frame = timeout(FRAME_TIMEOUT, self.read_frame(stream, length? as usize)).await;
            let request = request::decode(frame.context("a request took too long to arrive")??)?;
            self.refresh();
            let response = self.answer(request).await;
            if let Some(denied) = self.denied.take() {
                self.shared.ask(|done| NodeRequest::Denied { guest: self.pass.id, denied, done }).await;
            }
            let response = response?;
            self.leases = Vec::from_iter(self.standing.outgoing.lease(response.len()));
            ensure!(!self.leases.is_empty(), BrokerError::MemoryExhausted);
            timeout(FRAME_TIMEOUT, stream.write_all(&response))
                .await
                .context("a response was not taken")??;
            self.leases.clear();
        }
        Ok(())
    }

    /// It is paid for until its last part is dropped.
    async fn read_frame(
        &mut self,
        stream: &mut (impl AsyncRead + Unpin),
        length: usize,
    ) -> anyhow::Result<Bytes> {
        self.refresh();
        let has_rights = [Action::Publish, Action::Replay]
            .iter()
            .any(|action| self.standing.access.allows_anywhere(*action));
        let limit = if has_rights {
            MAX_FRAME.max(self.standing.limits.payload() + PAYLOAD_MARGIN)
        } else {
            SMALL_FRAME
        };
        ensure!(length <= limit, "a request has {length} bytes, and the limit is {limit}");
        let lease = loop {
            match self.standing.incoming.lease(if length > SMALL_FRAME { length } else { 0 }) {
                Some(lease) => break lease,
                None => sleep(Duration::from_millis(50)).await,
            }
        };
        let mut frame = vec![0; length];
        stream.read_exact(&mut frame).await?;
        Ok(lease.cover(frame.into()))
    }

    /// The whole frame, or nothing for a request that takes no response.
    async fn answer(&mut self, Request { version, correlation, body }: Request) -> anyhow::Result<Vec<u8>> {
        let to = (correlation, version);
        match body {
            Body::ApiVersions(true) => frame(to, &metadata::versions(true)),
            Body::ApiVersions(false) => frame((correlation, 0), &metadata::versions(false)),
            Body::Metadata(request) => frame(to, &self.metadata(request, version)),
            Body::FindCoordinator(request) => frame(to, &self.find_coordinator(&request)),
            Body::InitProducerId(request) => frame(to, &self.init_producer(&request)),
            // A closed connection is all that such a producer can be told.
            Body::Produce(request) if request.acks == 0 => {
                let response = self.produce(request).await;
                let mut partitions = response.responses.iter().flat_map(|topic| &topic.partition_responses);
                let refusal = partitions.find_map(|partition| partition.error_message.as_ref());
                refusal.map_or(Ok(vec![]), |why| Err(anyhow!("a batch with acks=0 was refused: {why}")))
            }
            Body::Produce(request) => frame(to, &self.produce(request).await),
            Body::Fetch(request) => frame(to, &self.fetch(&request).await),
            Body::ListOffsets(request) => frame(to, &self.list_offsets(request).await),
            Body::OffsetCommit(request) => frame(to, &self.commit_offsets(request).await),
            Body::OffsetFetch(request) => frame(to, &self.fetch_offsets(request, version).await),
            Body::JoinGroup(request) => frame(to, &self.join(request).await),
            Body::SyncGroup(request) => frame(to, &self.sync(request).await),
            Body::Heartbeat(request) => frame(to, &self.heartbeat(&request)),
            Body::LeaveGroup(request) => frame(to, &self.leave(&request)),
        }
    }

    pub fn refresh(&mut self) {
        self.standing = self.pass.standing.borrow_and_update().clone();
    }

    pub fn tenant(&self) -> TenantId {
        self.standing.access.principal().tenant
    }

    /// Notes a refusal for the operator, and gives its fault.
    pub fn deny(&mut self, action: Action, topic: TopicFilter) -> BrokerError {
        self.denied.get_or_insert(Denied { action, topic });
        BrokerError::Denied(action)
    }

    /// Gives the fault back, and notes it if it is a refusal.
    pub fn noted(&mut self, fault: BrokerError, topic: TopicFilter) -> BrokerError {
        if let BrokerError::Denied(action) = fault { self.deny(action, topic) } else { fault }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        if self.has_joined {
            self.shared.groups.disconnect(self.tenant(), self.pass.id);
        }
        (self.shared.outside.node)(NodeRequest::Leave(self.pass.id));
    }
}

/// No version that is offered has tagged fields in its response's header.
fn frame((correlation, version): (i32, i16), response: &impl Encodable) -> anyhow::Result<Vec<u8>> {
    let size = 4 + response.compute_size(version)?;
    let mut frame = Vec::with_capacity(4 + size);
    frame.put_u32(size.try_into()?);
    frame.put_i32(correlation);
    response.encode(&mut frame, version).map(|()| frame)
}
