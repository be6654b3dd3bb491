//! Works out what each device gains and loses between two policies, so that the operator sees it before a change.
//!
//! A change of many rules can affect many devices, so devices share as much of the work as they can. Devices that the
//! policies cannot tell apart are one *kind*. A role is *rare* if few kinds have it, and *common* otherwise. Kinds with
//! the same common roles form a *group*, and share the result for a device that has only those roles. For each kind,
//! the comparison is repeated only for the topics that the patterns for its name and for its rare roles match.

mod change;
mod devices;
mod gains;

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
};

use self::{
    change::Change,
    gains::{DifferenceKey, Limits},
};
pub use self::{
    devices::DeviceSet,
    gains::{Difference, TooManyDifferences},
};
use super::{engine::Subject, file::PolicyFile, pattern::Segment, rule::Who};

/// Stands for any device name that neither policy mentions. No pattern can hold this as a literal.
const SOME_DEVICE: &str = "{device}";

/// The limits of a comparison. They are needed because removing N deny patterns that each overlap N allow patterns
/// makes N² differences.
const LIMITS: Limits = Limits { steps: 2_000_000_000, regions: 2_000_000 };

/// Returns what `devices` gain and lose when `new` replaces `old`. Each difference comes with the devices that it
/// affects, as their positions in `devices`.
pub fn compare(
    old: &PolicyFile,
    new: &PolicyFile,
    devices: &[Subject<'_>],
) -> Result<BTreeMap<Difference, DeviceSet>, TooManyDifferences> {
    let change = Change::new(old, new);
    let mut comparison = Comparison { change: &change, left: LIMITS, found: BTreeMap::new() };
    for (common_roles, kinds) in group(old, new, devices) {
        comparison.add_group(&common_roles, &kinds)?;
    }
    Ok(comparison.found)
}

/// Devices that the two policies cannot tell apart.
struct DeviceClass<'a> {
    name: &'a str,
    /// The devices' roles that a rule names.
    roles: Vec<String>,
    /// Those of `roles` that few other kinds have.
    rare_roles: Vec<String>,
    devices: Arc<[usize]>,
}

/// Sorts `devices` into kinds, and groups those by their common roles.
fn group<'a>(
    old: &PolicyFile,
    new: &PolicyFile,
    devices: &[Subject<'a>],
) -> BTreeMap<Vec<String>, Vec<DeviceClass<'a>>> {
    let mut mentioned_names = HashSet::new();
    let mut mentioned_roles = HashSet::new();
    for rule in old.rules().iter().chain(new.rules()) {
        for who in &rule.who {
            match who {
                Who::Any => false,
                Who::Role(role) => mentioned_roles.insert(role),
                Who::Device(name) => mentioned_names.insert(name.as_str()),
            };
        }
        for segment in rule.topics.iter().flat_map(|pattern| pattern.text().segments()) {
            if let Segment::Literal(text) = segment {
                mentioned_names.insert(text);
            }
        }
    }

    let mut alike = BTreeMap::<_, Vec<usize>>::new();
    for (position, device) in devices.iter().enumerate() {
        let name_matters = mentioned_names.contains(device.name) || device.name.starts_with('$');
        let name = if name_matters { device.name } else { SOME_DEVICE };
        let roles: Vec<&String> = device.roles.iter().filter(|role| mentioned_roles.contains(role)).collect();
        alike.entry((name, roles)).or_default().push(position);
    }
    let mut kinds_with_role = HashMap::<&String, usize>::new();
    for role in alike.keys().flat_map(|(_, roles)| roles) {
        *kinds_with_role.entry(role).or_default() += 1;
    }

    // Each common role can double the number of groups, while a rare role's patterns are compared again for each kind
    // that has it. A threshold at the square root of the number of kinds balances the two costs.
    let most_kinds_of_rare_role = alike.len().isqrt();
    let is_rare =
        |role: &String| kinds_with_role.get(role).is_none_or(|kinds| *kinds <= most_kinds_of_rare_role);
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for ((name, roles), devices) in alike {
        let roles: Vec<String> = roles.into_iter().cloned().collect();
        let (rare_roles, common_roles) = roles.iter().cloned().partition(is_rare);
        groups.entry(common_roles).or_default().push(DeviceClass {
            name,
            roles,
            rare_roles,
            devices: devices.into(),
        });
    }
    groups
}

/// A comparison under way.
struct Comparison<'a> {
    change: &'a Change<'a>,
    /// What is left of the limits.
    left: Limits,
    found: BTreeMap<Difference, DeviceSet>,
}

impl Comparison<'_> {
    fn add_group(
        &mut self,
        common_roles: &[String],
        kinds: &[DeviceClass<'_>],
    ) -> Result<(), TooManyDifferences> {
        let change = self.change;
        let merged = change.merge_roles(common_roles);
        let base = change.view(Subject { name: SOME_DEVICE, roles: common_roles }, &merged);
        let shared = base.differences(None, &mut self.left)?;
        let shared_cost = base.regions_read();

        let mut members = Vec::new();
        let mut exceptions = HashMap::<DifferenceKey, Vec<Arc<[usize]>>>::new();
        for kind in kinds {
            let merged = change.merge_roles(&kind.roles);
            let view = change.view(Subject { name: kind.name, roles: &kind.roles }, &merged);
            let merged = change.merge_roles(&kind.rare_roles);
            let personal =
                change.view(Subject { name: kind.name, roles: &kind.rare_roles }, &merged).without_any();

            // Outside these regions, the kind has the same rights as the rest of its group.
            let mut focus: Vec<_> = personal.all_regions().take(shared_cost + 1).collect();
            if kind.name != SOME_DEVICE {
                focus.extend(
                    base.placeholder_regions().chain(view.placeholder_regions()).take(shared_cost + 1),
                );
            }
            // If `focus` has more regions than the group's comparison has read, a full comparison for this kind is less
            // work.
            let is_afresh = focus.len() > shared_cost;
            if !is_afresh {
                members.extend_from_slice(&kind.devices);
                for side in base.candidate_keys(&focus, &mut self.left)? {
                    exceptions.entry(side).or_default().push(kind.devices.clone());
                }
            }
            for difference in view.differences((!is_afresh).then_some(&focus), &mut self.left)? {
                self.found.entry(difference).or_default().add(kind.devices.clone(), vec![]);
            }
        }

        members.sort_unstable();
        let members: Arc<[usize]> = members.into();
        for difference in shared {
            let except = exceptions.get(&difference.side()).cloned().unwrap_or_default();
            if except.iter().map(|kind| kind.len()).sum::<usize>() < members.len() {
                self.found.entry(difference).or_default().add(members.clone(), except);
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A rule for each number below `count`, which replaces `N` in `who` and `topics`.
    fn rules(count: usize, effect: &str, who: &str, topics: &str) -> String {
        let rule =
            format!("[[rule]]\neffect = '{effect}'\nwho = '{who}'\nactions = 'read'\ntopics = '{topics}'\n");
        (0..count).map(|number| rule.replace('N', &number.to_string())).collect()
    }

    /// Compares two policies for the devices `dN`, each with the roles `all` and `rN`. Returns the steps that it took.
    fn steps(old: &str, new: &str, count: usize, limits: Limits) -> Result<usize, TooManyDifferences> {
        let [old, new] = [old, new].map(|source| PolicyFile::parse(source).unwrap());
        let devices: Vec<_> =
            (0..count).map(|n| (format!("d{n}"), ["all".into(), format!("r{n}")])).collect();
        let devices: Vec<_> = devices.iter().map(|(name, roles)| Subject { name, roles }).collect();
        let change = Change::new(&old, &new);
        let mut comparison = Comparison { change: &change, left: limits, found: BTreeMap::new() };
        for (common_roles, kinds) in group(&old, &new, &devices) {
            comparison.add_group(&common_roles, &kinds)?;
        }
        assert!(!comparison.found.is_empty());
        Ok(limits.steps - comparison.left.steps)
    }

    #[test]
    fn the_steps_grow_with_devices_plus_rules_and_not_with_their_product() {
        let one = |topics| rules(1, "allow", "any", topics);
        let changes = |n| {
            let shared = rules(n, "allow", "role:all", "site/dN/#");
            let own = rules(n, "allow", "device:dN", "site/dN/own");
            [
                (String::new(), own.clone()),
                (String::new(), shared.clone()),
                (String::new(), shared.clone() + &one("home/{device}")),
                (shared.clone(), shared.clone() + &one("news")),
                (own.clone(), own + &shared),
                (shared.clone(), shared.clone() + &rules(n, "deny", "role:rN", "site/dN/secret")),
                (shared.clone() + &rules(n, "deny", "any", "site/dN/secret"), shared),
            ]
        };
        for ((old, new), (large_old, large_new)) in changes(100).into_iter().zip(changes(400)) {
            let small = steps(&old, &new, 100, LIMITS).unwrap();
            let large = steps(&large_old, &large_new, 400, LIMITS).unwrap();
            assert!(large < 5 * small, "{small} and {large} steps for {:?}", new.lines().last());
        }
    }

    #[test]
    fn a_comparison_past_either_limit_is_refused() {
        let rows = rules(40, "allow", "any", "rowN/+");
        let old = rows.clone() + &rules(40, "deny", "any", "+/columnN");
        assert!(steps(&old, &rows, 1, LIMITS).is_ok());
        assert!(steps(&old, &rows, 1, Limits { regions: 1000, ..LIMITS }).is_err());
        assert!(steps(&old, &rows, 1, Limits { steps: 1000, ..LIMITS }).is_err());
    }
}
