//! `coapost device import`: runs the steps of `admin::devices::import`, and writes the identity files between them.
//!
//! All files are on disk before the devices are committed. An error or a signal removes them again.

use std::{
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
};

use anyhow::{anyhow, ensure};
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use tokio::signal::unix::{SignalKind, signal};

use crate::{
    admin::{
        Committed,
        credentials::VALID_DAYS,
        devices::import::{self, CredentialKind, DeviceList, ImportIssuer},
    },
    cli::{arguments::number_in, context::Context, files::upload, terminal},
    pki::{IdentityDir, WrittenFiles},
    store::control::credentials::NewCredential,
};

#[derive(Args)]
pub struct Import {
    tenant: String,
    file: PathBuf,
    /// Write each device's identity to DIR/NAME. Without it only the names are enrolled
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Make pre-shared keys instead of certificates
    #[arg(long, requires = "out")]
    psk: bool,
    /// How many days the certificates are valid [default: 3650]
    #[arg(long, value_name = "N", requires = "out", conflicts_with = "psk", value_parser = number_in(VALID_DAYS))]
    days: Option<u32>,
}

impl Import {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let list = DeviceList::parse(upload(&self.file, import::MAX_FILE_BYTES))?;
        let operator = context.operator().await?;
        let import = import::check(&operator, &self.tenant, list).await?;
        if !import.ignored_columns().is_empty() {
            terminal::remark(&format!("these columns are not read: {}", import.ignored_columns().join(", ")));
        }
        let interruption = Interruption::listen()?;
        let issuer = import.issuer(&operator).await?;
        let can_sign = issuer.can_sign();

        // The progress bar counts one step for enrolling each device, and with `--out` another for writing its
        // identity.
        let steps = import.names().len() * if self.out.is_some() { 2 } else { 1 };
        let style = ProgressStyle::with_template("{msg:9} {wide_bar} {percent}% {eta}")?;
        let progress = ProgressBar::new(steps as u64).with_style(style);

        let mut written = Vec::new();
        if let Some(out) = self.out.clone() {
            progress.set_message("keys");
            let kind =
                if self.psk { CredentialKind::Psk } else { CredentialKind::KeyPair { days: self.days } };
            let writer = IdentityWriter {
                issuer,
                kind,
                out,
                progress: progress.clone(),
                interruption: interruption.clone(),
            };
            let names: Vec<String> = import.names().map(String::from).collect();
            written = tokio::task::spawn_blocking(move || writer.write_all(&names)).await??;
        }
        let (credentials, files): (Vec<_>, Vec<_>) =
            written.into_iter().map(|identity| (identity.credential, identity.files)).unzip();

        progress.set_message("enrolling");
        let directory = self.out.map(|out| out.display().to_string());
        let on_progress = |enrolled: usize| {
            progress.inc(enrolled as u64);
            interruption.check()
        };
        let Committed { result, detail } =
            import.commit(&operator, credentials, directory, on_progress).await?;
        for device_files in files {
            device_files.keep();
        }
        progress.finish_and_clear();

        let note = match &result.directory {
            Some(directory) => format!("; identities in {directory}"),
            None if can_sign => "; they have no credentials yet, which `coapost device rotate` makes".into(),
            None => String::new(),
        };
        context.terminal.show(&result, &format!("imported {detail}{note}"))
    }
}

/// Issues credentials, and writes each device's identity to `out/NAME`.
struct IdentityWriter {
    issuer: ImportIssuer,
    kind: CredentialKind,
    out: PathBuf,
    progress: ProgressBar,
    interruption: Interruption,
}

/// One device's credential, whose files are written but removed again unless they are kept.
struct WrittenIdentity {
    credential: Option<NewCredential>,
    files: WrittenFiles,
}

impl IdentityWriter {
    /// Works on all cores, blocks until everything is on disk, and returns the identities in the order of `names`.
    fn write_all(&self, names: &[String]) -> anyhow::Result<Vec<WrittenIdentity>> {
        let names_per_thread = names.len().div_ceil(thread::available_parallelism().map_or(1, usize::from));
        let write_part =
            |part: &[String]| part.iter().map(|name| self.write(name)).collect::<anyhow::Result<Vec<_>>>();
        thread::scope(|scope| {
            let workers: Vec<_> =
                names.chunks(names_per_thread).map(|part| scope.spawn(|| write_part(part))).collect();
            let mut written = Vec::new();
            for worker in workers {
                written.extend(worker.join().map_err(|_| anyhow!("a worker has failed"))??);
            }
            // One sync of everything is far quicker than one for each file.
            nix::unistd::sync();
            Ok(written)
        })
    }

    fn write(&self, name: &str) -> anyhow::Result<WrittenIdentity> {
        self.interruption.check()?;
        let issued = self.issuer.issue(name, self.kind)?;
        self.progress.inc(1);
        let files = IdentityDir(self.out.join(name)).write(&issued.identity.files)?;
        Ok(WrittenIdentity { credential: issued.credential, files })
    }
}

/// Turns SIGINT and SIGTERM into an error. If they ended the process, the identity files would be left behind.
#[derive(Clone, Default)]
struct Interruption(Arc<AtomicBool>);

impl Interruption {
    fn listen() -> std::io::Result<Self> {
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        let interruption = Self::default();
        let was_signalled = interruption.0.clone();
        tokio::spawn(async move {
            tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
            was_signalled.store(true, Relaxed);
        });
        Ok(interruption)
    }

    /// Fails once a signal has arrived.
    fn check(&self) -> anyhow::Result<()> {
        ensure!(!self.0.load(Relaxed), "interrupted; nothing was imported");
        Ok(())
    }
}
