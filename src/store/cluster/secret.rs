//! The secret with which the nodes of a cluster protect their messages to each other.

use crate::{
    model::identity::Secret,
    store::postgres::{
        Store,
        statement::{Scalar, Statement, statements},
    },
    util::random,
};

statements! {
    /// The table `cluster` holds at most one row, so all nodes use the salt that the first one has inserted.
    const INSERT_SALT: Statement = "INSERT INTO cluster (salt) VALUES ($1) ON CONFLICT DO NOTHING";

    const SELECT_SALT: Scalar<Vec<u8>> = "SELECT salt FROM cluster";
}

/// Derives a secret that the nodes on this database share and nobody else has. No backup holds the salt, so a
/// restored copy with the same master key gets another secret.
pub async fn cluster_secret(store: &Store) -> anyhow::Result<Secret> {
    INSERT_SALT.query().bind(random::bytes::<16>()).execute(&store.pool).await?;
    let salt = SELECT_SALT.query().fetch_one(&store.pool).await?;
    store.vault.derive(&[b"cluster", &salt])
}
