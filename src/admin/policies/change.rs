//! The use cases that make a new version of a policy: applying a file, rolling back, and adding or removing a rule.
//!
//! All of them read the current text inside their transaction, through [`LockedPolicy`], so that none can undo
//! another operator's change unnoticed.

use serde::Serialize;

use super::{
    check::{CheckedPolicy, PolicySize, compile_stored},
    origin,
    preview::{Preview, preview},
};
use crate::{
    admin::{
        error::{AdminError, Result},
        lookup,
        operator::Operator,
        outcome::Plan,
        wording::did_you_mean,
    },
    policy::{Action, MAX_FILE_BYTES, Pattern, Rule, RuleEffect, Who, edit},
    store::control::{self, tenants::Tenant, transaction::ControlTransaction},
    util::text::counted,
};

/// Whether a change is made, or only previewed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Commit,
    DryRun,
}

/// The options for adding or removing a single rule.
#[derive(Clone, Copy)]
pub struct EditOptions {
    pub mode: Mode,
    /// Whether to delete the policy's tests that the edit makes fail. Otherwise the edit is refused if a test fails.
    pub drop_failing_tests: bool,
}

/// What has come of a change.
#[derive(Serialize)]
#[serde(untagged)]
pub enum ChangeOutcome {
    /// There is a new version.
    Applied(PolicyState),
    /// The policy already has the rule that was to be added, so there is no new version.
    AlreadyPresent {
        #[serde(flatten)]
        state: PolicyState,
        #[serde(skip)]
        rule: String,
    },
    Previewed(Preview),
}

/// The version of a tenant's policy that is in force, and how many rules and tests it has.
#[derive(Serialize)]
pub struct PolicyState {
    pub rules: usize,
    pub tenant: String,
    pub tests: usize,
    pub version: i64,
}

impl PolicyState {
    fn new(tenant: String, version: i64, PolicySize { rules, tests }: PolicySize) -> Self {
        Self { rules, tenant, tests, version }
    }
}

/// A request to replace a tenant's policy with a file.
pub struct ApplyRequest {
    pub policy: CheckedPolicy,
    /// The name of the file in the policy's history. Versions that this operator has applied under the same name do not
    /// count as someone else's change, and so cause no conflict.
    pub file_name: String,
    /// Applies the file even if it was edited from a version that has been replaced since.
    pub force: bool,
    pub mode: Mode,
}

pub async fn apply(operator: &Operator<'_>, tenant: &str, request: ApplyRequest) -> Result<ChangeOutcome> {
    let ApplyRequest { policy, file_name, force, mode } = request;
    let note = Note { action: "apply", object: file_name };
    let source = origin::strip_lines(&policy.source);
    let mut locked = LockedPolicy::lock(operator, tenant).await?;
    if !force && let Some(origin) = origin::find(&policy.source) {
        locked.check_origin(origin, &source, &note).await?;
    }
    // The origin line is a comment, so the compiled policy is the same without it.
    locked.replace(CheckedPolicy { source, file: policy.file }, note, mode).await
}

/// The earlier version that [`roll_back`] applies again.
pub struct Rollback {
    /// The tenant as it was when the plan was made.
    tenant: Tenant,
    version: i64,
    policy: CheckedPolicy,
}

/// Plans a rollback to `version` or, without one, to the version before the current one.
pub async fn plan_rollback(
    operator: &Operator<'_>,
    tenant: &str,
    version: Option<i64>,
) -> Result<Plan<Rollback>> {
    let mut connection = operator.connect().await?;
    let tenant = lookup::tenant(&mut connection, tenant).await?;
    let current = tenant.policy_version;
    let version = match version {
        Some(version) => version,
        None if current > 1 => current - 1,
        None => return Err(AdminError::not_found(format!("tenant {:?} has no earlier policy", tenant.name))),
    };
    let source = lookup::policy_source(&mut connection, &tenant, version).await?;
    let policy = CheckedPolicy::new(&format!("version {version}"), source, "")?;
    let description =
        format!("replace policy version {current} of tenant {} with version {version}", tenant.name);
    Ok(Plan { description, target: Rollback { tenant, version, policy } })
}

/// Applies an earlier version again, as a new version. It fails if the policy has changed since the plan was made.
pub async fn roll_back(operator: &Operator<'_>, plan: Plan<Rollback>, mode: Mode) -> Result<ChangeOutcome> {
    let Rollback { tenant, version, policy } = plan.target;
    let locked = LockedPolicy::lock(operator, &tenant.name).await?;
    if locked.tenant.policy_version != tenant.policy_version {
        return Err(AdminError::conflict(
            "someone has just changed the policy; look at `coapost policy history` and try again",
        ));
    }
    locked.replace(policy, Note { action: "rollback", object: format!("to version {version}") }, mode).await
}

/// A rule to add.
pub struct NewRule {
    /// Without a name, the rule is named after its content.
    pub name: Option<String>,
    pub effect: RuleEffect,
    pub who: Vec<Who>,
    pub actions: Vec<Action>,
    pub topics: Vec<Pattern>,
}

impl NewRule {
    fn into_rule(self) -> Rule {
        // A compiled rule lists its actions once each and in this order, and the new rule is compared with those.
        let actions = Action::ALL.into_iter().filter(|action| self.actions.contains(action)).collect();
        let mut rule =
            Rule { name: String::new(), effect: self.effect, who: self.who, actions, topics: self.topics };
        rule.name = self.name.unwrap_or_else(|| rule.to_string());
        rule
    }
}

/// Adds a rule to the policy's text, and keeps the comments and the layout of the rest.
pub async fn add_rule(
    operator: &Operator<'_>,
    tenant: &str,
    rule: NewRule,
    options: EditOptions,
) -> Result<ChangeOutcome> {
    let rule = rule.into_rule();
    let locked = LockedPolicy::lock(operator, tenant).await?;
    let current = compile_stored(&locked.source)?;
    match current.rules().iter().find(|other| other.name == rule.name) {
        Some(other) if *other == rule => {
            let state =
                PolicyState::new(locked.tenant.name, locked.tenant.policy_version, PolicySize::of(&current));
            Ok(ChangeOutcome::AlreadyPresent { state, rule: rule.name })
        }
        Some(_) => Err(AdminError::conflict(format!(
            "another rule is named {:?}; remove it first, or choose another --name",
            rule.name
        ))),
        None => {
            let source = edit::with_rule(&locked.source, &rule)?;
            locked.replace_edited(source, Note::for_rule(rule.effect.name(), &rule), options).await
        }
    }
}

/// The rule that [`remove_rule`] removes.
pub struct RuleRemoval {
    tenant: String,
    rule: Rule,
}

/// `selector` is the rule's name, or else its number in the file, counted from 1 and with or without a `#`.
pub async fn plan_rule_removal(
    operator: &Operator<'_>,
    tenant: &str,
    selector: &str,
) -> Result<Plan<RuleRemoval>> {
    let mut connection = operator.connect().await?;
    let tenant = lookup::tenant(&mut connection, tenant).await?;
    let current =
        compile_stored(&lookup::policy_source(&mut connection, &tenant, tenant.policy_version).await?)?;
    let rules = current.rules();
    let by_number = || {
        let number: usize = selector.trim_start_matches('#').parse().ok()?;
        rules.get(number.checked_sub(1)?)
    };
    let Some(rule) = rules.iter().find(|rule| rule.name == selector).or_else(by_number) else {
        let hint = did_you_mean(selector, rules.iter().map(|rule| &*rule.name));
        return Err(AdminError::not_found(format!(
            "tenant {:?} has no rule {selector:?}{hint}",
            tenant.name
        )));
    };
    let description = format!("remove the rule {:?} ({rule})", rule.name);
    Ok(Plan { description, target: RuleRemoval { tenant: tenant.name, rule: rule.clone() } })
}

/// Removes the planned rule, wherever other changes have moved it to since.
pub async fn remove_rule(
    operator: &Operator<'_>,
    plan: Plan<RuleRemoval>,
    options: EditOptions,
) -> Result<ChangeOutcome> {
    let RuleRemoval { tenant, rule } = plan.target;
    let locked = LockedPolicy::lock(operator, &tenant).await?;
    let Some(index) =
        compile_stored(&locked.source)?.rules().iter().position(|other| is_same_rule(other, &rule))
    else {
        return Err(AdminError::conflict(format!(
            "someone has just changed or removed the rule {:?}",
            rule.name
        )));
    };
    let source = edit::without(&locked.source, "rule", &[index])?;
    locked.replace_edited(source, Note::for_rule("remove", &rule), options).await
}

/// Tells whether two rules are the same. A rule without a name is called `#N` after its position, which changes when it
/// moves. So two such rules are compared without their names.
fn is_same_rule(one: &Rule, other: &Rule) -> bool {
    let are_unnamed = one.name.starts_with('#') && other.name.starts_with('#');
    (are_unnamed || one.name == other.name) && one.has_same_content(other)
}

/// What the history and the audit trail say about a change: a verb such as `apply`, and what it applied to.
struct Note {
    action: &'static str,
    object: String,
}

impl Note {
    fn for_rule(action: &'static str, rule: &Rule) -> Self {
        Self { action, object: format!("rule {:?}", rule.name) }
    }

    fn for_history(&self) -> String {
        format!("{} {}", self.action, self.object)
    }
}

/// A tenant's current policy, which nobody else can change for as long as this value lives.
struct LockedPolicy<'a> {
    operator: &'a Operator<'a>,
    transaction: ControlTransaction<'a>,
    tenant: Tenant,
    source: String,
}

impl<'a> LockedPolicy<'a> {
    async fn lock(operator: &'a Operator<'a>, tenant: &str) -> Result<Self> {
        let mut transaction = operator.begin(tenant).await?;
        let tenant = lookup::tenant(transaction.connection(), tenant).await?;
        let source = lookup::policy_source(transaction.connection(), &tenant, tenant.policy_version).await?;
        Ok(Self { operator, transaction, tenant, source })
    }

    /// Fails if applying `source` would undo a later version. `origin` is the fingerprint of the policy that `source`
    /// was edited from. Later versions that this operator has applied from the same file do not count.
    async fn check_origin(&mut self, origin: &str, source: &str, note: &Note) -> Result<()> {
        let history = control::policies::history(self.transaction.connection(), &self.tenant).await?;
        let own_note = note.for_history();
        let mut later = origin::versions_since(&history, origin, source).iter();
        match later.rfind(|version| version.actor != self.transaction.actor || version.note != own_note) {
            None => Ok(()),
            Some(undone) => Err(AdminError::conflict(format!(
                "this file started from an earlier policy, and would undo version {} ({} by {}). \
                 Start again from `coapost policy show`, or add --force",
                undone.version, undone.note, undone.actor
            ))),
        }
    }

    /// Checks the text that adding or removing a rule has produced, and goes on as [`Self::replace`].
    async fn replace_edited(
        self,
        mut source: String,
        mut note: Note,
        options: EditOptions,
    ) -> Result<ChangeOutcome> {
        if options.drop_failing_tests {
            let failing: Vec<usize> =
                compile_stored(&source)?.failed_tests().into_iter().map(|(index, _)| index).collect();
            source = edit::without(&source, "test", &failing)?;
            note.object += &format!(", without {}", counted(failing.len(), "failing test"));
        }
        let advice = "; nothing was changed. --drop-failing-tests takes them out";
        let policy = CheckedPolicy::new("the changed policy", source, advice)?;
        self.replace(policy, note, options.mode).await
    }

    /// Commits `policy` as the next version or, in a dry run, previews it.
    async fn replace(self, policy: CheckedPolicy, note: Note, mode: Mode) -> Result<ChangeOutcome> {
        let Self { operator, mut transaction, tenant, source: current } = self;
        if policy.source.len() > MAX_FILE_BYTES {
            return Err(AdminError::invalid(format!(
                "the policy would be larger than the limit of {MAX_FILE_BYTES} bytes"
            )));
        }
        if mode == Mode::DryRun {
            // A preview can take seconds, and other changes need not wait for it.
            drop(transaction);
            return preview(operator, &tenant, &current, &policy).await.map(ChangeOutcome::Previewed);
        }
        let version =
            control::policies::insert(&mut transaction, &tenant, &policy.source, &note.for_history()).await?;
        let detail = format!("version {version}: {}", note.object);
        transaction.commit(&tenant.name, &format!("policy {}", note.action), &detail).await?;
        Ok(ChangeOutcome::Applied(PolicyState::new(tenant.name, version, policy.size())))
    }
}
