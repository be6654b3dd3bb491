//! `coapost policy`: the front end of `admin::policies`.

mod change;
mod explain;

use std::path::{Path, PathBuf};

use clap::Subcommand;

use self::change::{DryRunArg, EditArgs, RuleArgs};
use super::{arguments::parse_topic, context::Context, files::upload, terminal};
use crate::{
    admin::policies::{self, AccessQuery, CheckedPolicy},
    model::path::TopicPath,
    policy::{self, Action, MAX_FILE_BYTES, PolicyError, RuleEffect},
    util::text::counted,
};

#[derive(Subcommand)]
pub enum Command {
    /// Replace a tenant's rules with those of a file, if its tests pass
    Apply {
        tenant: String,
        file: PathBuf,
        /// Apply it even if it was edited from a policy that has been replaced since
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        dry_run: DryRunArg,
    },
    /// Check a policy file and run its tests. It needs no database
    Check { file: PathBuf },
    /// Print a tenant's policy as a file that `apply` takes back
    Show {
        tenant: String,
        /// An earlier version
        #[arg(long, value_name = "N")]
        version: Option<i64>,
    },
    /// List the versions of a tenant's policy
    History { tenant: String },
    /// Apply an earlier version again, as a new version
    Rollback {
        tenant: String,
        /// [default: the one before the current]
        version: Option<i64>,
        /// The same as VERSION
        #[arg(long, value_name = "VERSION", conflicts_with = "version")]
        to: Option<i64>,
        #[command(flatten)]
        dry_run: DryRunArg,
    },
    /// Add a rule that allows
    Allow(RuleArgs),
    /// Add a rule that denies. It beats every allow
    Deny(RuleArgs),
    /// Remove a rule
    Remove {
        tenant: String,
        /// Its name, or its place in the file
        rule: String,
        #[command(flatten)]
        edit: EditArgs,
    },
    /// Say whether a device may do something, and which rule decides. Exits 0 for allow and 1 for deny
    Explain {
        tenant: String,
        device: String,
        #[arg(value_parser = parse_action)]
        action: Action,
        #[arg(value_parser = parse_topic)]
        topic: TopicPath,
    },
    /// List the devices that may do something
    WhoCan {
        tenant: String,
        #[arg(value_parser = parse_action)]
        action: Action,
        #[arg(value_parser = parse_topic)]
        topic: TopicPath,
    },
}

impl Command {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        match self {
            Self::Apply { tenant, file, force, dry_run } => {
                change::apply(context, &tenant, &file, force, dry_run.mode()).await
            }
            Self::Check { file } => check(context, &file),
            Self::Show { tenant, version } => show(context, &tenant, version).await,
            Self::History { tenant } => history(context, &tenant).await,
            Self::Rollback { tenant, version, to, dry_run } => {
                change::roll_back(context, &tenant, version.or(to), dry_run.mode()).await
            }
            Self::Allow(rule) => change::add_rule(context, RuleEffect::Allow, rule).await,
            Self::Deny(rule) => change::add_rule(context, RuleEffect::Deny, rule).await,
            Self::Remove { tenant, rule, edit } => {
                change::remove_rule(context, &tenant, &rule, edit.options()).await
            }
            Self::Explain { tenant, device, action, topic } => {
                explain::explain(context, &tenant, &device, &AccessQuery { action, topic }).await
            }
            Self::WhoCan { tenant, action, topic } => {
                explain::who_can(context, &tenant, &AccessQuery { action, topic }).await
            }
        }
    }
}

fn check(context: &Context, file: &Path) -> anyhow::Result<()> {
    let size = CheckedPolicy::parse(upload(file, MAX_FILE_BYTES))?.size();
    let text = format!("ok: {}, {} passed", counted(size.rules, "rule"), counted(size.tests, "test"));
    context.terminal.show(&size, &text)
}

async fn show(context: &Context, tenant: &str, version: Option<i64>) -> anyhow::Result<()> {
    let policy = policies::show(&context.operator().await?, tenant, version).await?;
    if context.terminal.json {
        terminal::print_json(&policy.to_view()?)
    } else {
        terminal::print_file(&policy.to_file())
    }
}

async fn history(context: &Context, tenant: &str) -> anyhow::Result<()> {
    let versions = policies::history(&context.operator().await?, tenant).await?;
    context.terminal.table(&versions, ["VERSION", "TIME", "BY", "CHANGE"], |entry| {
        [entry.version.to_string(), entry.time.clone(), entry.actor.clone(), entry.change.clone()]
    })
}

fn parse_action(text: &str) -> Result<Action, String> {
    policy::parse_action(text).map_err(PolicyError::one_line)
}
