//! The course of one run: create the topics, apply the load, and remove the topics, also after Ctrl-C.

use std::{rc::Rc, time::Duration};

use anyhow::anyhow;
use tokio::{signal::ctrl_c, task::LocalSet, time::sleep};

use super::{fleet::Fleet, meter::Meter, plan::BenchPlan, report::Report, workloads};

/// How long publishes that are in flight get to finish after Ctrl-C, so that none creates a removed topic again.
const DRAIN_TIME: Duration = Duration::from_millis(300);

/// The result of a run that got as far as applying its load, or was interrupted.
pub struct Outcome {
    pub report: Report,
    /// Why the topics could not be removed afterwards. The report is valid all the same.
    pub cleanup_error: Option<anyhow::Error>,
}

/// Carries out `plan` on the current thread. An operation that fails is counted in the report, and only a failure
/// to set the load up is an error.
pub async fn run(plan: BenchPlan) -> anyhow::Result<Outcome> {
    let fleet = Rc::new(Fleet::new(plan).await?);
    let meter = Rc::new(Meter::new(&fleet.plan, fleet.server)?);
    LocalSet::new().run_until(run_and_clean_up(&fleet, &meter)).await
}

async fn run_and_clean_up(fleet: &Rc<Fleet>, meter: &Rc<Meter>) -> anyhow::Result<Outcome> {
    let plan = &fleet.plan;
    let load = async {
        if !plan.topics_exist {
            fleet.create_topics().await?;
        }
        workloads::run(fleet, meter).await
    };
    let result = tokio::select! {
        result = load => result,
        Ok(()) = ctrl_c() => {
            meter.stop();
            sleep(DRAIN_TIME).await;
            Ok(())
        }
    };
    let failed_before_any_topic = result.is_err() && !fleet.has_created_topics();
    let cleanup_error = if plan.topics_exist || plan.keep || failed_before_any_topic {
        None
    } else {
        tokio::select! {
            removed = fleet.remove_topics() => removed.err(),
            Ok(()) = ctrl_c() => Some(anyhow!("interrupted")),
        }
    };
    result?;
    Ok(Outcome { report: meter.report(plan), cleanup_error })
}
