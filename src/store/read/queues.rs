//! Reads the queues of commands that wait for registered devices.
//!
//! A binding is a registered link that takes commands from a topic. A command is stored once for all bindings of its
//! topic, and a binding's queue is the commands with a higher number than its column `answered`. The column
//! `fleeting` marks a transient command: one that was published with Max-Age 0, for devices that are awake.

use sqlx::{FromRow, PgConnection};

use crate::{
    broker::{Command, CommandId, TRANSIENT_SECONDS},
    model::identity::{DeviceId, SessionId},
    store::postgres::{
        columns::PathColumn,
        statement::{Rows, statements},
    },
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

    /// Takes the head of each queue of device `$1`, except for the bindings `$3`, and returns the oldest of them.
    /// It skips commands that have expired at the time `$5`, and transient ones that expire by `$4`. It returns
    /// nothing unless the device's registration is alive and belongs to session `$2`.
    const SELECT_NEXT_COMMAND: Rows<CommandRow> = "
        SELECT b.id, b.topic, b.target, c.* FROM bindings b, LATERAL (
            SELECT number, format, expires, payload FROM commands
            WHERE tenant_id = b.tenant_id AND topic = b.topic AND number > b.answered
                AND NOT (fleeting AND expires <= $4) AND coalesce(expires > $5, true) ORDER BY number LIMIT 1) c
        WHERE b.device_id = $1 AND b.id <> ALL ($3)
            AND (SELECT session = $2 AND expires > $5 FROM registrations WHERE device_id = $1)
        ORDER BY c.number, b.id LIMIT 1";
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

#[derive(FromRow)]
struct CommandRow {
    /// The id of the binding.
    id: i64,
    topic: PathColumn,
    target: String,
    number: i64,
    format: i32,
    expires: Option<i64>,
    payload: Vec<u8>,
}

/// Returns the queues of the device's bindings, in the order in which they were first registered.
pub async fn of_device(
    connection: &mut PgConnection,
    device: i64,
    now: Timestamp,
) -> sqlx::Result<Vec<Queue>> {
    SELECT_QUEUES.query().bind(device).bind(now.0).fetch_all(connection).await
}

/// Returns the oldest command that waits for the device, if its registration belongs to `session`.
///
/// The bindings with the ids in `skipped_links` are skipped. `woke_at` is the time at which the device woke up, if it
/// has slept. The transient commands that were published before that time are skipped too.
pub async fn next_command(
    connection: &mut PgConnection,
    device: DeviceId,
    session: SessionId,
    skipped_links: &[i64],
    woke_at: Option<Timestamp>,
    now: Timestamp,
) -> sqlx::Result<Option<Command>> {
    let row = SELECT_NEXT_COMMAND
        .query()
        .bind(device.0)
        .bind(session.0 as i64)
        .bind(skipped_links)
        .bind(woke_at.map_or(0, |time| time.after_seconds(TRANSIENT_SECONDS).0))
        .bind(now.0)
        .fetch_optional(connection)
        .await?;
    let Some(row) = row else { return Ok(None) };
    Ok(Some(Command {
        id: CommandId { link: row.id, number: row.number },
        topic: row.topic.get()?,
        target: row.target,
        format: row.format as u16,
        payload: row.payload.into(),
        expires: row.expires.map(Timestamp),
    }))
}
