//! `coapost device import`.

use std::{
    collections::HashSet,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
};

use anyhow::{anyhow, ensure};
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};

use super::spreadsheet::{self, Row};
use crate::{
    admin::enrol::{Issuer, pre_shared_key},
    cli::{
        Context,
        terminal::{self, counted},
    },
    pki::{IdentityDir, WrittenFiles},
    policy::Subject,
    store::control::{credentials::NewCredential, verdict::no},
    util::text,
};

/// About two million devices.
const MAX_FILE_BYTES: usize = 64 << 20;
const FAULTS_SHOWN: usize = 20;
/// How many devices go into one statement.
const BATCH: usize = 10_000;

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
    #[arg(long, value_name = "N", requires = "out", conflicts_with = "psk", value_parser = clap::value_parser!(u32).range(1..=36_500))]
    days: Option<u32>,
}

type Prepared = (Option<NewCredential>, WrittenFiles);

impl Import {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let sheet = spreadsheet::parse(&text::read_file(&self.file, MAX_FILE_BYTES)?)
            .map_err(|faults| self.refuse(&faults))?;
        let (rows, store) = (Arc::new(sheet.rows), context.store().await?);
        let tenant = store.tenant(&self.tenant).await?;
        let names: Vec<&str> = rows.iter().map(|row| &*row.name).collect();
        let taken: HashSet<String> = store.taken_names(&tenant, &names).await?.into_iter().collect();
        if !taken.is_empty() {
            let rows = rows.iter().filter(|row| taken.contains(&row.name));
            return Err(self.refuse(
                &rows
                    .map(|row| (row.line, format!("device {:?} already exists", row.name)))
                    .collect::<Vec<_>>(),
            ));
        }
        if !sheet.ignored.is_empty() {
            terminal::remark(&format!("these columns are not read: {}", sheet.ignored.join(", ")));
        }
        let stop = Stop::on_signal()?;
        // Keys are made outside the transaction, so that a revocation does not have to wait for them.
        let issuer = Issuer::new(&mut store.admin().await?, &tenant).await?;
        let (has_own_ca, steps) =
            (issuer.authority.is_some(), rows.len() * (1 + usize::from(self.out.is_some())));
        let progress = ProgressBar::new(steps as u64)
            .with_style(ProgressStyle::with_template("{msg:9} {wide_bar} {percent}% {eta}")?);
        let (credentials, files): (Vec<_>, Vec<_>) =
            self.prepare(issuer, rows.clone(), &progress, stop.clone()).await?.into_iter().unzip();

        progress.set_message("enrolling");
        let (mut admin, mut credentials) = (store.admin().await?, credentials.into_iter());
        for batch in rows.chunks(BATCH) {
            let subjects: Vec<_> =
                batch.iter().map(|row| Subject { name: &row.name, roles: &row.roles }).collect();
            let devices = admin.add_devices(&tenant, &subjects).await?.into_iter().zip(&mut credentials);
            admin
                .add_credentials(
                    &tenant,
                    &devices.filter_map(|(device, made)| Some((device, made?))).collect::<Vec<_>>(),
                )
                .await?;
            progress.inc(batch.len() as u64);
            stop.check()?;
        }
        let what = format!("{} from {}", counted(rows.len(), "device"), self.file.display());
        admin.commit(&tenant.name, "device import", &what).await?;
        files.into_iter().for_each(WrittenFiles::keep);
        progress.finish_and_clear();
        let rest = match &self.out {
            Some(directory) => format!("; identities in {}", directory.display()),
            None if has_own_ca => {
                "; they have no credentials yet, which `coapost device rotate` makes".into()
            }
            None => String::new(),
        };
        let value = json!({ "tenant": tenant.name, "imported": rows.len(), "directory": self.out.map(|out| out.display().to_string()) });
        context.terminal.show(&value, &format!("imported {what}{rest}"))
    }

    fn refuse(&self, faults: &[(u64, String)]) -> anyhow::Error {
        let shown = faults
            .iter()
            .take(FAULTS_SHOWN)
            .map(|(line, fault)| format!("{}: line {line}: {fault}\n", self.file.display()));
        no(format!("{}{}; nothing was imported", shown.collect::<String>(), counted(faults.len(), "fault")))
    }

    /// Makes and writes every identity, on all cores. A failure or Ctrl-C takes the files away again.
    async fn prepare(
        &self,
        issuer: Issuer,
        rows: Arc<Vec<Row>>,
        progress: &ProgressBar,
        stop: Stop,
    ) -> anyhow::Result<Vec<Prepared>> {
        let Some(out) = self.out.clone() else { return Ok(vec![]) };
        progress.set_message("keys");
        let (psk, days, progress) = (self.psk, self.days, progress.clone());
        let prepare_one = move |row: &Row, out: &Path| -> anyhow::Result<Prepared> {
            stop.check()?;
            let made = if psk { pre_shared_key() } else { issuer.key_pair(&row.name, days)? };
            progress.inc(1);
            Ok((made.credential, IdentityDir(out.join(&row.name)).write(&made.files)?))
        };
        let work = move || {
            let share = rows.len().div_ceil(thread::available_parallelism().map_or(1, usize::from));
            let prepare_all =
                |part: &[Row]| part.iter().map(|row| prepare_one(row, &out)).collect::<Result<Vec<_>, _>>();
            thread::scope(|scope| {
                let workers: Vec<_> =
                    rows.chunks(share).map(|part| scope.spawn(|| prepare_all(part))).collect();
                let parts = workers
                    .into_iter()
                    .map(|worker| worker.join().unwrap_or_else(|_| Err(anyhow!("a worker has failed"))));
                // One call puts all files on disk, before their credentials are committed.
                parts
                    .collect::<Result<Vec<_>, _>>()
                    .inspect(|_| nix::unistd::sync())
                    .map(|parts| parts.into_iter().flatten().collect())
            })
        };
        tokio::task::spawn_blocking(work).await?
    }
}

/// Turns SIGINT and SIGTERM into an error, so that the files are taken away again.
#[derive(Clone, Default)]
struct Stop(Arc<AtomicBool>);

impl Stop {
    fn on_signal() -> std::io::Result<Self> {
        let (mut interrupt, mut terminate, stop) =
            (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?, Self::default());
        let asked = stop.0.clone();
        tokio::spawn(async move {
            tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
            asked.store(true, Relaxed);
        });
        Ok(stop)
    }

    fn check(&self) -> anyhow::Result<()> {
        ensure!(!self.0.load(Relaxed), "interrupted; nothing was imported");
        Ok(())
    }
}
