//! Limits how many connections each class of step may occupy, so that light work always finds one soon.

use crate::store::write::step::{StepClass, StepKind, Weight};

const MAX_HEAVY_STEPS: usize = 2;

/// Tells whether a step of this class may start beside the `running` ones, on one of `idle` connections.
pub fn admits(class: StepClass, running: &[StepClass], idle: usize) -> bool {
    let count = |is_counted: fn(&StepClass) -> bool| running.iter().filter(|class| is_counted(class)).count();
    let is_within_share = match class.weight {
        Weight::Alone => count(|other| other.weight == Weight::Alone) == 0,
        Weight::Heavy => count(|other| other.weight == Weight::Heavy) < MAX_HEAVY_STEPS,
        Weight::Light => !is_light_expiry(&class) || count(is_light_expiry) == 0,
    };
    // While other steps are running, the last idle connection is kept for the steps that give it back after one round
    // trip.
    let is_quick = class.weight == Weight::Light && matches!(class.kind, StepKind::Load | StepKind::FastPath);
    let needed = if is_quick || running.is_empty() { 1 } else { 2 };
    is_within_share && idle >= needed
}

fn is_light_expiry(class: &StepClass) -> bool {
    class.weight == Weight::Light && class.kind == StepKind::Expiry
}
