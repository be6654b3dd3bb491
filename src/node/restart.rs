//! Sessions and their subscriptions across a clean restart.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};

use super::{CredentialLookup, LookupPurpose, counters::EndCause, engine::Node, table::Connection};
use crate::{
    api::{DeviceClient, FeedSubscriptions, Resource},
    coap::{Endpoint, SavedEndpoint},
    dtls::SavedSession,
    model::identity::{Admission, AuthError, Credential, DeviceId, Principal, Secret, SessionId, TenantId},
    policy::Access,
    util::time::{Now, Timestamp},
};

/// The first byte of a chunk. The rest is a [`Chunk`] in CBOR, whose field names are part of the format.
const FORMAT: u8 = 1;
const CHUNK_SESSIONS: usize = 512;

#[derive(Serialize, Deserialize)]
pub struct Chunk {
    saved_at: Timestamp,
    sessions: Vec<Saved>,
}

#[derive(Serialize, Deserialize)]
struct Saved {
    id: SessionId,
    dtls: SavedSession,
    endpoint: SavedEndpoint<Resource>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    agent: Option<Box<DeviceClient>>,
    #[serde(default, skip_serializing_if = "FeedSubscriptions::is_empty")]
    follows: FeedSubscriptions,
    credential: Arc<Credential>,
    tenant: TenantId,
    device: DeviceId,
    idle_ms: u64,
}

impl Chunk {
    pub fn decode(bytes: &Secret, now: Timestamp) -> anyhow::Result<Self> {
        let (format, body) = bytes.expose().split_first().context("they are empty")?;
        ensure!(*format == FORMAT, "they are in format {format}, which this version does not know");
        let chunk: Self = ciborium::from_reader(body).ok().context("they are damaged")?;
        // The time since the save is what keeps a save that is restored twice from repeating a nonce.
        ensure!(
            chunk.saved_at < now,
            "they were saved at {}, which the clock has not reached",
            chunk.saved_at
        );
        Ok(chunk)
    }

    /// What [`Node::restore`] needs answered, in order.
    pub fn lookups(&self) -> Vec<CredentialLookup> {
        let lookup = |saved: &Saved| CredentialLookup {
            session: saved.id,
            credential: saved.credential.clone(),
            purpose: LookupPurpose::Recheck,
        };
        self.sessions.iter().map(lookup).collect()
    }

    fn encode(&self) -> anyhow::Result<Secret> {
        // Sized first, so that growing leaves no copy of a key behind.
        let mut size = Size(1);
        ciborium::into_writer(self, &mut size)?;
        let mut bytes = Vec::with_capacity(size.0);
        bytes.push(FORMAT);
        ciborium::into_writer(self, &mut bytes)?;
        Ok(Secret::new(bytes))
    }
}

struct Size(usize);

impl std::io::Write for Size {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0 += bytes.len();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

impl Node {
    /// It takes the node, so nothing can be sent under the saved counters afterwards.
    pub fn save(self, now: Now) -> impl Iterator<Item = anyhow::Result<Secret>> {
        let mut follows = self.feeds;
        let mut saved = self.sessions.into_all().map(move |(id, connection)| {
            let idle_ms = now.instant.saturating_duration_since(connection.heard()).as_millis() as u64;
            let Connection { dtls, endpoint, agent, access, credential, .. } = *connection;
            let Principal { tenant, device, .. } = *access.principal();
            Saved {
                id,
                dtls: dtls.save(),
                endpoint: endpoint.save(),
                agent,
                follows: follows.remove(&id).unwrap_or_default().for_saving(),
                credential,
                tenant,
                device,
                idle_ms,
            }
        });
        std::iter::from_fn(move || {
            let sessions: Vec<Saved> = saved.by_ref().take(CHUNK_SESSIONS).collect();
            (!sessions.is_empty()).then(|| Chunk { saved_at: now.wall, sessions }.encode())
        })
    }

    /// Continues the sessions whose credentials still hold, and tells the others that theirs have ended.
    pub fn restore(&mut self, chunk: Chunk, answers: Vec<Result<Admission, AuthError>>, now: Now) {
        let age = now.wall.since(chunk.saved_at);
        for (saved, answer) in chunk.sessions.into_iter().zip(answers) {
            let Saved { id, dtls, endpoint, agent, follows, credential, tenant, device, idle_ms } = saved;
            let mut admitted = answer
                .ok()
                .map(|admission| admission.principal)
                .filter(|principal| principal.device == device);
            admitted.iter_mut().for_each(|principal| self.sessions.share_roles(principal));
            let is_refused = admitted.is_none();
            let nobody = || Principal {
                tenant,
                device,
                name: "".into(),
                roles: [].into(),
                valid_until: Timestamp(0),
                key: None,
            };
            let access = Access::new(admitted.unwrap_or_else(nobody), Arc::default());
            let heard = now.instant.checked_sub(age + Duration::from_millis(idle_ms)).unwrap_or(now.instant);
            let mut connection = Connection::new(
                dtls.restore(age),
                Endpoint::restore(endpoint, now),
                access,
                credential,
                heard,
            );
            connection.agent = agent;
            self.feeds.extend(Some((id, follows)).filter(|(_, own)| !own.is_empty()));
            self.sessions.insert(id, connection);
            if is_refused {
                self.end(
                    id,
                    EndCause::Refused,
                    "the credential was withdrawn while the broker was down",
                    now,
                );
            } else {
                self.counters.restored_sessions += 1;
                self.visit(id, now, |door| door.restore());
            }
        }
    }
}

#[cfg(test)]
mod released_format;
