//! The load generator: many sessions on one thread, against any CoAP server that creates resources on PUT.

mod fleet;
mod meter;
mod procfs;
mod workloads;

use std::{rc::Rc, time::Duration};

use tokio::{signal::ctrl_c, task::LocalSet, time::sleep};

use self::{fleet::Fleet, meter::Meter};
pub use self::{fleet::identities, meter::Report};
use crate::{client::Target, coap::Code};

/// After Ctrl-C, publishes that are on their way get this long, so that none brings a removed topic back.
const WIND_DOWN: Duration = Duration::from_millis(300);

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Workload {
    /// Each session GETs its topics, one request at a time
    Read,
    /// Each session PUTs to its topics, one confirmable request at a time
    Publish,
    /// All sessions observe one topic, and the next value is published when the last has reached them all
    Notify,
    /// Full handshakes, as many at a time as there are sessions
    Handshake,
    /// Each session subscribes to a topic of its own and falls silent
    Idle,
}

pub struct Plan {
    pub workload: Workload,
    /// The topics are below its path.
    pub target: Target,
    pub identities: Vec<fleet::Identity>,
    pub sessions: usize,
    pub topics: usize,
    pub size: usize,
    pub max_age: Option<u32>,
    /// Operations, or rounds of notifications, a second.
    pub rate: Option<u32>,
    pub warm_up: Duration,
    pub duration: Duration,
    pub patience: Duration,
    /// The server's processes, if they are on this machine.
    pub pids: Vec<u32>,
    /// The topics are there already.
    pub existing: bool,
    /// Topics and idle sessions are left behind.
    pub keep: bool,
}

/// The report, and what went wrong with removing the topics afterwards, if anything.
pub async fn run(plan: Plan) -> anyhow::Result<(Report, Option<anyhow::Error>)> {
    let fleet = Rc::new(Fleet::new(plan).await?);
    let Plan { workload, existing, keep, .. } = fleet.plan;
    let meter = Rc::new(Meter::new(&fleet)?);
    let work = async {
        if !existing {
            fleet.each_topic(Code::PUT).await?;
        }
        match workload {
            Workload::Read => workloads::request(&fleet, &meter, Code::GET).await,
            Workload::Publish => workloads::request(&fleet, &meter, Code::PUT).await,
            Workload::Notify => workloads::notify(&fleet, &meter).await,
            Workload::Handshake => workloads::handshake(&fleet, &meter).await,
            Workload::Idle => workloads::idle(&fleet, &meter).await,
        }
    };
    let steps = async {
        let outcome = tokio::select! {
            outcome = work => outcome,
            Ok(()) = ctrl_c() => {
                meter.stop();
                sleep(WIND_DOWN).await;
                Ok(())
            }
        };
        let is_refused_outright = outcome.is_err() && !fleet.has_created.get();
        let left = tokio::select! {
            removed = fleet.each_topic(Code::DELETE), if !(existing || keep || is_refused_outright) => removed.err(),
            Ok(()) = ctrl_c(), if !(existing || keep || is_refused_outright) => Some(anyhow::anyhow!("interrupted")),
            else => None,
        };
        outcome.map(|()| (meter.report(&fleet.plan), left))
    };
    LocalSet::new().run_until(steps).await
}
