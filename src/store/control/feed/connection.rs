//! A connection of the change feed, which is opened again after a failure.

use std::time::Duration;

use sqlx::PgConnection;

use crate::store::postgres::{
    Store,
    failure::{Failure, with_timeout},
    statement::{Statement, statements},
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

statements! {
    /// Limits the wait for locks, because a statement that waits for one tenant's lock holds up the other tenants that
    /// share the connection.
    const GIVE_UP_ON_LOCKS: Statement = "SET lock_timeout = '20ms'";
}

/// A connection that is opened when it is needed. The owner runs its statements on the result of [`Self::get`], and
/// starts over for as long as [`Self::should_retry`] returns true.
pub struct FeedConnection {
    store: Store,
    /// The connection's `application_name`.
    name: &'static str,
    gives_up_on_locks: bool,
    open: Option<PgConnection>,
    /// Whether the last [`Self::get`] has found the connection open.
    was_open: bool,
}

impl FeedConnection {
    pub fn for_reading(store: &Store, name: &'static str) -> Self {
        Self { store: store.clone(), name, gives_up_on_locks: false, open: None, was_open: false }
    }

    pub fn for_writing(store: &Store, name: &'static str) -> Self {
        Self { gives_up_on_locks: true, ..Self::for_reading(store, name) }
    }

    pub async fn get(&mut self) -> sqlx::Result<&mut PgConnection> {
        self.was_open = self.open.is_some();
        let connection = match self.open.take() {
            Some(connection) => connection,
            None => with_timeout(CONNECT_TIMEOUT, self.connect()).await?,
        };
        Ok(self.open.insert(connection))
    }

    async fn connect(&mut self) -> sqlx::Result<PgConnection> {
        let mut connection = self.store.connect(self.name).await?;
        if self.gives_up_on_locks {
            GIVE_UP_ON_LOCKS.query().execute(&mut connection).await?;
        }
        Ok(connection)
    }

    /// Returns whether the owner should try again after `result`. A failure closes the connection, except for a lock
    /// timeout on a connection for writing. One more attempt is worthwhile if the closed connection was not a new one,
    /// because it may have died since its last use.
    pub fn should_retry<T>(&mut self, result: &sqlx::Result<T>) -> bool {
        let Err(error) = result else { return false };
        if self.gives_up_on_locks && Failure::of(error) == Failure::Locked {
            return false;
        }
        self.open = None;
        self.was_open
    }
}
