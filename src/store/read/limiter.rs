//! Bounds how much work is under way at once, in total and for each tenant.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use tokio::{sync::Semaphore, time::timeout};

use crate::{broker::BrokerError, model::identity::TenantId};

/// How long work waits to be started. Then it fails with [`BrokerError::Busy`].
const QUEUE_TIMEOUT: Duration = Duration::from_secs(2);

/// Shares a resource, such as a connection pool, so that one tenant cannot occupy all of it.
pub struct ConcurrencyLimiter {
    total: Semaphore,
    max_per_tenant: usize,
    /// A semaphore for each tenant that has work waiting or under way.
    tenants: Mutex<HashMap<TenantId, Arc<Semaphore>>>,
}

impl ConcurrencyLimiter {
    pub fn new(max_total: usize, max_per_tenant: usize) -> Self {
        Self { total: Semaphore::new(max_total), max_per_tenant, tenants: Mutex::default() }
    }

    /// Runs `work` once both limits allow it.
    pub async fn run<T>(
        &self,
        tenant: TenantId,
        work: impl Future<Output = Result<T, BrokerError>>,
    ) -> Result<T, BrokerError> {
        let of_tenant = self.semaphore_of(tenant);
        // The tenant's permit comes first, so that its backlog does not queue up in front of other tenants.
        let acquiring = async { (of_tenant.acquire().await, self.total.acquire().await) };
        let Ok(_permits) = timeout(QUEUE_TIMEOUT, acquiring).await else { return Err(BrokerError::Busy) };
        work.await
    }

    fn semaphore_of(&self, tenant: TenantId) -> Arc<Semaphore> {
        let mut tenants = self.tenants.lock().unwrap_or_else(PoisonError::into_inner);
        tenants.retain(|_, semaphore| Arc::strong_count(semaphore) > 1);
        tenants.entry(tenant).or_insert_with(|| Arc::new(Semaphore::new(self.max_per_tenant))).clone()
    }
}
