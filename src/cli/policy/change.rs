//! The commands that make a new version of a policy.
//!
//! Each reads the current text under the lock that orders all changes, so none can undo another unseen.

use std::path::Path;

use anyhow::ensure;
use serde_json::json;

use super::{Edit, ORIGIN, Trial, checked, compile, fingerprint, preview, read};
use crate::{
    cli::{Context, terminal::counted},
    policy::{MAX_FILE_BYTES, PolicyFile, Rule, edit},
    store::control::{tenants::Tenant, transaction::ControlTransaction, verdict::no},
    util::text::closest,
};

/// A tenant's policy, held for a change.
struct Current<'a> {
    context: &'a Context,
    admin: ControlTransaction<'a>,
    tenant: Tenant,
    source: String,
}

impl<'a> Current<'a> {
    async fn take(context: &'a Context, tenant: &str) -> anyhow::Result<Self> {
        let mut admin = context.store().await?.admin().await?;
        let tenant = admin.tenant(tenant).await?;
        let source = admin.policy(&tenant, tenant.policy_version).await?;
        Ok(Self { context, admin, tenant, source })
    }

    async fn replace(
        self,
        source: &str,
        parsed: &PolicyFile,
        (action, note): (&str, &str),
        trial: Trial,
    ) -> anyhow::Result<()> {
        let Self { context, mut admin, tenant, source: old } = self;
        ensure!(
            source.len() <= MAX_FILE_BYTES,
            "the policy would be larger than the limit of {MAX_FILE_BYTES} bytes"
        );
        if trial.dry_run {
            drop(admin);
            return preview::print(context, &tenant, &old, source, parsed).await;
        }
        let version = admin.apply_policy(&tenant, source, &format!("{action} {note}")).await?;
        let (rules, tests) = (parsed.policy.rules().len(), parsed.test_count());
        admin
            .commit(&tenant.name, &format!("policy {action}"), &format!("version {version}: {note}"))
            .await?;
        if rules == 0 {
            crate::cli::terminal::remark(
                "the policy has no rules, so everything is denied; `coapost policy rollback` undoes that",
            );
        }
        let text = format!(
            "tenant {} now has policy version {version}: {}, {} passed",
            tenant.name,
            counted(rules, "rule"),
            counted(tests, "test")
        );
        context.terminal.show(
            &json!({ "tenant": tenant.name, "version": version, "rules": rules, "tests": tests }),
            &text,
        )
    }

    async fn edit(self, mut source: String, (action, rule): (&str, &str), edit: Edit) -> anyhow::Result<()> {
        let mut note = format!("rule {rule:?}");
        if edit.drop_failing_tests {
            let failing: Vec<usize> =
                compile(&source)?.failed_tests().into_iter().map(|(place, _)| place).collect();
            source = edit::without(&source, "test", &failing)?;
            note += &format!(", without {}", counted(failing.len(), "failing test"));
        }
        let parsed = checked(
            "the changed policy",
            &source,
            "; nothing was changed. --drop-failing-tests takes them out",
        )?;
        self.replace(&source, &parsed, (action, &note), edit.trial).await
    }

    /// Refuses an edited copy of a policy that has been replaced since, unless by this very file.
    async fn check_origin(&mut self, origin: &str, source: &str, note: &str) -> anyhow::Result<()> {
        let of_text = |text: &str| fingerprint(&openssl::sha::sha256(text.as_bytes()));
        let history = self.admin.policy_history(&self.tenant).await?;
        let base =
            history.iter().rposition(|version| fingerprint(&version.digest) == origin).map(|place| place + 1);
        // An unedited copy is a backup, and one of another tenant's policy has nothing to do with this history.
        let Some(base) = base.or((origin == of_text("")).then_some(0)).filter(|_| of_text(source) != origin)
        else {
            return Ok(());
        };
        match history
            .iter()
            .skip(base)
            .rfind(|version| version.actor != self.admin.actor || version.note != note)
        {
            None => Ok(()),
            Some(other) => Err(no(format!(
                "this file started from an earlier policy, and would undo version {} ({} by {}). \
                 Start again from `coapost policy show`, or add --force",
                other.version, other.note, other.actor
            ))),
        }
    }
}

pub async fn apply(
    context: &Context,
    tenant: &str,
    file: &Path,
    force: bool,
    trial: Trial,
) -> anyhow::Result<()> {
    let (text, parsed) = read(file)?;
    let origin = text.lines().find_map(|line| line.strip_prefix(ORIGIN)?.split('.').next());
    let source: String =
        text.lines().filter(|line| !line.starts_with(ORIGIN)).flat_map(|line| [line, "\n"]).collect();
    let (mut current, path) =
        (Current::take(context, tenant).await?, std::path::absolute(file)?.display().to_string());
    if let Some(origin) = origin.filter(|_| !force) {
        current.check_origin(origin, &source, &format!("apply {path}")).await?;
    }
    current.replace(&source, &parsed, ("apply", &path), trial).await
}

pub async fn roll_back(
    context: &Context,
    tenant: &str,
    version: Option<i64>,
    trial: Trial,
) -> anyhow::Result<()> {
    let store = context.store().await?;
    let seen = store.tenant(tenant).await?;
    let version = version.or((seen.policy_version > 1).then_some(seen.policy_version - 1));
    let version = version.ok_or_else(|| no(format!("tenant {tenant:?} has no earlier policy")))?;
    let source = store.policy(&seen, version).await?;
    let parsed = checked(&format!("version {version}"), &source, "")?;
    if !trial.dry_run {
        context.terminal.confirm(&format!(
            "replace policy version {} of tenant {tenant} with version {version}",
            seen.policy_version
        ))?;
    }
    let current = Current::take(context, tenant).await?;
    if current.tenant.policy_version != seen.policy_version {
        return Err(no(
            "someone has just changed the policy; look at `coapost policy history` and try again",
        ));
    }
    current.replace(&source, &parsed, ("rollback", &format!("to version {version}")), trial).await
}

pub async fn add(context: &Context, tenant: &str, rule: Rule, edit: Edit) -> anyhow::Result<()> {
    let current = Current::take(context, tenant).await?;
    let parsed = compile(&current.source)?;
    match parsed.policy.rules().iter().find(|other| other.name == rule.name) {
        Some(same) if *same == rule => {
            let (version, rules, tests) =
                (current.tenant.policy_version, parsed.policy.rules().len(), parsed.test_count());
            let value = json!({ "tenant": tenant, "version": version, "rules": rules, "tests": tests });
            context.terminal.show(&value, &format!("tenant {tenant} already has the rule {:?}", rule.name))
        }
        Some(_) => Err(no(format!(
            "another rule is named {:?}; remove it first, or choose another --name",
            rule.name
        ))),
        None => {
            let source = edit::with_rule(&current.source, &rule)?;
            current.edit(source, (rule.effect.name(), &rule.name), edit).await
        }
    }
}

pub async fn remove(context: &Context, tenant: &str, which: &str, edit: Edit) -> anyhow::Result<()> {
    let store = context.store().await?;
    let seen = store.tenant(tenant).await?;
    let parsed = compile(&store.policy(&seen, seen.policy_version).await?)?;
    let rules = parsed.policy.rules();
    let by_place = || rules.get(which.trim_start_matches('#').parse::<usize>().ok()?.checked_sub(1)?);
    let rule = rules.iter().find(|rule| rule.name == which).or_else(by_place).ok_or_else(|| {
        let hint = closest(which, rules.iter().map(|rule| &*rule.name))
            .map(|meant| format!("; did you mean {meant:?}?"));
        no(format!("tenant {tenant:?} has no rule {which:?}{}", hint.unwrap_or_default()))
    })?;
    if !edit.trial.dry_run {
        context.terminal.confirm(&format!("remove the rule {:?} ({rule})", rule.name))?;
    }
    // Others may have moved it meanwhile, and a rule without a name is named after its place.
    let current = Current::take(context, tenant).await?;
    let is_same = |other: &Rule| {
        other == rule
            || (rule.name.starts_with('#')
                && other.name.starts_with('#')
                && other.to_string() == rule.to_string())
    };
    let place = compile(&current.source)?.policy.rules().iter().position(is_same);
    let place =
        place.ok_or_else(|| no(format!("someone has just changed or removed the rule {:?}", rule.name)))?;
    let source = edit::without(&current.source, "rule", &[place])?;
    current.edit(source, ("remove", &rule.name), edit).await
}
