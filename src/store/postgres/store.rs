//! The open database: its connection pool and its master key.

use std::{sync::Arc, time::Duration};

use sqlx::{ConnectOptions, PgConnection, PgPool, postgres::PgPoolOptions};

use super::{
    connection::{CONNECT_TIMEOUT, make_durable, tune},
    location::{DatabaseAddress, Location},
    private::PrivateServer,
    setup::{Keys, set_up},
    vault::Vault,
};
use crate::pki::KeyPair;

/// The most connections of the pool. When all are in use, a caller waits for up to [`CONNECT_TIMEOUT`].
const POOL_SIZE: u32 = 8;
/// How long [`Store::close`] waits for connections that are still in use.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

/// An open database with the right schema and the right master key. It is cheap to clone.
///
/// A broker or a command calls [`Self::open`] once, hands clones to the parts that need the database, and calls
/// [`Self::close`] at the end.
#[derive(Clone)]
pub struct Store {
    /// The pool for operators' commands and for a broker's occasional work. No device's request uses it.
    pub(in crate::store) pool: PgPool,
    /// The master key, under which secrets are stored.
    pub(in crate::store) vault: Arc<Vault>,
    /// The CA that signs the broker's own certificate.
    pub(in crate::store) authority: KeyPair,
    /// The PostgreSQL that coapost runs in its data directory, unless a database URL is given.
    private: Option<Arc<PrivateServer>>,
}

impl Store {
    /// Starts the private server if it is needed, brings the schema up to date and checks the master key.
    pub async fn open(location: &Location) -> anyhow::Result<Self> {
        let DatabaseAddress { options, private } = location.resolve().await?;
        let keys = set_up(&options, &location.master_key_file).await;
        if let (Err(_), Some(server)) = (&keys, &private) {
            server.leave().await;
        }
        let Keys { vault, authority } = keys?;

        let pool = PgPoolOptions::new()
            .max_connections(POOL_SIZE)
            .acquire_timeout(CONNECT_TIMEOUT)
            .after_connect(|connection, _| Box::pin(make_durable(connection)))
            .connect_lazy_with(options);
        Ok(Self { pool, vault: Arc::new(vault), authority, private })
    }

    /// The CA that signs the broker's certificate.
    pub fn authority(&self) -> &KeyPair {
        &self.authority
    }

    /// Starts the private server again whenever it has died. This function never returns.
    pub async fn supervise(self) {
        match &self.private {
            Some(server) => server.supervise().await,
            None => std::future::pending().await,
        }
    }

    /// Closes the pool, and stops the private server unless another process is using it.
    pub async fn close(&self) {
        let _ = tokio::time::timeout(CLOSE_TIMEOUT, self.pool.close()).await;
        if let Some(server) = &self.private {
            server.leave().await;
        }
    }

    /// Opens a connection outside the pool, for a task that must not wait for a pooled one. It has the settings of
    /// [`tune`], and `name` is its `application_name`.
    pub(in crate::store) async fn connect(&self, name: &str) -> sqlx::Result<PgConnection> {
        let options = (*self.pool.connect_options()).clone().application_name(name);
        let mut connection = options.connect().await?;
        tune(&mut connection).await?;
        Ok(connection)
    }
}
