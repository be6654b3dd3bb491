//! Bounds how much is under way at once, in all and for each tenant.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use tokio::{sync::Semaphore, time::timeout};

use crate::{broker::BrokerError, model::identity::TenantId};

/// The longest wait for a turn.
const PATIENCE: Duration = Duration::from_secs(2);

pub struct ConcurrencyLimiter {
    all: Semaphore,
    for_tenant: usize,
    /// Only of tenants that have something waiting or under way.
    tenants: Mutex<HashMap<TenantId, Arc<Semaphore>>>,
}

impl ConcurrencyLimiter {
    pub fn new(in_all: usize, for_tenant: usize) -> Self {
        Self { all: Semaphore::new(in_all), for_tenant, tenants: Mutex::default() }
    }

    pub async fn run<T>(
        &self,
        tenant: TenantId,
        work: impl Future<Output = Result<T, BrokerError>>,
    ) -> Result<T, BrokerError> {
        let own = {
            let mut tenants = self.tenants.lock().unwrap_or_else(PoisonError::into_inner);
            tenants.retain(|_, turns| Arc::strong_count(turns) > 1);
            tenants.entry(tenant).or_insert_with(|| Arc::new(Semaphore::new(self.for_tenant))).clone()
        };
        let turn = timeout(PATIENCE, async { (own.acquire().await, self.all.acquire().await) }).await;
        let _turn = turn.map_err(|_| BrokerError::Busy)?;
        work.await
    }
}
