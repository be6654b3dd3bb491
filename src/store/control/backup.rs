//! Backups, made and restored by PostgreSQL's own programs.

use std::{
    fs::File,
    io::{Read, Seek},
    path::Path,
    process::Command,
};

use anyhow::{Context, ensure};
use percent_encoding::percent_decode_str;
use sqlx::Connection;

use super::verdict::no;
use crate::{
    store::postgres::{
        database::{Location, Store, connect_first, reach},
        private::{PrivateServer, client_program},
        vault::Vault,
    },
    util::atomic_file::AtomicFile,
};

/// How a dump in PostgreSQL's custom format begins.
const MAGIC: &[u8] = b"PGDMP";

impl Store {
    /// Writes one consistent snapshot. It replaces an earlier backup, and no other kind of file.
    /// It sets nothing up, so a database that was lost cannot put an empty backup in place of the last real one.
    pub async fn back_up(location: &Location, path: &Path) -> anyhow::Result<()> {
        let is_replaceable = |mut file: File| {
            file.metadata().is_ok_and(|facts| facts.is_file() && facts.len() == 0) || is_dump(&mut file)
        };
        ensure!(
            !path.exists() || File::open(path).is_ok_and(is_replaceable),
            "{} exists and is no backup; it is not overwritten",
            path.display()
        );
        let nothing = format!(
            "there is nothing to back up: the database of {} has never held a tenant",
            location.data_dir.display()
        );
        ensure!(location.database_url.is_some() || location.data_dir.join("postgres").exists(), "{nothing}");
        let cannot = || format!("cannot write {}", path.display());
        let file = AtomicFile::create(path).with_context(cannot)?;
        let (options, private) = reach(location).await?;
        let dumped = async {
            let mut connection = connect_first(&options).await?;
            let changes =
                sqlx::query_scalar::<_, i64>("SELECT version FROM control").fetch_one(&mut connection).await;
            ensure!(changes.is_ok_and(|version| version > 0), "{nothing}");
            connection.close().await?;
            run("pg_dump", location, private.as_deref(), |command| {
                // Restoring saved sessions a second time would let their old records be replayed.
                command.args([
                    "--format=custom",
                    "--exclude-table-data=saved_sessions",
                    "--exclude-table-data=brokers",
                    "--exclude-table-data=changes",
                    "--exclude-table-data=cluster",
                ]);
                file.file.try_clone().map(|file| _ = command.stdout(file))
            })
        };
        let dumped = dumped.await;
        if let Some(server) = private {
            server.leave().await;
        }
        dumped.and_then(|()| file.finish().with_context(cannot))
    }

    /// Fills an empty database from a backup, in one transaction, and opens it.
    pub async fn restore(location: &Location, path: &Path) -> anyhow::Result<Self> {
        let mut file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
        ensure!(is_dump(&mut file), "{} is no backup made by `coapost backup`", path.display());
        let needed = "a backup needs the master key that it was made under; copy that there, or name it with --master-key-file";
        Vault::read(&location.master_key_file).context(needed)?;
        let (options, private) = reach(location).await?;
        let restored = async {
            let mut connection = connect_first(&options).await?;
            let query = sqlx::query_scalar(
                "SELECT EXISTS (SELECT FROM pg_tables WHERE schemaname = current_schema())",
            );
            if query.fetch_one(&mut connection).await? {
                return Err(no(
                    "the database is not empty; restore into a new data directory or a new database",
                ));
            }
            connection.close().await?;
            run("pg_restore", location, private.as_deref(), |command| {
                command
                    .args(["--single-transaction", "--no-owner", "--no-privileges", "--no-comments"])
                    .stdin(file);
                Ok(())
            })?;
            Self::open(location)
                .await
                .context("the backup is restored, and need not be restored again once this is put right")
        };
        let restored = restored.await;
        if let Some(server) = private {
            server.leave().await;
        }
        restored
    }
}

fn is_dump(file: &mut File) -> bool {
    let mut start = [0; MAGIC.len()];
    file.read_exact(&mut start).and_then(|()| file.rewind()).is_ok() && start == MAGIC
}

fn run(
    name: &str,
    location: &Location,
    private: Option<&PrivateServer>,
    arguments: impl FnOnce(&mut Command) -> std::io::Result<()>,
) -> anyhow::Result<()> {
    let (mut command, _kept_open) = match private {
        Some(server) => server.client(name).map(|(command, home)| (command, Some(home)))?,
        None => (outside_client(name, location.database_url.as_deref().unwrap_or_default())?, None),
    };
    arguments(command.arg("--no-password"))?;
    let output = command.output().with_context(|| format!("cannot run {name}"))?;
    ensure!(output.status.success(), "{name} failed:\n{}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(())
}

/// The password goes in the environment, where other users cannot read it.
fn outside_client(name: &str, url: &str) -> anyhow::Result<Command> {
    let (mut command, mut url) = (client_program(name)?, url::Url::parse(url)?);
    let query = url.query().unwrap_or_default().to_owned();
    let (passwords, others): (Vec<&str>, Vec<&str>) =
        query.split_terminator('&').partition(|part| part.starts_with("password="));
    if let Some(password) =
        passwords.last().and_then(|part| part.strip_prefix("password=")).or(url.password())
    {
        command.env("PGPASSWORD", &*percent_decode_str(password).decode_utf8_lossy());
    }
    let _ = url.set_password(None);
    url.set_query(Some(&*others.join("&")).filter(|query| !query.is_empty()));
    command.args(["--dbname", url.as_str()]);
    Ok(command)
}
