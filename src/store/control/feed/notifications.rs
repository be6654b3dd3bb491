//! Listens for the notification that each of an operator's changes sends, so that the feed need not wait for its
//! next poll.

use std::{convert::Infallible, time::Duration};

use sqlx::{PgPool, postgres::PgListener};
use tokio::{sync::Notify, time::sleep};

use crate::store::{control::transaction::CHANNEL, postgres::failure::describe};

const RETRY_DELAY: Duration = Duration::from_millis(250);

/// Wakes `changed` at each notification, and whenever some may have been missed. This function never returns.
pub async fn listen(pool: &PgPool, changed: &Notify) {
    loop {
        let Err(error) = forward(pool, changed).await;
        // Polling goes on meanwhile, and logs an error itself if the database is away.
        tracing::debug!("cannot listen for changes: {}", describe(&error));
        sleep(RETRY_DELAY).await;
    }
}

async fn forward(pool: &PgPool, changed: &Notify) -> sqlx::Result<Infallible> {
    let mut listener = PgListener::connect_with(pool).await?;
    listener.listen(CHANNEL).await?;
    loop {
        changed.notify_one();
        // Unlike `recv`, this also returns when the listener has lost its connection.
        listener.try_recv().await?;
    }
}
