//! Whether the database works, as the writer has found it. Each change is logged once.

use std::time::{Duration, Instant};

use tokio::sync::watch;

/// After the database has refused to write, writes are refused for this long without asking it.
const WRITE_PAUSE: Duration = Duration::from_millis(250);
/// It counts as well again once it has refused none for this long. Some writes succeed even on a full disk, and a
/// broker that is not ready may get none at all.
const PROBATION: Duration = Duration::from_secs(2);
/// The least time between two lines about single rows.
const QUIET: Duration = Duration::from_secs(10);

pub struct Health {
    reachable: bool,
    /// When it last refused to write.
    unwritable: Option<Instant>,
    last_rejection: Option<Instant>,
    up: watch::Sender<bool>,
}

impl Default for Health {
    fn default() -> Self {
        Self { reachable: true, unwritable: None, last_rejection: None, up: watch::Sender::new(true) }
    }
}

impl Health {
    pub fn subscribe(&self) -> watch::Receiver<bool> {
        self.up.subscribe()
    }

    pub fn is_reachable(&self) -> bool {
        self.reachable
    }

    pub fn may_write(&self) -> bool {
        self.unwritable.is_none_or(|since| since.elapsed() >= WRITE_PAUSE)
    }

    pub fn answered(&mut self) {
        self.reachable = true;
        self.unwritable.take_if(|since| since.elapsed() >= PROBATION);
        if self.unwritable.is_none() && !*self.up.borrow() {
            self.up.send_replace(true);
            tracing::info!("the database is back");
        }
    }

    pub fn lost(&mut self, error: &anyhow::Error) {
        self.up.send_replace(false);
        if std::mem::take(&mut self.reachable) {
            tracing::error!("the database has failed, so requests that need it get 5.03: {error}");
        }
    }

    pub fn unwritable(&mut self, error: &sqlx::Error) {
        self.reachable = true;
        self.up.send_replace(false);
        if self.unwritable.replace(Instant::now()).is_none() {
            tracing::error!("the database takes no writes, so they get 5.03: {error}");
        }
    }

    pub fn rejected(&mut self, what: &str) {
        if self.last_rejection.is_none_or(|when| when.elapsed() >= QUIET) {
            self.last_rejection = Some(Instant::now());
            tracing::warn!("the database has refused {what}");
        }
    }
}
