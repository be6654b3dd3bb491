//! Limits how many connections each class of step may occupy, so that light work always finds one soon.

use crate::store::write::{
    slow_path::Locking,
    step::{StepClass, StepKind, Weight},
};

const MAX_HEAVY_STEPS: usize = 2;

/// Tells whether a step of this class may start beside the `running` ones, on one of `idle` connections.
pub fn admits(class: StepClass, running: &[StepClass], idle: usize) -> bool {
    let count = |is_counted: fn(&StepClass) -> bool| running.iter().filter(|class| is_counted(class)).count();
    let is_within_share = match class.weight {
        Weight::Oversized => count(|other| other.weight == Weight::Oversized) == 0,
        Weight::Heavy => count(|other| other.weight == Weight::Heavy) < MAX_HEAVY_STEPS,
        Weight::Light => !is_light_expiry(&class) || count(is_light_expiry) == 0,
    };
    // One connection is kept for quick steps. It need not be idle, or quick steps that follow each other on all
    // connections would keep every other step from starting.
    let connections = running.len() + idle;
    let leaves_one = count(|other| !is_quick(other)) + 1 < connections;
    idle > 0 && is_within_share && (is_quick(&class) || leaves_one || running.is_empty())
}

/// Whether the step gives its connection back after one round trip.
fn is_quick(class: &StepClass) -> bool {
    class.weight == Weight::Light
        && class.locking == Locking::WhileWriting
        && matches!(class.kind, StepKind::Load | StepKind::FastPath)
}

fn is_light_expiry(class: &StepClass) -> bool {
    class.weight == Weight::Light && class.kind == StepKind::Expiry
}
