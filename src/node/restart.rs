//! Saves DTLS sessions with their subscriptions at a clean stop, and restores them at the next start.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};

use super::{
    control::CredentialLookup,
    counters::EndCause,
    manager::{SessionManager, Termination},
    session::{DtlsState, Session, SessionTransport},
};
use crate::{
    api::{DeviceClient, FeedSubscriptions, Resource},
    coap::{Endpoint, SavedEndpoint},
    dtls::SavedSession,
    model::identity::{Admission, AuthError, Credential, DeviceId, Principal, Secret, SessionId, TenantId},
    policy::Access,
    util::time::{Now, Timestamp},
};

/// The first byte of an encoded chunk. The rest is a [`SavedChunk`] in CBOR, whose field names are part of the format.
const FORMAT_VERSION: u8 = 1;
const SESSIONS_PER_CHUNK: usize = 512;

/// A group of saved sessions, which the store encrypts as one row. At a start, the server decodes each chunk, has the
/// store answer [`Self::lookups`], and passes both to `Node::restore`.
#[derive(Serialize, Deserialize)]
pub struct SavedChunk {
    saved_at: Timestamp,
    sessions: Vec<SavedEntry>,
}

/// All that is kept of one session.
#[derive(Serialize, Deserialize)]
struct SavedEntry {
    id: SessionId,
    dtls: SavedSession,
    endpoint: SavedEndpoint<Resource>,
    #[serde(rename = "agent", default, skip_serializing_if = "Option::is_none")]
    device_client: Option<Box<DeviceClient>>,
    #[serde(rename = "follows", default, skip_serializing_if = "FeedSubscriptions::is_empty")]
    feeds: FeedSubscriptions,
    credential: Arc<Credential>,
    tenant: TenantId,
    device: DeviceId,
    /// How long the peer had been silent when the session was saved.
    idle_ms: u64,
}

impl SavedChunk {
    /// Decodes a chunk that `Node::save` has encoded. The caller logs an error after the words "some saved sessions are
    /// not restored", so "they" in its text means those sessions.
    pub fn decode(bytes: &Secret, now: Timestamp) -> anyhow::Result<Self> {
        let (format, body) = bytes.expose().split_first().context("they are empty")?;
        ensure!(*format == FORMAT_VERSION, "they are in format {format}, which this version does not know");
        // The decoder's error is dropped, because it could quote a key.
        let chunk: Self = ciborium::from_reader(body).ok().context("they are damaged")?;
        // A restored session skips DTLS sequence numbers in proportion to the time since the save. That keeps a save
        // which is restored twice from repeating a nonce, but only if some time has passed.
        ensure!(
            chunk.saved_at < now,
            "they were saved at {}, which the clock has not reached",
            chunk.saved_at
        );
        Ok(chunk)
    }

    /// One lookup for each session, since its credential may have been revoked while the broker was down.
    pub fn lookups(&self) -> Vec<CredentialLookup> {
        let lookup =
            |saved: &SavedEntry| CredentialLookup::recheck(saved.id, saved.credential.clone(), saved.tenant);
        self.sessions.iter().map(lookup).collect()
    }

    fn encode(&self) -> anyhow::Result<Secret> {
        // The size is measured first, because a buffer that grows leaves copies of the keys in freed memory.
        let mut size = ByteCounter(0);
        ciborium::into_writer(self, &mut size)?;
        let mut bytes = Vec::with_capacity(1 + size.0);
        bytes.push(FORMAT_VERSION);
        ciborium::into_writer(self, &mut bytes)?;
        Ok(Secret::new(bytes))
    }
}

/// Encodes one chunk at a time, so that a stop needs little more memory than the sessions have.
pub fn save(sessions: SessionManager, now: Now) -> impl Iterator<Item = anyhow::Result<Secret>> {
    let SessionManager { table, mut feeds, .. } = sessions;
    let mut entries = table.into_sessions().filter_map(move |(id, session)| {
        let Session { access, credential, transport: SessionTransport::Dtls(state) } = *session else {
            return None;
        };
        Some(SavedEntry {
            id,
            idle_ms: now.instant.saturating_duration_since(state.last_heard()).as_millis() as u64,
            dtls: state.dtls.save(),
            endpoint: state.endpoint.save(),
            device_client: state.device_client,
            feeds: feeds.remove(&id).unwrap_or_default().for_saving(),
            credential,
            tenant: access.principal().tenant,
            device: access.principal().device,
        })
    });
    std::iter::from_fn(move || {
        let sessions: Vec<SavedEntry> = entries.by_ref().take(SESSIONS_PER_CHUNK).collect();
        (!sessions.is_empty()).then(|| SavedChunk { saved_at: now.wall, sessions }.encode())
    })
}

/// Continues the sessions whose credentials are still valid, and tells the other peers that their sessions have ended.
pub fn restore(
    sessions: &mut SessionManager,
    chunk: SavedChunk,
    answers: Vec<Result<Admission, AuthError>>,
    now: Now,
) {
    let downtime = now.wall.since(chunk.saved_at);
    for (saved, answer) in chunk.sessions.into_iter().zip(answers) {
        let id = saved.id;
        match answer {
            Ok(Admission { mut principal, .. }) if principal.device == saved.device => {
                sessions.table.share_roles(&mut principal);
                saved.insert_into(sessions, principal, downtime, now);
                sessions.monitor.counters.restored_sessions += 1;
                sessions.serve(id, now, |api| api.restore());
            }
            // The session is restored only so that it ends like any other, with a last message to its peer.
            _ => {
                let principal = saved.principal_without_rights();
                saved.insert_into(sessions, principal, downtime, now);
                let reason = "the credential was withdrawn while the broker was down";
                sessions.end(id, Termination { cause: EndCause::Refused, reason }, now);
            }
        }
    }
}

impl SavedEntry {
    fn insert_into(self, sessions: &mut SessionManager, principal: Principal, downtime: Duration, now: Now) {
        let idle = downtime + Duration::from_millis(self.idle_ms);
        let last_heard = now.instant.checked_sub(idle).unwrap_or(now.instant);
        let mut state =
            DtlsState::new(self.dtls.restore(downtime), Endpoint::restore(self.endpoint, now), last_heard);
        state.device_client = self.device_client;
        if !self.feeds.is_empty() {
            sessions.feeds.insert(self.id, self.feeds);
        }
        // The empty policy differs from the tenant's, so the session's first use applies the device's current rights.
        let access = Access::new(principal, Arc::default());
        let transport = SessionTransport::Dtls(state);
        sessions.table.insert(self.id, Session { access, credential: self.credential, transport });
    }

    fn principal_without_rights(&self) -> Principal {
        Principal {
            tenant: self.tenant,
            device: self.device,
            name: "".into(),
            roles: [].into(),
            valid_until: Timestamp(0),
            key: None,
        }
    }
}

/// A writer that counts the bytes and discards them.
struct ByteCounter(usize);

impl std::io::Write for ByteCounter {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0 += bytes.len();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod released_format;
