//! What one read has found for each tenant, and the limits on that read.

use std::collections::{HashMap, HashSet};

use crate::{
    broker::{CommitPlanner, MAX_LINKS_TO_TOPIC, MAX_REMOVED, Usage},
    model::{
        identity::{DeviceId, TenantId},
        limits::PAYLOAD_CEILING,
    },
};

/// The most that one statement reads for one tenant. It limits the kinds of row of which a single write can need any
/// number.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ReadLimit {
    /// The most bindings of the topics that are published to, and separately the most queued commands.
    pub rows: usize,
    /// The most bindings that are counted without being returned, which costs less.
    pub counted_rows: usize,
    /// The most topics below those that are to be removed.
    pub descendants: usize,
    /// The most bytes in the payloads of the commands that devices fetch, or of the topics that are loaded for the
    /// cache.
    pub bytes: usize,
}

impl ReadLimit {
    /// The limit for each tenant of a light step. It allows a publish to a topic that has [`MAX_LINKS_TO_TOPIC`]
    /// bindings.
    pub const LIGHT: Self =
        Self { rows: MAX_LINKS_TO_TOPIC as usize, counted_rows: 100_000, descendants: 1000, bytes: 1 << 20 };
    /// The limit for each tenant of a heavy step. It allows a payload of the largest size.
    pub const HEAVY: Self =
        Self { rows: 20_000, counted_rows: 200_000, descendants: 5000, bytes: PAYLOAD_CEILING as usize };
    /// The limit for a write that has a step to itself. Only a Kafka batch can exceed it, and is then refused.
    pub const OVERSIZED: Self = Self {
        rows: 1_000_000,
        counted_rows: 1_000_000,
        descendants: MAX_REMOVED,
        bytes: PAYLOAD_CEILING as usize,
    };
}

/// The rows of all tenants of a commit, as of one moment. A tenant that was removed has no entry.
#[derive(Default)]
pub struct Snapshot {
    tenants: HashMap<TenantId, TenantSnapshot>,
}

pub struct TenantSnapshot {
    pub planner: CommitPlanner,
    /// The `xmin` of the tenant's usage row. The commit takes place only if the row still has this value.
    pub usage_xmin: i64,
    pub rows_read: usize,
    pub bytes_read: usize,
    /// Whether a query has reached its [`ReadLimit`], so that the planner lacks rows and may not be used.
    pub is_incomplete: bool,
    /// The devices whose next command did not fit into [`ReadLimit::bytes`].
    pub unfetched: HashSet<DeviceId>,
}

impl Snapshot {
    pub fn add_tenant(&mut self, tenant: TenantId, usage: Usage, usage_xmin: i64) {
        let snapshot = TenantSnapshot {
            planner: CommitPlanner::new(tenant, usage),
            usage_xmin,
            rows_read: 0,
            bytes_read: 0,
            is_incomplete: false,
            unfetched: HashSet::new(),
        };
        self.tenants.insert(tenant, snapshot);
    }

    /// Counts one row as read for the tenant, and returns the tenant's entry for the row to be put in.
    pub fn for_row(&mut self, tenant: i64) -> sqlx::Result<&mut TenantSnapshot> {
        // The schema's foreign keys leave no row without its tenant's usage row.
        let missing = || sqlx::Error::Decode("a row's tenant has no usage".into());
        let snapshot = self.tenants.get_mut(&TenantId(tenant)).ok_or_else(missing)?;
        snapshot.rows_read += 1;
        Ok(snapshot)
    }

    /// Sets [`TenantSnapshot::is_incomplete`] for each tenant whose numbers in `counts` add up to more than `limit`.
    pub fn check_limit(&mut self, counts: impl Iterator<Item = (i64, usize)>, limit: usize) {
        let mut totals = HashMap::<i64, usize>::new();
        for (tenant, count) in counts {
            *totals.entry(tenant).or_default() += count;
        }
        for (tenant, total) in totals {
            if let Some(snapshot) = self.tenants.get_mut(&TenantId(tenant)) {
                snapshot.is_incomplete |= total > limit;
            }
        }
    }

    pub fn take(&mut self, tenant: TenantId) -> Option<TenantSnapshot> {
        self.tenants.remove(&tenant)
    }
}
