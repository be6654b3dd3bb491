//! One deletion that takes any number of steps, and the functions with which an operator's command runs such deletions
//! itself.

use std::time::Instant;

use sqlx::{Connection, PgConnection};

use super::{
    step::StepSize,
    streams::{self, DueStream},
    tenants::RemovedTenant,
};
use crate::{
    model::identity::TenantId,
    store::{cluster::changes, postgres::Store},
    util::time::Timestamp,
};

/// A deletion with the size of its next step. Each step commits by itself, so a job can be dropped at any time.
pub struct Deletion {
    subject: DeletionTarget,
    pub size: StepSize,
}

/// What a [`Deletion`] deletes.
pub enum DeletionTarget {
    /// The old rows of the cluster's list of changes.
    Changes,
    Stream(DueStream),
    Tenant(RemovedTenant),
}

/// Identifies a [`Deletion`] by what it deletes.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct DeletionId {
    /// The tenant to which the job's time is charged. The job that prunes the list of changes has none.
    pub tenant: Option<TenantId>,
    stream: Option<i64>,
}

impl Deletion {
    pub fn new(subject: DeletionTarget) -> Self {
        Self { subject, size: StepSize::default() }
    }

    pub fn id(&self) -> DeletionId {
        match &self.subject {
            DeletionTarget::Changes => DeletionId { tenant: None, stream: None },
            DeletionTarget::Stream(stream) => {
                DeletionId { tenant: Some(stream.tenant()), stream: Some(stream.id) }
            }
            DeletionTarget::Tenant(tenant) => DeletionId { tenant: Some(tenant.id), stream: None },
        }
    }

    /// Takes one step, of at most four round trips, and tells whether there may be more to delete.
    pub async fn step(&mut self, connection: &mut PgConnection) -> sqlx::Result<bool> {
        match &mut self.subject {
            DeletionTarget::Changes => changes::prune(connection, Timestamp::now()).await,
            DeletionTarget::Stream(stream) => stream.trim(connection, self.size, Timestamp::now()).await,
            DeletionTarget::Tenant(tenant) => tenant.purge(connection, self.size).await,
        }
    }

    async fn finish(mut self, connection: &mut PgConnection) -> sqlx::Result<()> {
        loop {
            let began = Instant::now();
            if !self.step(connection).await? {
                return Ok(());
            }
            self.size.adapt(began.elapsed());
        }
    }
}

/// Deletes the tenant's removed streams with all their records. If this is interrupted, a broker does the rest.
pub async fn purge_removed_streams(store: &Store, tenant: TenantId) -> anyhow::Result<()> {
    let mut connection = store.connect("coapost purge").await?;
    finish_streams(&mut connection, tenant).await?;
    Ok(connection.close().await?)
}

/// Deletes all rows of a removed tenant. If this is interrupted, a broker does the rest.
pub async fn purge_removed_tenant(store: &Store, tenant: TenantId) -> anyhow::Result<()> {
    let mut connection = store.connect("coapost purge").await?;
    finish_streams(&mut connection, tenant).await?;
    Deletion::new(DeletionTarget::Tenant(RemovedTenant::new(tenant))).finish(&mut connection).await?;
    Ok(connection.close().await?)
}

async fn finish_streams(connection: &mut PgConnection, tenant: TenantId) -> sqlx::Result<()> {
    for stream in streams::removed(connection, tenant).await? {
        Deletion::new(DeletionTarget::Stream(stream)).finish(connection).await?;
    }
    Ok(())
}
