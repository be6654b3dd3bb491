//! `coapost backup` and `coapost restore`.

use std::path::PathBuf;

use clap::Subcommand;
use serde_json::json;

use super::{Context, terminal::counted};
use crate::store::postgres::database::Store;

#[derive(Subcommand)]
pub enum Command {
    /// Write a snapshot of the database, also while a broker runs. Keep a copy of the master key as well
    Backup { file: PathBuf },
    /// Fill an empty database from a backup. It needs the master key that the backup was made under
    Restore { file: PathBuf },
}

impl Command {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let location = context.location()?;
        let key = location.master_key_file.display().to_string();
        match self {
            Self::Backup { file } => {
                Store::back_up(&location, &file).await?;
                let file = file.display().to_string();
                let text = format!(
                    "wrote {file}; restoring it also needs the master key {key}, which it does not hold"
                );
                context.terminal.show(&json!({ "file": file, "master_key_file": key }), &text)
            }
            Self::Restore { file } => {
                let store = context.store.get_or_try_init(|| Store::restore(&location, &file)).await?;
                store.admin().await?.commit("", "restore", &file.display().to_string()).await?;
                let tenants = store.tenants(None).await?;
                context.terminal.show(
                    &json!({ "tenants": tenants.len() }),
                    &format!("restored {}", counted(tenants.len(), "tenant")),
                )
            }
        }
    }
}
