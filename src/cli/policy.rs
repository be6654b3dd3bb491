//! `coapost policy`.

mod change;
mod preview;
mod question;

use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};
use data_encoding::HEXLOWER;
use serde_json::json;

use super::{
    Context, parse_topic,
    terminal::{self, counted, time},
};
use crate::{
    model::path::TopicPath,
    policy::{self, Action, Effect, MAX_FILE_BYTES, Pattern, PolicyError, PolicyFile, Rule, Sealed, Who},
    store::control::verdict::no,
    util::text,
};

/// How many failed tests are shown.
const FAILURES_SHOWN: usize = 20;
/// The last line that `policy show` prints begins so. It says which policy an edited copy started from.
const ORIGIN: &str = "# Started from policy ";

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
        trial: Trial,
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
        trial: Trial,
    },
    /// Add a rule that allows
    Allow(NewRule),
    /// Add a rule that denies. It beats every allow
    Deny(NewRule),
    /// Remove a rule
    Remove {
        tenant: String,
        /// Its name, or its place in the file
        rule: String,
        #[command(flatten)]
        edit: Edit,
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

#[derive(Args, Clone, Copy)]
pub struct Trial {
    /// Change nothing, and print the difference and which enrolled devices would gain or lose what
    #[arg(long)]
    dry_run: bool,
}

#[derive(Args, Clone, Copy)]
pub struct Edit {
    /// Take out the policy's tests that the change makes fail, instead of refusing it
    #[arg(long)]
    drop_failing_tests: bool,
    #[command(flatten)]
    trial: Trial,
}

#[derive(Args)]
pub struct NewRule {
    tenant: String,
    /// role:R, device:D or any; may be repeated
    #[arg(long, required = true, value_delimiter = ',', value_parser = |text: &str| policy::parse_who(text).map_err(PolicyError::brief))]
    who: Vec<Who>,
    /// discover, create, publish, subscribe, read, remove, replay or all; may be repeated
    #[arg(long, required = true, value_delimiter = ',', value_parser = parse_actions)]
    action: Vec<Actions>,
    /// A pattern such as 'sensors/{device}/#'; may be repeated
    #[arg(long, required = true, value_name = "PATTERN", value_parser = |text: &str| Pattern::parse(text).map_err(PolicyError::brief))]
    topic: Vec<Pattern>,
    /// [default: one made from the rule]
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    edit: Edit,
}

/// One word's actions. An alias keeps clap from taking the list apart.
type Actions = Vec<Action>;

impl Command {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        match self {
            Self::Apply { tenant, file, force, trial } => {
                change::apply(context, &tenant, &file, force, trial).await
            }
            Self::Check { file } => {
                let (_, parsed) = read(&file)?;
                let (rules, tests) = (parsed.policy.rules().len(), parsed.test_count());
                let text = format!("ok: {}, {} passed", counted(rules, "rule"), counted(tests, "test"));
                context.terminal.show(&json!({ "rules": rules, "tests": tests }), &text)
            }
            Self::Show { tenant, version } => show(context, &tenant, version).await,
            Self::History { tenant } => history(context, &tenant).await,
            Self::Rollback { tenant, version, to, trial } => {
                change::roll_back(context, &tenant, version.or(to), trial).await
            }
            Self::Allow(new) => change::add(context, &new.tenant, new.rule(Effect::Allow), new.edit).await,
            Self::Deny(new) => change::add(context, &new.tenant, new.rule(Effect::Deny), new.edit).await,
            Self::Remove { tenant, rule, edit } => change::remove(context, &tenant, &rule, edit).await,
            Self::Explain { tenant, device, action, topic } => {
                question::explain(context, &tenant, &device, action, &topic).await
            }
            Self::WhoCan { tenant, action, topic } => {
                question::who_can(context, &tenant, action, &topic).await
            }
        }
    }
}

impl NewRule {
    fn rule(&self, effect: Effect) -> Rule {
        let actions = Action::ALL
            .into_iter()
            .filter(|action| self.action.iter().flatten().any(|given| given == action))
            .collect();
        let rule =
            Rule { name: String::new(), effect, who: self.who.clone(), actions, topics: self.topic.clone() };
        Rule { name: self.name.clone().unwrap_or_else(|| rule.to_string()), ..rule }
    }
}

async fn show(context: &Context, tenant: &str, version: Option<i64>) -> anyhow::Result<()> {
    let store = context.store().await?;
    let tenant = store.tenant(tenant).await?;
    let version = version.unwrap_or(tenant.policy_version);
    let source = store.policy(&tenant, version).await?;
    let origin = fingerprint(&openssl::sha::sha256(source.as_bytes()));
    let file =
        format!("{source}{ORIGIN}{origin}. Keep this line, and `policy apply` notices others' changes.\n");
    if context.terminal.json {
        let policy = compile(&source)?.policy;
        let rules: Vec<_> = policy.rules().iter().map(rule_json).collect();
        let table = |Sealed { topics, sealing }: &Sealed| json!({ "topics": texts(topics), "verify": sealing.verify, "oscore": sealing.oscore });
        let sealed: Vec<_> = policy.sealed().iter().map(table).collect();
        return terminal::print_json(
            &json!({ "tenant": tenant.name, "version": version, "rules": rules, "sealed": sealed, "source": file }),
        );
    }
    terminal::print_file(&file)
}

async fn history(context: &Context, tenant: &str) -> anyhow::Result<()> {
    let store = context.store().await?;
    let tenant = store.tenant(tenant).await?;
    let row = |entry: crate::store::control::policies::PolicyVersion| {
        let current = entry.version == tenant.policy_version;
        json!({ "version": entry.version, "time": time(entry.applied), "actor": entry.actor, "change": entry.note, "current": current })
    };
    let rows: Vec<_> = store.policy_history(&tenant).await?.into_iter().map(row).collect();
    context.terminal.table(&rows, ["VERSION", "TIME", "BY", "CHANGE"], |row| {
        terminal::cells(row, ["version", "time", "actor", "change"])
    })
}

fn texts(items: &[impl ToString]) -> Vec<String> {
    items.iter().map(ToString::to_string).collect()
}

fn rule_json(rule: &Rule) -> serde_json::Value {
    json!({ "name": rule.name, "effect": rule.effect.name(), "who": texts(&rule.who), "actions": texts(&rule.actions), "topics": texts(&rule.topics) })
}

fn fingerprint(digest: &[u8]) -> String {
    HEXLOWER.encode(digest.get(..6).unwrap_or_default())
}

fn read(file: &Path) -> anyhow::Result<(String, PolicyFile)> {
    let source = text::read_file(file, MAX_FILE_BYTES)?;
    checked(&file.display().to_string(), &source, "").map(|parsed| (source, parsed))
}

fn compile(stored: &str) -> anyhow::Result<PolicyFile> {
    PolicyFile::parse(stored).map_err(|error| no(error.render("the stored policy", stored)))
}

/// A policy that compiles and passes its own tests. `advice` follows a failed test.
fn checked(name: &str, source: &str, advice: &str) -> anyhow::Result<PolicyFile> {
    let parsed = PolicyFile::parse(source).map_err(|error| no(error.render(name, source)))?;
    let failures = parsed.failed_tests();
    if failures.is_empty() {
        return Ok(parsed);
    }
    let shown: String = failures
        .iter()
        .take(FAILURES_SHOWN)
        .map(|(_, failure)| failure.render(name, source) + "\n")
        .collect();
    Err(no(format!("{shown}{} of {} failed{advice}", failures.len(), counted(parsed.test_count(), "test"))))
}

fn parse_action(text: &str) -> Result<Action, String> {
    policy::parse_action(text).map_err(PolicyError::brief)
}

fn parse_actions(text: &str) -> Result<Actions, String> {
    policy::parse_actions(text).map_err(PolicyError::brief)
}
