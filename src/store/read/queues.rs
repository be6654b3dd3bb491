//! Reads the queues of commands that wait for registered devices.
//!
//! A binding is a registered link that takes commands from a topic. A command is stored once for all bindings of its
//! topic, and a binding's queue is the commands with a higher number than its column `answered`. The column
//! `fleeting` marks a transient command: one that was published with Max-Age 0, for devices that are awake.

use sqlx::{FromRow, PgConnection};

use crate::{
    store::postgres::statement::{Rows, statements},
    util::time::Timestamp,
};

statements! {
    /// Counts, for each binding of device `$1`, the commands that wait at the time `$2`, except transient ones.
    const SELECT_QUEUES: Rows<Queue> = "
        SELECT target, topic, dropped, c.* FROM bindings b, LATERAL (
            SELECT count(*) AS waiting, coalesce(sum(length(payload)), 0) AS bytes FROM commands
            WHERE tenant_id = b.tenant_id AND topic = b.topic AND number > b.answered
                AND NOT fleeting AND coalesce(expires > $2, true)) c
        WHERE device_id = $1 ORDER BY id";


}

/// The state of one binding's queue.
#[derive(FromRow, serde::Serialize)]
pub struct Queue {
    /// The resource on the device that gets the commands.
    pub target: String,
    pub topic: String,
    /// How many commands wait.
    pub waiting: i64,
    /// The size of their payloads.
    pub bytes: i64,
    /// How many commands the queue has lost because it was full.
    pub dropped: i64,
}

/// Returns the queues of the device's bindings, in the order in which they were first registered.
pub async fn of_device(
    connection: &mut PgConnection,
    device: i64,
    now: Timestamp,
) -> sqlx::Result<Vec<Queue>> {
    SELECT_QUEUES.query().bind(device).bind(now.0).fetch_all(connection).await
}
