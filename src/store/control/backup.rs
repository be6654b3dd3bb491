//! Runs PostgreSQL's own `pg_dump` and `pg_restore` on the database.

use std::{os::fd::OwnedFd, process::Command, sync::Arc};

use anyhow::{Context, ensure};
use percent_encoding::percent_decode_str;
use sqlx::{Connection, postgres::PgConnectOptions};

use crate::store::postgres::{
    DatabaseAddress, Location, PrivateServer, Vault, client_program, connect_checked,
    statement::{Scalar, statements},
};

/// The first bytes of a dump in PostgreSQL's custom format.
pub const DUMP_MAGIC: &[u8] = b"PGDMP";

statements! {
    const SELECT_VERSION: Scalar<i64> = "SELECT version FROM control";

    const SELECT_HAS_TABLES: Scalar<bool> = "SELECT EXISTS (SELECT FROM pg_tables WHERE schemaname = current_schema())";
}

/// Access to the database for backup and restore. Unlike opening a `Store`, [`Self::reach`] creates no schema and no
/// master key.
///
/// Call [`Self::release`] when done, whatever the outcome, since [`Self::reach`] may have started the private server.
pub struct RawDatabase<'a> {
    location: &'a Location,
    options: PgConnectOptions,
    private: Option<Arc<PrivateServer>>,
}

impl<'a> RawDatabase<'a> {
    pub async fn reach(location: &'a Location) -> anyhow::Result<Self> {
        let DatabaseAddress { options, private } = location.resolve().await?;
        Ok(Self { location, options, private })
    }

    /// Tells whether an operator has ever made a change in the database. A database without the schema has had none.
    pub async fn has_changes(&self) -> anyhow::Result<bool> {
        let mut connection = connect_checked(&self.options).await?;
        if !SELECT_VERSION.query().fetch_one(&mut connection).await.is_ok_and(|version| version > 0) {
            return Ok(false);
        }
        connection.close().await?;
        Ok(true)
    }

    pub async fn has_tables(&self) -> anyhow::Result<bool> {
        let mut connection = connect_checked(&self.options).await?;
        if SELECT_HAS_TABLES.query().fetch_one(&mut connection).await? {
            return Ok(true);
        }
        connection.close().await?;
        Ok(false)
    }

    /// Writes one consistent snapshot to `file`, and blocks until that is done.
    pub fn dump(&self, file: OwnedFd) -> anyhow::Result<()> {
        self.run("pg_dump", |command| {
            command.stdout(file).args([
                "--format=custom",
                // Restoring saved sessions a second time would let their old DTLS records be replayed.
                "--exclude-table-data=saved_sessions",
                // The other three tables describe only the brokers that are running.
                "--exclude-table-data=brokers",
                "--exclude-table-data=changes",
                "--exclude-table-data=cluster",
            ]);
        })
    }

    /// Loads the dump in `file` in one transaction, and blocks until that is done.
    pub fn restore(&self, file: OwnedFd) -> anyhow::Result<()> {
        self.run("pg_restore", |command| {
            command.stdin(file).args([
                "--single-transaction",
                "--no-owner",
                "--no-privileges",
                "--no-comments",
            ]);
        })
    }

    /// Stops the private server, unless another process or an open `Store` is using it.
    pub async fn release(self) {
        if let Some(server) = self.private {
            server.leave().await;
        }
    }

    /// Runs one of PostgreSQL's client programs against the database.
    fn run(&self, program: &str, configure: impl FnOnce(&mut Command)) -> anyhow::Result<()> {
        // The private server's socket is reached through a directory handle, which has to stay open meanwhile.
        let (mut command, _directory) = match &self.private {
            Some(server) => server.client(program).map(|(command, directory)| (command, Some(directory)))?,
            None => {
                (external_client(program, self.location.database_url.as_deref().unwrap_or_default())?, None)
            }
        };
        configure(command.arg("--no-password"));
        let output = command.output().with_context(|| format!("cannot run {program}"))?;
        ensure!(
            output.status.success(),
            "{program} failed:\n{}",
            String::from_utf8_lossy(&output.stderr).trim()
        );
        Ok(())
    }
}

/// Whether `location` names an external database, or has a private one that was set up before.
pub fn has_database(location: &Location) -> bool {
    location.database_url.is_some() || location.data_dir.join("postgres").exists()
}

/// Checks that the master key at `location` exists and is usable, without creating one.
pub fn check_master_key(location: &Location) -> anyhow::Result<()> {
    Vault::read(&location.master_key_file).map(drop)
}

/// Prepares a client program for the database at `url`. The password moves from the URL into the environment,
/// because other users can read a process's arguments.
fn external_client(program: &str, url: &str) -> anyhow::Result<Command> {
    let mut command = client_program(program)?;
    let mut url = url::Url::parse(url)?;
    let query = url.query().unwrap_or_default().to_owned();
    let (passwords, parameters): (Vec<&str>, Vec<&str>) =
        query.split_terminator('&').partition(|part| part.starts_with("password="));
    let password_in_query = passwords.last().and_then(|part| part.strip_prefix("password="));
    if let Some(password) = password_in_query.or(url.password()) {
        command.env("PGPASSWORD", &*percent_decode_str(password).decode_utf8_lossy());
    }
    let _ = url.set_password(None);
    url.set_query(Some(&*parameters.join("&")).filter(|query| !query.is_empty()));
    command.args(["--dbname", url.as_str()]);
    Ok(command)
}
