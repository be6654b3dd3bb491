//! One step: one kind of work for one or more tenants, on one connection.

use std::time::Duration;

use sqlx::PgConnection;

use super::{
    batch::{CommitBatch, CommitPath},
    expiry, fast_path,
    loads::LoadBatch,
    rows::{keys::RowKeys, snapshot::ReadLimit},
    slow_path::{self, CommitOptions, Locking},
    tally::Tally,
};
use crate::{
    broker::Effect,
    store::{cluster::changes::WriterId, read::topics},
    util::time::Timestamp,
};

/// A light step that takes this long is given up, together with its connection.
const LIGHT_TIMEOUT: Duration = Duration::from_secs(3);
/// Any other step is given up after this long. The time is longer because such a step may only be slow, and the
/// monitor's heartbeat notices sooner if the database is down.
const HEAVY_TIMEOUT: Duration = Duration::from_secs(30);

/// One kind of work for one or more tenants. The scheduler fills a step, the dispatcher calls [`Self::run`], and the
/// scheduler takes back what is left.
pub struct Step {
    pub class: StepClass,
    /// A step uses only one of `writes`, `loads` and `due`, depending on its kind.
    pub writes: CommitBatch,
    pub loads: LoadBatch,
    pub due: Vec<RowKeys>,
    pub tally: Tally,
}

/// Tenants share a step only if their work has the same class.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StepClass {
    pub kind: StepKind,
    pub weight: Weight,
    pub locking: Locking,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StepKind {
    /// Reads topics for the cache, in one round trip.
    Load,
    /// Commits publishes in one round trip, and leaves those that it cannot take to a step on the slow path.
    FastPath,
    /// Commits any writes, in two round trips.
    SlowPath,
    /// Removes rows that are due, in two round trips.
    Expiry,
}

/// How much a step may cost for each of its tenants.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Weight {
    /// The tenants have little work, and have had little lately.
    Light,
    Heavy,
    /// The step has a single write or due row that is too large for a heavy step, such as the removal of a large
    /// subtree.
    Oversized,
}

impl Weight {
    pub fn timeout(self) -> Duration {
        if self == Self::Light { LIGHT_TIMEOUT } else { HEAVY_TIMEOUT }
    }

    fn read_limit(self) -> ReadLimit {
        match self {
            Self::Light => ReadLimit::LIGHT,
            Self::Heavy => ReadLimit::HEAVY,
            Self::Oversized => ReadLimit::OVERSIZED,
        }
    }
}

impl Step {
    pub fn new(class: StepClass) -> Self {
        Self {
            class,
            writes: CommitBatch::default(),
            loads: LoadBatch::default(),
            due: vec![],
            tally: Tally::default(),
        }
    }

    /// Does the work. Only a node of a cluster has an `author`. An error means that the connection is lost or that the
    /// database takes no writes. After success, the work that is still pending has changed nothing.
    pub async fn run(&mut self, connection: &mut PgConnection, author: Option<WriterId>) -> sqlx::Result<()> {
        let limit = self.class.weight.read_limit();
        let options = CommitOptions { author, locking: self.class.locking, limit, now: Timestamp::now() };
        let tally = &mut self.tally;
        match self.class.kind {
            StepKind::Load => self.loads.load(connection, limit.bytes, author.is_some(), tally).await,
            StepKind::FastPath => self.writes.commit(connection, CommitPath::Fast, options, tally).await,
            StepKind::SlowPath => self.writes.commit(connection, CommitPath::Slow, options, tally).await,
            StepKind::Expiry => expiry::expire(connection, &self.due, options, tally).await,
        }
    }

    /// Returns effects that invalidate whatever the step may have changed, if it was cut short by a timeout or a lost
    /// connection and its outcome is unknown.
    pub fn possibly_committed(&self) -> Vec<Effect> {
        let mut effects = self.writes.possibly_committed();
        effects.extend(self.due.iter().map(|keys| Effect::TenantStale(keys.tenant)));
        effects
    }
}

/// Runs the statements of all kinds of step with no tenants. A statement's first use on a connection takes an extra
/// round trip and the time to plan it, and no device should have to wait for that.
pub async fn prepare(connection: &mut PgConnection) -> sqlx::Result<()> {
    topics::load(connection, &[], 0).await?;
    fast_path::prepare(connection, Timestamp::now()).await?;
    slow_path::prepare(connection, Timestamp::now()).await
}
