//! Moves the node's state between the database and memory, at a start and at a clean stop.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, anyhow};
use tokio::{sync::watch, time::timeout};

use super::driver::apply_update;
use crate::{
    node::{Node, SavedChunk},
    pki::Anchors,
    store::{
        cluster::{self, BrokerLock},
        control::ChangeFeed,
        write::Writer,
    },
    util::time::{Now, Timestamp},
};

const SAVE_TIMEOUT: Duration = Duration::from_secs(60);

/// Fills a new node before the driver runs it.
pub struct StateLoader<'a> {
    pub node: &'a mut Node,
    pub feed: &'a mut ChangeFeed,
    pub anchors: &'a watch::Sender<Arc<Anchors>>,
}

impl StateLoader<'_> {
    /// Loads the tenants, and then the sessions of the last clean stop. A chunk of sessions that cannot be read is
    /// skipped, since its devices can make a new handshake.
    pub async fn load(mut self, writer: &Writer) -> anyhow::Result<()> {
        self.catch_up().await?;
        while let Some(bytes) = cluster::take_saved_sessions(writer.lock()).await? {
            match bytes.and_then(|bytes| SavedChunk::decode(&bytes, Timestamp::now())) {
                Ok(chunk) => {
                    self.catch_up().await?;
                    let answers = self.feed.recheck(&chunk.lookups()).await?;
                    self.node.restore(chunk, answers, Now::read());
                }
                Err(error) => tracing::warn!("some saved sessions are not restored: {error}"),
            }
        }
        let sessions = self.node.counters().restored_sessions;
        if sessions > 0 {
            tracing::info!(sessions, "restored the sessions of the last clean stop");
        }
        Ok(())
    }

    /// Gives the node what operators have changed since the last call.
    async fn catch_up(&mut self) -> anyhow::Result<()> {
        for update in self.feed.catch_up().await? {
            apply_update(self.node, self.anchors, update, Now::read());
        }
        Ok(())
    }
}

/// Stores the DTLS sessions of a node that has stopped.
pub async fn save_sessions(node: Node, lock: &mut BrokerLock) -> anyhow::Result<()> {
    let sessions = node.snapshot().sessions;
    if sessions == 0 {
        return Ok(());
    }
    let saved = timeout(SAVE_TIMEOUT, cluster::save_sessions(lock, node.save(Now::read()))).await;
    let saved = saved.unwrap_or_else(|_| Err(anyhow!("the database does not answer")));
    saved.context("cannot save the sessions, so devices will shake hands again")?;
    tracing::info!(sessions, "saved the sessions");
    Ok(())
}
