//! Brings the schema up to date and checks the master key. [`set_up`] runs whenever the store is opened.

use std::path::Path;

use anyhow::{Context, bail, ensure};
use sqlx::{
    Connection, FromRow, PgConnection,
    migrate::{MigrateError, Migrator},
    postgres::PgConnectOptions,
};

use super::{
    advisory_locks::{LOCK_CLASS, SETUP_LOCK},
    connection::connect_checked,
    statement::{Rows, Statement, statements},
    vault::Vault,
};
use crate::{pki::KeyPair, util::time::Timestamp};

pub static MIGRATOR: Migrator = sqlx::migrate!();
/// The vault authenticates this label with the CA's private key, so it is part of the stored format.
const AUTHORITY_PURPOSE: &str = "broker CA";

statements! {
    /// Takes the advisory lock with the key `$1`, `$2` until the transaction ends.
    const LOCK_FOR_TRANSACTION: Statement = "SELECT pg_advisory_xact_lock($1, $2)";

    const SELECT_AUTHORITY: Rows<AuthorityRow> = "SELECT certificate, sealed_key FROM broker_authority";

    const INSERT_AUTHORITY: Statement = "INSERT INTO broker_authority (certificate, sealed_key) VALUES ($1, $2)";
}

#[derive(FromRow)]
struct AuthorityRow {
    certificate: Vec<u8>,
    sealed_key: Vec<u8>,
}

/// The master key, and the broker's CA that is stored under it.
pub struct Keys {
    pub vault: Vault,
    pub authority: KeyPair,
}

pub async fn set_up(options: &PgConnectOptions, key_file: &Path) -> anyhow::Result<Keys> {
    let mut connection = connect_checked(options).await?;
    match MIGRATOR.run(&mut connection).await {
        Err(MigrateError::VersionMissing(version)) => {
            bail!("the database's schema (version {version}) is newer than this binary; upgrade coapost")
        }
        other => other.context("cannot bring the database's schema up to date")?,
    }
    let keys = open_or_create_keys(&mut connection, key_file).await?;
    connection.close().await?;
    Ok(keys)
}

/// A new database gets a CA, and a master key unless the file exists. The lock keeps two processes that start
/// together from each making their own.
async fn open_or_create_keys(connection: &mut PgConnection, key_file: &Path) -> anyhow::Result<Keys> {
    let mut transaction = connection.begin().await?;
    LOCK_FOR_TRANSACTION.query().bind(LOCK_CLASS).bind(SETUP_LOCK).execute(&mut *transaction).await?;
    if let Some(stored) = SELECT_AUTHORITY.query().fetch_optional(&mut *transaction).await? {
        return open_keys(&stored, key_file);
    }
    let vault = Vault::read_or_create(key_file)?;
    let authority = KeyPair::authority("coapost broker CA", Timestamp::now())?;
    INSERT_AUTHORITY
        .query()
        .bind(authority.certificate.to_der()?)
        .bind(vault.seal_key(AUTHORITY_PURPOSE, &authority)?)
        .execute(&mut *transaction)
        .await?;
    transaction.commit().await?;
    Ok(Keys { vault, authority })
}

/// Decrypts the CA's private key, which succeeds only under the right master key.
fn open_keys(stored: &AuthorityRow, key_file: &Path) -> anyhow::Result<Keys> {
    let file = key_file.display();
    ensure!(
        !matches!(key_file.try_exists(), Ok(false)),
        "the master key {file} is missing, and this database was set up with one; name it with --master-key-file"
    );
    let vault = Vault::read(key_file)?;
    match vault.open_key_pair(AUTHORITY_PURPOSE, &stored.certificate, &stored.sealed_key) {
        Ok(authority) => Ok(Keys { vault, authority }),
        Err(error) => {
            tracing::debug!("cannot open the broker's CA: {error:#}");
            bail!("wrong master key: {file} is not the one that this database was set up with")
        }
    }
}
