//! The connections on which steps run.

use std::time::{Duration, Instant};

use anyhow::anyhow;
use sqlx::{Connection, PgConnection};
use tokio::time::timeout;

use super::step;
use crate::{
    broker::Effect,
    model::identity::TenantId,
    store::{
        cluster::{COMMIT_CONNECTIONS, CommitConnector},
        postgres::failure::Failure,
    },
};

/// How long opening a connection may take. It needs about twenty round trips.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// A connection that has been idle for this long is checked, so that no firewall drops it and no step finds it dead.
const MAX_IDLE_TIME: Duration = Duration::from_secs(5);
const CHECK_TIMEOUT: Duration = Duration::from_secs(3);

/// The connections that are not in use. The dispatcher's tasks own the others.
pub struct Connections {
    /// The connection that was used last comes last, and is used next.
    idle: Vec<OpenConnection>,
    closed: Vec<ClosedConnection>,
}

pub struct OpenConnection {
    /// Which of the broker's [`COMMIT_CONNECTIONS`] this is.
    pub number: u8,
    pub connection: PgConnection,
    last_used: Instant,
}

/// A connection that has to be opened. Opening it ends the backend of the earlier connection with the same number.
pub struct ClosedConnection {
    pub number: u8,
    /// The tenants of the step that was running when the earlier connection was lost.
    pub tenants: Vec<TenantId>,
    /// The effects that invalidate whatever that step may have committed. The broker gets them only once that step has
    /// ended and a connection is open, so that its cache keeps serving those topics until they can be read.
    pub stale: Vec<Effect>,
}

impl Connections {
    pub fn all_closed() -> Self {
        Self { idle: vec![], closed: (0..COMMIT_CONNECTIONS).map(ClosedConnection::unused).collect() }
    }

    pub fn idle_count(&self) -> usize {
        self.idle.len()
    }

    pub fn take_idle(&mut self) -> Option<OpenConnection> {
        self.idle.pop()
    }

    /// Takes back a connection that has no open transaction and no statement in progress.
    pub fn add_idle(&mut self, number: u8, connection: PgConnection) {
        self.idle.push(OpenConnection { number, connection, last_used: Instant::now() });
    }

    /// Takes the connection that has been idle for longest, if it is due for a check.
    pub fn take_unchecked(&mut self) -> Option<OpenConnection> {
        let is_due = self.idle.first()?.last_used.elapsed() >= MAX_IDLE_TIME;
        is_due.then(|| self.idle.remove(0))
    }

    pub fn add_closed(&mut self, closed: ClosedConnection) {
        self.closed.push(closed);
    }

    /// Returns the closed connections for whose end some tenants wait.
    pub fn lost(&mut self) -> impl Iterator<Item = &mut ClosedConnection> {
        self.closed.iter_mut().filter(|closed| !closed.tenants.is_empty())
    }

    pub fn take_closed(&mut self) -> Vec<ClosedConnection> {
        std::mem::take(&mut self.closed)
    }

    pub fn close_idle(&mut self) {
        self.closed.extend(self.idle.drain(..).map(|open| ClosedConnection::unused(open.number)));
    }
}

impl OpenConnection {
    pub async fn answers(&mut self) -> bool {
        matches!(timeout(CHECK_TIMEOUT, self.connection.ping()).await, Ok(Ok(())))
    }
}

impl ClosedConnection {
    /// Describes a connection that was running no step when it was closed.
    pub fn unused(number: u8) -> Self {
        Self { number, tenants: vec![], stale: vec![] }
    }

    /// Opens the connection, and prepares the steps' statements on it.
    pub async fn open(&self, connector: &CommitConnector) -> anyhow::Result<PgConnection> {
        let opening = async {
            let mut connection = connector.connect(self.number).await?;
            match step::prepare(&mut connection).await {
                Err(error) if Failure::of(&error) == Failure::ConnectionLost => Err(error.into()),
                // A database that takes no writes refuses some of the statements, and still serves loads.
                _ => Ok(connection),
            }
        };
        timeout(CONNECT_TIMEOUT, opening).await.unwrap_or_else(|_elapsed| Err(anyhow!("no answer in time")))
    }
}
