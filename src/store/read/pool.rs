//! The connections on which devices and Kafka clients read, and how tenants share them.
//!
//! Tenants take turns statement by statement, and every statement is bounded in rows and bytes. So a long read delays
//! another tenant's by one statement at most. The pool is not sqlx's, because that one serves its callers in the order
//! of their arrival, and spends a round trip on a ping both when it lends a connection and when it takes it back.

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use sqlx::{
    FromRow, PgConnection, Postgres,
    postgres::{PgArguments, PgRow},
    query::QueryAs,
};

use super::{
    errors::run_statement,
    limiter::{FairLimiter, Requester, Slot},
    shares::{Meter, ReadShares},
};
use crate::{
    broker::BrokerError,
    store::postgres::{
        Store,
        failure::Failure,
        statement::{Script, statements},
    },
};

/// The most connections, and the most of them that one tenant uses at once.
const CONNECTIONS: usize = 8;
const CONNECTIONS_PER_TENANT: usize = 4;
/// The most long scans that are under way, in all and for one tenant. Further ones wait, because many scans that
/// advance side by side would all run out of time or memory.
const LONG_SCANS: usize = 64;
const LONG_SCANS_PER_TENANT: usize = 4;
/// A scan is long once it needs more statements than this.
const STATEMENTS_OF_SHORT_SCAN: usize = 3;
/// A connection that has been idle for this long is not used again, since a firewall may have dropped it.
const MAX_IDLE_TIME: Duration = Duration::from_secs(240);

statements! {
    /// Makes the server stop a statement soon after the broker has given up on it.
    const LIMIT_STATEMENT_TIME: Script = "SET statement_timeout = '3s'";
}

/// A statement with its parameters, whose rows are read into `R`.
pub type BoundQuery<'q, R> = QueryAs<'q, Postgres, R, PgArguments>;

/// The read connections of one process. They are opened when they are first needed.
pub struct ReadPool {
    store: Store,
    /// The connections that are not in use, in the order in which they were last used.
    idle: Mutex<Vec<IdleConnection>>,
    connections: FairLimiter,
    long_scans: FairLimiter,
    pub shares: ReadShares,
}

struct IdleConnection {
    connection: PgConnection,
    since: Instant,
}

/// Runs the statements of one read. Each statement waits for a *turn*, which is one of the slots that limit the use of
/// the connections.
///
/// A reader keeps its turn from one statement until the next, or until it is dropped. So the time that it takes to
/// check and render the rows counts as its tenant's, and only a few readers of a tenant do that work at once.
pub struct Reader {
    pool: Arc<ReadPool>,
    requester: Requester,
    turn: Option<Slot>,
    /// The reader's slot among the [`LONG_SCANS`], which it takes once its scan has become long.
    long_scan: Option<Slot>,
    scan_statements: usize,
    pub meter: Meter,
}

impl ReadPool {
    pub fn new(store: &Store) -> Arc<Self> {
        Arc::new(Self {
            store: store.clone(),
            idle: Mutex::default(),
            connections: FairLimiter::new(CONNECTIONS, CONNECTIONS_PER_TENANT),
            long_scans: FairLimiter::new(LONG_SCANS, LONG_SCANS_PER_TENANT),
            shares: ReadShares::new(),
        })
    }

    pub fn reader(self: &Arc<Self>, requester: Requester) -> Reader {
        let meter = self.shares.meter(requester.device);
        Reader { pool: self.clone(), requester, turn: None, long_scan: None, scan_statements: 0, meter }
    }

    /// Runs a statement on an idle connection, or on a new one if there is none or it turns out to be lost. A
    /// connection is kept only after a success, so none is ever lent with a statement in progress.
    async fn run<'q, R>(&self, query: impl Fn() -> BoundQuery<'q, R> + Send) -> sqlx::Result<Vec<R>>
    where
        R: for<'r> FromRow<'r, PgRow> + Send + Unpin,
    {
        let mut reused = self.take_idle();
        loop {
            let is_reused = reused.is_some();
            let mut connection = match reused.take() {
                Some(connection) => connection,
                None => self.connect().await?,
            };
            let statement = query();
            match statement.fetch_all(&mut connection).await {
                Ok(rows) => {
                    self.lock_idle().push(IdleConnection { connection, since: Instant::now() });
                    return Ok(rows);
                }
                Err(error) if is_reused && Failure::of(&error) == Failure::ConnectionLost => {}
                Err(error) => return Err(error),
            }
        }
    }

    fn take_idle(&self) -> Option<PgConnection> {
        let mut idle = self.lock_idle();
        idle.retain(|idle| idle.since.elapsed() < MAX_IDLE_TIME);
        Some(idle.pop()?.connection)
    }

    async fn connect(&self) -> sqlx::Result<PgConnection> {
        let mut connection = self.store.connect("coapost reader").await?;
        LIMIT_STATEMENT_TIME.run(&mut connection).await?;
        Ok(connection)
    }

    fn lock_idle(&self) -> MutexGuard<'_, Vec<IdleConnection>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Reader {
    /// Gives up the reader's turn, if it has one, and waits for its next. A caller needs this only for costly work
    /// that comes before its first statement.
    pub async fn next_turn(&mut self) -> Result<(), BrokerError> {
        self.turn = None;
        self.turn = Some(self.pool.connections.acquire(self.requester).await?);
        Ok(())
    }

    /// Runs a statement in the reader's next turn. It must be safe to repeat, since it is sent again if its connection
    /// is lost.
    pub async fn fetch<'q, R>(
        &mut self,
        query: impl Fn() -> BoundQuery<'q, R> + Send,
    ) -> Result<Vec<R>, BrokerError>
    where
        R: for<'r> FromRow<'r, PgRow> + Send + Unpin,
    {
        self.next_turn().await?;
        let result = run_statement(self.pool.run(query)).await;
        if result.is_err() {
            // The idle connections are closed too. After a failover they still lead to the old server, which hangs or
            // takes no writes.
            self.pool.lock_idle().clear();
        }
        result
    }

    /// Like [`Self::fetch`], for a scan that may take any number of statements.
    pub async fn fetch_for_scan<'q, R>(
        &mut self,
        query: impl Fn() -> BoundQuery<'q, R> + Send,
    ) -> Result<Vec<R>, BrokerError>
    where
        R: for<'r> FromRow<'r, PgRow> + Send + Unpin,
    {
        self.scan_statements += 1;
        if self.scan_statements > STATEMENTS_OF_SHORT_SCAN && self.long_scan.is_none() {
            self.turn = None;
            self.long_scan = Some(self.pool.long_scans.acquire(self.requester).await?);
        }
        self.fetch(query).await
    }
}
