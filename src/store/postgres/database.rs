//! Opens the database, brings its schema up to date and checks the master key.

use std::{
    fs::DirBuilder,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, anyhow, bail, ensure};
use sqlx::{
    ConnectOptions, Connection, PgConnection, PgPool,
    migrate::{MigrateError, Migrator},
    postgres::{PgConnectOptions, PgPoolOptions},
};

use super::{private::PrivateServer, vault::Vault};
use crate::{pki::KeyPair, store::read::logs, util::time::Timestamp};

pub static MIGRATOR: Migrator = sqlx::migrate!();
/// The first half of every advisory lock's key. The second says which lock it is.
pub const LOCK_CLASS: i32 = 0x636f_6170;
const SETUP_LOCK: i32 = 1;
/// A broker that runs alone holds it alone, and the nodes of a cluster share it.
pub const BROKER_LOCK: i32 = 2;
/// Each node holds the lock of this number plus its own.
pub const NODE_LOCKS: i32 = 256;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const POOL_SIZE: u32 = 8;

/// Where the data is.
pub struct Location {
    pub data_dir: PathBuf,
    /// `None` for the private server.
    pub database_url: Option<String>,
    pub master_key_file: PathBuf,
    /// The configuration file, if that is where the URL is from.
    pub named_in: Option<PathBuf>,
}

/// An open database with the right schema and the right master key. Cheap to clone.
#[derive(Clone)]
pub struct Store {
    pub(in crate::store) pool: PgPool,
    /// For streams and cursors.
    pub(in crate::store) indexed: PgPool,
    pub(in crate::store) vault: Arc<Vault>,
    pub(in crate::store) authority: KeyPair,
    private: Option<Arc<PrivateServer>>,
}

impl Store {
    /// Starts the private server if it is needed, and brings the schema up to date.
    pub async fn open(location: &Location) -> anyhow::Result<Self> {
        let (options, private) = reach(location).await?;
        let prepared = prepare(&options, &location.master_key_file).await;
        if let (Err(_), Some(server)) = (&prepared, &private) {
            server.leave().await;
        }
        let (vault, authority) = prepared?;
        let pool = PgPoolOptions::new().max_connections(POOL_SIZE).acquire_timeout(CONNECT_TIMEOUT);
        let indexed = pool.clone().max_connections(logs::AT_ONCE);
        let indexed = indexed
            .after_connect(|connection, _| Box::pin(tune(connection)))
            .connect_lazy_with(options.clone());
        let pool =
            pool.after_connect(|connection, _| Box::pin(make_durable(connection))).connect_lazy_with(options);
        Ok(Self { pool, indexed, vault: Arc::new(vault), authority, private })
    }

    /// The CA that signs the broker's certificate.
    pub fn authority(&self) -> &KeyPair {
        &self.authority
    }

    /// Starts the private server again whenever it has died. It never returns.
    pub async fn supervise(self) {
        match &self.private {
            Some(server) => server.supervise().await,
            None => std::future::pending().await,
        }
    }

    /// Stops the private server, unless another process is using it.
    pub async fn close(&self) {
        let _ = tokio::time::timeout(Duration::from_secs(1), async {
            tokio::join!(self.pool.close(), self.indexed.close())
        })
        .await;
        if let Some(server) = &self.private {
            server.leave().await;
        }
    }

    /// A connection of its own, for a task that must not wait for the pool.
    pub(in crate::store) async fn connect(&self, name: &str) -> sqlx::Result<PgConnection> {
        let mut connection = (*self.pool.connect_options()).clone().application_name(name).connect().await?;
        tune(&mut connection).await.map(|()| connection)
    }
}

/// For statements that are prepared once, often while the tables are still empty, and must stay on the indexes.
pub async fn tune(connection: &mut PgConnection) -> sqlx::Result<()> {
    make_durable(connection).await?;
    let settings = "SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off; \
        SET plan_cache_mode = force_generic_plan; SET default_transaction_isolation = 'read committed'";
    sqlx::Executor::execute(connection, settings).await.map(drop)
}

/// The way to the database. Whoever gets a private server has to leave it again.
pub async fn reach(location: &Location) -> anyhow::Result<(PgConnectOptions, Option<Arc<PrivateServer>>)> {
    let directory = &location.data_dir;
    let created = DirBuilder::new().recursive(true).mode(0o700).create(directory);
    created.with_context(|| format!("cannot create the data directory {}", directory.display()))?;
    // A command that is run without the service's configuration must not set up a second, private database.
    let (marker, has_private) = (directory.join("outside-database"), directory.join("postgres").exists());
    match (&location.database_url, &location.named_in, std::fs::read_to_string(&marker)) {
        (Some(_), Some(file), Err(_)) if !has_private => {
            drop(std::fs::write(&marker, file.display().to_string()))
        }
        (None, _, Ok(file)) if !has_private => {
            bail!(
                "this data directory's database is the one in {file}; add --config for that, or delete {}",
                marker.display()
            )
        }
        _ => {}
    }
    let (options, private) = match &location.database_url {
        Some(url) => (parse_url(url)?, None),
        None => {
            PrivateServer::join(directory).await.map(|server| (server.options(), Some(Arc::new(server))))?
        }
    };
    Ok((options.application_name("coapost").disable_statement_logging(), private))
}

fn parse_url(url: &str) -> anyhow::Result<PgConnectOptions> {
    // The URL may hold a password, so it is not repeated.
    let form = "the database URL is not of the form postgres://USER:PASSWORD@HOST:PORT/DATABASE";
    ensure!(url.starts_with("postgres://") || url.starts_with("postgresql://"), form);
    url.parse().context(form)
}

/// An acknowledgement promises a commit on disk, whatever the server's default is.
async fn make_durable(connection: &mut PgConnection) -> sqlx::Result<()> {
    let query = "SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";
    sqlx::query(query).execute(connection).await.map(drop)
}

pub async fn connect_first(options: &PgConnectOptions) -> anyhow::Result<PgConnection> {
    let place = options.get_socket().map_or_else(
        || format!("{}:{}", options.get_host(), options.get_port()),
        |socket| socket.display().to_string(),
    );
    let connection = tokio::time::timeout(CONNECT_TIMEOUT, options.connect()).await;
    let connection = connection.map_err(|_| anyhow!("no answer")).and_then(|connection| Ok(connection?));
    let mut connection = connection.with_context(|| format!("cannot connect to the database at {place}"))?;
    make_durable(&mut connection).await?;
    let encoding: String = sqlx::query_scalar("SHOW server_encoding").fetch_one(&mut connection).await?;
    ensure!(
        matches!(&*encoding, "UTF8" | "SQL_ASCII"),
        "the database's encoding is {encoding}; create it with UTF8"
    );
    Ok(connection)
}

async fn prepare(options: &PgConnectOptions, key_file: &Path) -> anyhow::Result<(Vault, KeyPair)> {
    let mut connection = connect_first(options).await?;
    match MIGRATOR.run(&mut connection).await {
        Err(MigrateError::VersionMissing(version)) => {
            bail!("the database's schema (version {version}) is newer than this binary; upgrade coapost")
        }
        other => other.context("cannot bring the database's schema up to date")?,
    }
    let opened = open_authority(&mut connection, key_file).await?;
    connection.close().await?;
    Ok(opened)
}

/// Opens the broker's CA with the master key. A new database gets both.
async fn open_authority(connection: &mut PgConnection, key_file: &Path) -> anyhow::Result<(Vault, KeyPair)> {
    const PURPOSE: &str = "broker CA";
    let mut transaction = connection.begin().await?;
    sqlx::query("SELECT pg_advisory_xact_lock($1, $2)")
        .bind(LOCK_CLASS)
        .bind(SETUP_LOCK)
        .execute(&mut *transaction)
        .await?;
    let stored: Option<(Vec<u8>, Vec<u8>)> =
        sqlx::query_as("SELECT certificate, sealed_key FROM broker_authority")
            .fetch_optional(&mut *transaction)
            .await?;
    let file = key_file.display();
    if let Some((certificate, sealed)) = stored {
        ensure!(
            !matches!(key_file.try_exists(), Ok(false)),
            "the master key {file} is missing, and this database was set up with one; name it with --master-key-file"
        );
        let vault = Vault::read(key_file)?;
        let authority = vault.open_key_pair(PURPOSE, &certificate, &sealed);
        let authority = authority.map_err(|_| {
            anyhow!("wrong master key: {file} is not the one that this database was set up with")
        })?;
        return Ok((vault, authority));
    }
    let vault = Vault::read_or_create(key_file)?;
    let authority = KeyPair::authority("coapost broker CA", Timestamp::now())?;
    sqlx::query("INSERT INTO broker_authority (certificate, sealed_key) VALUES ($1, $2)")
        .bind(authority.certificate.to_der()?)
        .bind(vault.seal_key(PURPOSE, &authority)?)
        .execute(&mut *transaction)
        .await?;
    transaction.commit().await?;
    Ok((vault, authority))
}
