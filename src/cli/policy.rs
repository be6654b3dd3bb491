//! `coapost policy`.

use std::path::{Path, PathBuf};

use clap::Subcommand;
use serde_json::json;

use super::Context;
use crate::{
    policy::{MAX_FILE_BYTES, PolicyFile},
    text,
    verdict::no,
};

/// How many failed tests are shown.
const FAILURES_SHOWN: usize = 20;

#[derive(Subcommand)]
pub enum Command {
    /// Replace a tenant's rules with those of a file, if its tests pass
    Apply { tenant: String, file: PathBuf },
    /// Check a policy file and run its tests. It needs no database
    Check { file: PathBuf },
}

impl Command {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        match self {
            Self::Apply { tenant, file } => apply(context, &tenant, &file).await,
            Self::Check { file } => {
                let (_, parsed) = read(&file)?;
                let (rules, tests) = (parsed.policy.rules().len(), parsed.test_count());
                context.terminal.show(
                    &json!({ "rules": rules, "tests": tests }),
                    &format!("ok: {rules} rules, {tests} tests passed"),
                )
            }
        }
    }
}

async fn apply(context: &Context, tenant: &str, file: &Path) -> anyhow::Result<()> {
    let (source, parsed) = read(file)?;
    let mut admin = context.store().await?.admin().await?;
    let tenant = admin.tenant(tenant).await?;
    let version = admin.apply_policy(&tenant, &source, &format!("apply {}", file.display())).await?;
    let (rules, tests) = (parsed.policy.rules().len(), parsed.test_count());
    let what = format!("version {version} with {rules} rules");
    admin.commit(&tenant.name, "policy apply", &what).await?;
    let value = json!({ "tenant": tenant.name, "version": version, "rules": rules, "tests": tests });
    context
        .terminal
        .show(&value, &format!("tenant {} now has policy {what}; {tests} tests passed", tenant.name))
}

fn read(file: &Path) -> anyhow::Result<(String, PolicyFile)> {
    let source = text::read_file(file, MAX_FILE_BYTES)?;
    checked(&file.display().to_string(), &source).map(|parsed| (source, parsed))
}

/// A policy that compiles and passes its own tests.
fn checked(name: &str, source: &str) -> anyhow::Result<PolicyFile> {
    let parsed = PolicyFile::parse(source).map_err(|error| no(error.render(name, source)))?;
    let failures = parsed.failed_tests();
    if failures.is_empty() {
        return Ok(parsed);
    }
    let shown: String =
        failures.iter().take(FAILURES_SHOWN).map(|failure| failure.render(name, source) + "\n").collect();
    Err(no(format!("{shown}{} of {} tests failed", failures.len(), parsed.test_count())))
}
