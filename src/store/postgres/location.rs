//! Finds the database: an external one by its URL, or the private server in the data directory.

use std::{
    fs::{self, DirBuilder},
    os::unix::fs::DirBuilderExt,
    path::PathBuf,
    sync::Arc,
};

use anyhow::{Context, bail, ensure};
use sqlx::{ConnectOptions, postgres::PgConnectOptions};

use super::private::PrivateServer;

/// Where the data is, as the flags and the configuration file say.
pub struct Location {
    pub data_dir: PathBuf,
    /// The URL of an external database, or `None` for the private server.
    pub database_url: Option<String>,
    pub master_key_file: PathBuf,
    /// The configuration file, if that is where the URL is from.
    pub url_config_file: Option<PathBuf>,
}

/// How to connect to the database of a [`Location`].
pub struct DatabaseAddress {
    pub options: PgConnectOptions,
    /// The private server, if it is used. The holder has to call [`PrivateServer::leave`] when it is done.
    pub private: Option<Arc<PrivateServer>>,
}

impl Location {
    /// Creates the data directory if it is missing, and starts the private server if it is needed.
    pub(in crate::store) async fn resolve(&self) -> anyhow::Result<DatabaseAddress> {
        let created = DirBuilder::new().recursive(true).mode(0o700).create(&self.data_dir);
        created.with_context(|| format!("cannot create the data directory {}", self.data_dir.display()))?;
        self.guard_against_second_database()?;
        let (options, private) = match &self.database_url {
            Some(url) => (parse_url(url)?, None),
            None => {
                let server = PrivateServer::join(&self.data_dir).await?;
                (server.options(), Some(Arc::new(server)))
            }
        };
        Ok(DatabaseAddress {
            options: options.application_name("coapost").disable_statement_logging(),
            private,
        })
    }

    /// Fails if the data directory belongs to an external database but no URL is given. A command that is run without
    /// the service's configuration must not set up a second, private database. So a marker file in the data directory
    /// records which configuration file names the external one.
    fn guard_against_second_database(&self) -> anyhow::Result<()> {
        if self.data_dir.join("postgres").exists() {
            return Ok(());
        }
        let marker = self.data_dir.join("outside-database");
        match (&self.database_url, &self.url_config_file, fs::read_to_string(&marker)) {
            // The marker is only a safeguard, so a read-only data directory is no error.
            (Some(_), Some(file), Err(_)) => drop(fs::write(&marker, file.display().to_string())),
            (None, _, Ok(file)) => bail!(
                "this data directory's database is the one in {file}; add --config for that, or delete {}",
                marker.display()
            ),
            _ => {}
        }
        Ok(())
    }
}

fn parse_url(url: &str) -> anyhow::Result<PgConnectOptions> {
    // The URL may hold a password, so the message does not repeat it.
    let message = "the database URL is not of the form postgres://USER:PASSWORD@HOST:PORT/DATABASE";
    ensure!(url.starts_with("postgres://") || url.starts_with("postgresql://"), message);
    url.parse().context(message)
}
