//! Chooses the number, from 1 to 255, of a node that joins a cluster.

use std::time::Instant;

use anyhow::{Context, bail};
use sqlx::{FromRow, PgConnection};
use tokio::time::sleep;

use super::locking::{RETRY_DELAY, TAKEOVER_TIMEOUT, try_lock_node};
use crate::{
    model::identity::NodeId,
    store::postgres::statement::{Rows, Scalar, statements},
};

statements! {
    /// Lists all node numbers. `was_ours` is true if the broker that last used the number had the instance name `$1`,
    /// or had no instance name. Unused numbers come first, and then those whose node started longest ago, because these
    /// are the least likely to belong to a node that is only cut off for a moment.
    const SELECT_NUMBERS: Rows<NumberRow> = "
        SELECT n::int2 AS number, b.id IS NOT NULL AND coalesce(place = $1, true) AS was_ours
        FROM generate_series(1, 255) n LEFT JOIN brokers b ON node = n ORDER BY started NULLS FIRST, n";

    const SELECT_NODES_WITH_SAVED_SESSIONS: Scalar<i16> = "SELECT DISTINCT node FROM saved_sessions ORDER BY 1";
}

#[derive(FromRow)]
struct NumberRow {
    number: i16,
    was_ours: bool,
}

/// Returns a number, with its lock held: the `configured` one, or else the one that `instance` had last, or else any
/// that is free.
pub async fn choose(
    connection: &mut PgConnection,
    instance: &str,
    configured: Option<NodeId>,
) -> anyhow::Result<NodeId> {
    let mut previous = vec![];
    let mut others = vec![];
    for row in SELECT_NUMBERS.query().bind(instance).fetch_all(&mut *connection).await? {
        let list = if row.was_ours { &mut previous } else { &mut others };
        list.push(NodeId(row.number as u8));
    }

    let preferred = configured.map_or(previous, |node| vec![node]);
    let deadline = Instant::now() + TAKEOVER_TIMEOUT;
    while !preferred.is_empty() && Instant::now() < deadline {
        if let Some(node) = lock_first_free(connection, &preferred).await? {
            return Ok(node);
        }
        sleep(RETRY_DELAY).await;
    }
    if let Some(NodeId(number)) = configured {
        bail!("node {number} is running already; give each node its own --node, or none");
    }

    for node in SELECT_NODES_WITH_SAVED_SESSIONS.query().fetch_all(&mut *connection).await? {
        tracing::warn!(
            "this is a new node; if it is node {node}, whose saved sessions wait, start it with --node {node}"
        );
    }
    lock_first_free(connection, &others).await?.context("the cluster has 255 nodes, and takes no more")
}

async fn lock_first_free(connection: &mut PgConnection, numbers: &[NodeId]) -> sqlx::Result<Option<NodeId>> {
    for &node in numbers {
        if try_lock_node(connection, node).await? {
            return Ok(Some(node));
        }
    }
    Ok(None)
}
