//! The commands that make a new version of a policy, and how their outcome or their dry run is printed.

use std::path::Path;

use clap::Args;

use crate::{
    admin::policies::{
        self, ApplyRequest, ChangeOutcome, CheckedPolicy, EditOptions, Mode, NewRule, Preview, RightsChange,
    },
    cli::{context::Context, files::upload, terminal},
    policy::{self, Action, MAX_FILE_BYTES, Pattern, PolicyError, RuleEffect, Who},
    util::text::counted,
};

/// How many devices the text of a dry run names for each change. It counts the others, and `--json` names all.
const NAMES_SHOWN: usize = 10;

#[derive(Args, Clone, Copy)]
pub struct DryRunArg {
    /// Change nothing, and print the difference and which enrolled devices would gain or lose what
    #[arg(long)]
    dry_run: bool,
}

#[derive(Args, Clone, Copy)]
pub struct EditArgs {
    /// Take out the policy's tests that the change makes fail, instead of refusing it
    #[arg(long)]
    drop_failing_tests: bool,
    #[command(flatten)]
    dry_run: DryRunArg,
}

#[derive(Args)]
pub struct RuleArgs {
    tenant: String,
    /// role:R, device:D or any; may be repeated
    #[arg(long, required = true, value_delimiter = ',', value_parser = |text: &str| policy::parse_who(text).map_err(PolicyError::one_line))]
    who: Vec<Who>,
    /// discover, create, publish, subscribe, read, remove, replay or all; may be repeated
    #[arg(long, required = true, value_delimiter = ',', value_parser = parse_actions)]
    action: Vec<Actions>,
    /// A pattern such as 'sensors/{device}/#'; may be repeated
    #[arg(long, required = true, value_name = "PATTERN", value_parser = |text: &str| Pattern::parse(text).map_err(PolicyError::one_line))]
    topic: Vec<Pattern>,
    /// [default: one made from the rule]
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    edit: EditArgs,
}

/// The actions that one word such as `all` stands for. The alias hides the inner `Vec` from clap's derive macro, which
/// would otherwise expect the parser to return a single action.
type Actions = Vec<Action>;

impl DryRunArg {
    pub fn mode(self) -> Mode {
        if self.dry_run { Mode::DryRun } else { Mode::Commit }
    }
}

impl EditArgs {
    pub fn options(self) -> EditOptions {
        EditOptions { mode: self.dry_run.mode(), drop_failing_tests: self.drop_failing_tests }
    }
}

pub async fn apply(
    context: &Context,
    tenant: &str,
    file: &Path,
    force: bool,
    mode: Mode,
) -> anyhow::Result<()> {
    let policy = CheckedPolicy::parse(upload(file, MAX_FILE_BYTES))?;
    // The absolute path identifies the file in the history, from whichever directory it is applied.
    let file_name = std::path::absolute(file)?.display().to_string();
    let request = ApplyRequest { policy, file_name, force, mode };
    print(context, &policies::apply(&context.operator().await?, tenant, request).await?)
}

pub async fn roll_back(
    context: &Context,
    tenant: &str,
    version: Option<i64>,
    mode: Mode,
) -> anyhow::Result<()> {
    let operator = context.operator().await?;
    let plan = policies::plan_rollback(&operator, tenant, version).await?;
    if mode == Mode::Commit {
        context.terminal.confirm(&plan.description)?;
    }
    print(context, &policies::roll_back(&operator, plan, mode).await?)
}

pub async fn add_rule(context: &Context, effect: RuleEffect, args: RuleArgs) -> anyhow::Result<()> {
    let rule =
        NewRule { name: args.name, effect, who: args.who, actions: args.action.concat(), topics: args.topic };
    let operator = context.operator().await?;
    print(context, &policies::add_rule(&operator, &args.tenant, rule, args.edit.options()).await?)
}

pub async fn remove_rule(
    context: &Context,
    tenant: &str,
    rule: &str,
    options: EditOptions,
) -> anyhow::Result<()> {
    let operator = context.operator().await?;
    let plan = policies::plan_rule_removal(&operator, tenant, rule).await?;
    if options.mode == Mode::Commit {
        context.terminal.confirm(&plan.description)?;
    }
    print(context, &policies::remove_rule(&operator, plan, options).await?)
}

fn print(context: &Context, outcome: &ChangeOutcome) -> anyhow::Result<()> {
    let text = match outcome {
        ChangeOutcome::Applied(state) => {
            if state.rules == 0 {
                terminal::remark(
                    "the policy has no rules, so everything is denied; `coapost policy rollback` undoes that",
                );
            }
            let rules = counted(state.rules, "rule");
            let tests = counted(state.tests, "test");
            format!(
                "tenant {} now has policy version {}: {rules}, {tests} passed",
                state.tenant, state.version
            )
        }
        ChangeOutcome::AlreadyPresent { state, rule } => {
            format!("tenant {} already has the rule {rule:?}", state.tenant)
        }
        ChangeOutcome::Previewed(preview) => describe_preview(preview),
    };
    context.terminal.show(outcome, &text)
}

fn describe_preview(preview: &Preview) -> String {
    let mut lines = vec![preview.diff.clone()];
    lines.extend(preview.changes.iter().map(describe_rights_change));
    if preview.changes.is_empty() {
        lines.push("no enrolled device gains or loses anything".into());
    }
    lines.push(format!("{} passed; nothing was changed", counted(preview.tests, "test")));
    lines.join("\n").trim_start().into()
}

fn describe_rights_change(
    RightsChange { actions, change, devices, partly, topics }: &RightsChange,
) -> String {
    let extent = if *partly { "part of " } else { "" };
    let shown = devices.first(NAMES_SHOWN);
    let mut line = format!("{change} {} on {extent}{topics}: {}", actions.join(", "), shown.join(", "));
    if devices.count() > shown.len() {
        line += &format!(" and {} more", devices.count() - shown.len());
    }
    line
}

fn parse_actions(text: &str) -> Result<Actions, String> {
    policy::parse_actions(text).map_err(PolicyError::one_line)
}
