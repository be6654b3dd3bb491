//! The operator on whose behalf the functions of `admin` work, and whose name goes into the audit trail.

use super::error::Result;
use crate::store::{
    control::{
        tenants::Tenant,
        transaction::{self, ControlTransaction, PooledConnection},
    },
    postgres::Store,
};

/// Someone who administers an installation, with the store that they act on. It is the first argument of every use case
/// except backup and restore.
///
/// An operator may do everything. The front end decides who gets to be one.
pub struct Operator<'a> {
    pub(super) store: &'a Store,
    name: String,
}

impl<'a> Operator<'a> {
    /// `name` is recorded in the audit trail with each change.
    pub fn new(store: &'a Store, name: String) -> Self {
        Self { store, name }
    }

    /// Begins a change to the tenant with this name. It waits until no other change to that tenant is under way, apart
    /// from imports of devices.
    pub(super) async fn begin(&self, tenant: &str) -> Result<ControlTransaction<'_>> {
        Ok(ControlTransaction::begin(self.store, &self.name, tenant).await?)
    }

    /// Begins an import of devices, for which the tenant's other changes do not wait.
    pub(super) async fn begin_import(&self, tenant: &Tenant) -> Result<ControlTransaction<'_>> {
        Ok(ControlTransaction::begin_import(self.store, &self.name, tenant.id()).await?)
    }

    /// Begins the removal of a tenant, which waits for its imports and its other changes.
    pub(super) async fn begin_removal(&self, tenant: &Tenant) -> Result<ControlTransaction<'_>> {
        Ok(ControlTransaction::begin_removal(self.store, &self.name, tenant.id(), &tenant.name).await?)
    }

    /// Borrows a connection for reading. Drop it before taking another, or concurrent calls could exhaust the pool.
    pub(super) async fn connect(&self) -> Result<PooledConnection> {
        Ok(transaction::connect(self.store).await?)
    }
}
