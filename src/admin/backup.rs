//! Backs up and restores the whole database.
//!
//! These use cases take the database's [`Location`] instead of an [`Operator`], which needs an open store. Opening a
//! store sets up an empty database. A backup of that could overwrite the last real backup, and its tables would make a
//! restore fail.

use std::{
    io::{Read, Seek},
    os::fd::{BorrowedFd, OwnedFd},
};

use anyhow::Context;
use serde::Serialize;

use super::{
    error::{AdminError, Result},
    operator::Operator,
};
use crate::store::{
    control::{
        self,
        backup::{DUMP_MAGIC, RawDatabase},
    },
    postgres::{Location, Store},
};

/// Tells whether a file begins as a backup does, and rewinds it.
pub fn is_backup(file: &mut (impl Read + Seek)) -> bool {
    let mut start = [0; DUMP_MAGIC.len()];
    file.read_exact(&mut start).and_then(|()| file.rewind()).is_ok() && start == DUMP_MAGIC
}

/// A database that exists, and so may be backed up.
pub struct BackupSource<'a>(&'a Location);

impl<'a> BackupSource<'a> {
    /// Checks that there is a database, without starting or creating one.
    pub fn find(location: &'a Location) -> Result<Self> {
        let source = Self(location);
        if control::backup::has_database(location) { Ok(source) } else { Err(source.nothing_to_back_up()) }
    }

    /// Writes one consistent snapshot to an open file. Brokers may run meanwhile. The backup does not hold the master
    /// key. After an error, the caller has to discard the file.
    pub async fn write_to(&self, file: BorrowedFd<'_>) -> Result<()> {
        let database = RawDatabase::reach(self.0).await?;
        let outcome = self.dump(&database, file).await;
        database.release().await;
        outcome
    }

    async fn dump(&self, database: &RawDatabase<'_>, file: BorrowedFd<'_>) -> Result<()> {
        if !database.has_changes().await? {
            return Err(self.nothing_to_back_up());
        }
        Ok(database.dump(file.try_clone_to_owned().map_err(AdminError::internal)?)?)
    }

    fn nothing_to_back_up(&self) -> AdminError {
        let data_dir = self.0.data_dir.display();
        AdminError::invalid(format!(
            "there is nothing to back up: the database of {data_dir} has never held a tenant"
        ))
    }
}

#[derive(Serialize)]
pub struct Restored {
    /// How many tenants the backup held.
    pub tenants: usize,
}

/// Fills an empty database from the backup in `file`, in one transaction. Messages and the audit trail call the file
/// `label`. The master key at `location` has to be the one under which the backup was made.
pub async fn restore(
    location: &Location,
    operator_name: String,
    label: &str,
    mut file: impl Read + Seek + Into<OwnedFd>,
) -> Result<Restored> {
    if !is_backup(&mut file) {
        return Err(AdminError::invalid(format!("{label} is no backup made by `coapost backup`")));
    }
    control::backup::check_master_key(location)
        .context("a backup needs the master key that it was made under; copy that there, or name it with --master-key-file")
        .map_err(AdminError::Invalid)?;

    // The store is opened before the database is released, so that the private server keeps running in between.
    let database = RawDatabase::reach(location).await?;
    let opened = load_and_open(&database, location, file.into()).await;
    database.release().await;
    let store = opened?;

    let outcome = record_restore(&Operator::new(&store, operator_name), label).await;
    store.close().await;
    outcome
}

async fn load_and_open(database: &RawDatabase<'_>, location: &Location, file: OwnedFd) -> Result<Store> {
    if database.has_tables().await? {
        return Err(AdminError::conflict(
            "the database is not empty; restore into a new data directory or a new database",
        ));
    }
    database.restore(file)?;
    let advice = "the backup is restored, and need not be restored again once this is put right";
    Ok(Store::open(location).await.context(advice)?)
}

async fn record_restore(operator: &Operator<'_>, label: &str) -> Result<Restored> {
    // The entry belongs to no tenant.
    operator.begin("").await?.commit("", "restore", label).await?;
    let tenants = control::tenants::names(&mut *operator.connect().await?).await?;
    Ok(Restored { tenants: tenants.len() })
}
