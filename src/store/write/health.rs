//! Tracks whether the database is reachable and writable, from the writer's results. Each change of state is logged
//! once.

use std::time::{Duration, Instant};

use tokio::sync::watch;

use crate::{broker::BrokerError, store::postgres::failure::ErrorLog};

/// After the database has refused to write, writes are refused for this long without asking it.
const WRITE_BACKOFF: Duration = Duration::from_millis(250);
/// The database counts as healthy again once it has refused no write for this long. A successful write is no proof,
/// since some succeed even on a full disk, and a broker that reports itself not ready may get no writes at all.
const RECOVERY_TIME: Duration = Duration::from_secs(2);

/// The writer reports the outcome of each heartbeat and each step here, and the readiness probe watches the result.
pub struct Health {
    is_reachable: bool,
    /// When the database last refused to write, if that was within [`RECOVERY_TIME`].
    last_unwritable: Option<Instant>,
    rejections: ErrorLog,
    lost_steps: ErrorLog,
    is_up: watch::Sender<bool>,
}

impl Default for Health {
    fn default() -> Self {
        Self {
            is_reachable: true,
            last_unwritable: None,
            rejections: ErrorLog::new(),
            lost_steps: ErrorLog::new(),
            is_up: watch::Sender::new(true),
        }
    }
}

impl Health {
    pub fn subscribe(&self) -> watch::Receiver<bool> {
        self.is_up.subscribe()
    }

    pub fn is_reachable(&self) -> bool {
        self.is_reachable
    }

    /// Returns the error with which writes are refused without asking the database, if there is one.
    pub fn write_refusal(&self) -> Option<BrokerError> {
        if !self.is_reachable {
            return Some(BrokerError::StoreDown);
        }
        self.last_unwritable.filter(|time| time.elapsed() < WRITE_BACKOFF).map(|_| BrokerError::Unwritable)
    }

    pub fn on_success(&mut self) {
        self.is_reachable = true;
        self.last_unwritable.take_if(|time| time.elapsed() >= RECOVERY_TIME);
        if self.last_unwritable.is_none() && !*self.is_up.borrow() {
            self.is_up.send_replace(true);
            tracing::info!("the database is back");
        }
    }

    pub fn on_connection_lost(&mut self, error: &anyhow::Error) {
        self.is_up.send_replace(false);
        if self.is_reachable {
            self.is_reachable = false;
            tracing::error!("the database has failed, so requests that need it get 5.03: {error}");
        }
    }

    pub fn on_unwritable(&mut self, error: &sqlx::Error) {
        self.is_reachable = true;
        self.is_up.send_replace(false);
        if self.last_unwritable.replace(Instant::now()).is_none() {
            tracing::error!("the database takes no writes, so they get 5.03: {error}");
        }
    }

    /// Logs that one operation has failed while the database works. `what` names the operation and the cause.
    pub fn on_rejection(&mut self, what: &str) {
        self.rejections.write(format_args!("the database has refused {what}"));
    }

    /// Logs that one step has lost its connection. While the database is down, that needs no line of its own.
    pub fn on_step_lost(&mut self, error: &sqlx::Error) {
        if self.is_reachable {
            self.lost_steps.warn("a connection for commits is lost, and its requests get 5.03", error);
        }
    }
}
