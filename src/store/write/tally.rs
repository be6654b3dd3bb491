//! What a step has cost and found, for the scheduler.

use std::{collections::BTreeMap, time::Duration};

use super::slow_path::{RetryReason, TenantResult};
use crate::{broker::StoreReport, model::identity::TenantId};

/// *Effort* estimates the database's work. One unit is a row that is read or written, or this many bytes of payload.
const BYTES_PER_EFFORT: usize = 2048;

pub fn effort(rows: usize, bytes: usize) -> usize {
    rows + bytes / BYTES_PER_EFFORT
}

/// The costs and reports of one step. The step fills this in as it goes, so it is valid even if the step is given up.
#[derive(Default)]
pub struct Tally {
    /// Each tenant of the step has an entry.
    pub tenants: BTreeMap<TenantId, TenantTally>,
    /// The reports of the loads and of expiry.
    pub reports: Vec<StoreReport>,
    /// The last thing that PostgreSQL has refused and the cause, for the log.
    pub rejection: Option<String>,
}

/// One tenant's part in a step.
#[derive(Default)]
pub struct TenantTally {
    /// How many of the tenant's writes, loads or due rows the step has taken.
    pub items: usize,
    /// The scheduler's estimate of the effort, plus the effort of the rows and bytes that the step has then read and
    /// written.
    pub effort: usize,
    pub retry_reason: Option<RetryReason>,
    /// Whether some payloads were left unread, because the step's limit of bytes was reached.
    pub has_unread_payloads: bool,
    /// How long the tenant's next step has to wait, because its statements have failed or have met a lock.
    pub delay: Duration,
    /// Whether expiry has changed any rows, so that more may be due.
    pub has_expired_rows: bool,
}

impl Tally {
    pub fn of_tenant(&mut self, tenant: TenantId) -> &mut TenantTally {
        self.tenants.entry(tenant).or_default()
    }

    pub fn add_result(&mut self, tenant: TenantId, result: &TenantResult) {
        let share = self.of_tenant(tenant);
        share.effort += effort(result.rows, result.bytes);
        share.retry_reason = result.retry_reason;
        share.has_unread_payloads |= result.has_unread_payloads;
    }
}
