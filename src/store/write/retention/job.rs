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
pub struct Job {
    subject: Subject,
    pub size: StepSize,
}

/// What a [`Job`] deletes.
pub enum Subject {
    /// The old rows of the cluster's list of changes.
    Changes,
    Stream(DueStream),
    Tenant(RemovedTenant),
}

/// Identifies a [`Job`] by what it deletes.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct JobId {
    /// The tenant to which the job's time is charged. The job that prunes the list of changes has none.
    pub tenant: Option<TenantId>,
    stream: Option<i64>,
}

impl Job {
    pub fn new(subject: Subject) -> Self {
        Self { subject, size: StepSize::default() }
    }

    pub fn id(&self) -> JobId {
        match &self.subject {
            Subject::Changes => JobId { tenant: None, stream: None },
            Subject::Stream(stream) => JobId { tenant: Some(stream.tenant()), stream: Some(stream.id) },
            Subject::Tenant(tenant) => JobId { tenant: Some(tenant.id), stream: None },
        }
    }

    /// Takes one step, of at most four round trips, and tells whether there may be more to delete.
    pub async fn step(&mut self, connection: &mut PgConnection) -> sqlx::Result<bool> {
        match &mut self.subject {
            Subject::Changes => changes::prune(connection, Timestamp::now()).await,
            Subject::Stream(stream) => stream.trim(connection, self.size, Timestamp::now()).await,
            Subject::Tenant(tenant) => tenant.purge(connection, self.size).await,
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
    Job::new(Subject::Tenant(RemovedTenant::new(tenant))).finish(&mut connection).await?;
    Ok(connection.close().await?)
}

async fn finish_streams(connection: &mut PgConnection, tenant: TenantId) -> sqlx::Result<()> {
    for stream in streams::removed(connection, tenant).await? {
        Job::new(Subject::Stream(stream)).finish(connection).await?;
    }
    Ok(())
}
