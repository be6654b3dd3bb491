//! `coapost backup` and `coapost restore`: the front end of `admin::backup`.

use std::{
    fs::File,
    os::fd::AsFd,
    path::{Path, PathBuf},
};

use anyhow::{Context as _, ensure};
use clap::Subcommand;
use serde_json::json;

use super::context::Context;
use crate::{
    admin::backup::{self, BackupSource},
    library::local::operator_name,
    util::{atomic_file::AtomicFile, text::counted},
};

#[derive(Subcommand)]
pub enum Command {
    /// Write a snapshot of the database, also while a broker runs. Keep a copy of the master key as well
    Backup { file: PathBuf },
    /// Fill an empty database from a backup. It needs the master key that the backup was made under
    Restore { file: PathBuf },
}

impl Command {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        match self {
            Self::Backup { file } => back_up(context, &file).await,
            Self::Restore { file } => restore(context, &file).await,
        }
    }
}

/// Writes the backup to a temporary file and renames that to `path` once it is complete, so that a failure leaves an
/// earlier backup at `path` intact.
async fn back_up(context: &Context, path: &Path) -> anyhow::Result<()> {
    let location = context.location()?;
    let label = path.display().to_string();
    ensure!(may_overwrite(path), "{label} exists and is no backup; it is not overwritten");
    let source = BackupSource::find(&location)?;

    let cannot_write = || format!("cannot write {label}");
    let output = AtomicFile::create(path).with_context(cannot_write)?;
    source.write_to(output.file.as_fd()).await?;
    output.finish().with_context(cannot_write)?;

    let key = location.master_key_file.display().to_string();
    let text = format!("wrote {label}; restoring it also needs the master key {key}, which it does not hold");
    context.terminal.show(&json!({ "file": label, "master_key_file": key }), &text)
}

/// A backup replaces only an empty file or an earlier backup, so that a mistyped path destroys nothing.
fn may_overwrite(path: &Path) -> bool {
    if !path.exists() {
        return true;
    }
    let Ok(mut file) = File::open(path) else { return false };
    let is_empty = file.metadata().is_ok_and(|metadata| metadata.is_file() && metadata.len() == 0);
    is_empty || backup::is_backup(&mut file)
}

async fn restore(context: &Context, path: &Path) -> anyhow::Result<()> {
    let location = context.location()?;
    let label = path.display().to_string();
    let file = File::open(path).with_context(|| format!("cannot read {label}"))?;
    let restored = backup::restore(&location, operator_name(), &label, file).await?;
    context.terminal.show(&restored, &format!("restored {}", counted(restored.tenants, "tenant")))
}
