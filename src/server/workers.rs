//! The threads that run OpenSSL's handshake steps for DTLS and TLS, so that no established session and no statement of
//! the store waits for a signature.

use std::{net::IpAddr, thread};

use super::input::{Input, InputSender};
use crate::{
    dtls::HandshakeJob,
    model::{identity::TenantId, origin::Origin},
    util::worker_pool::{Job, WorkerPool},
};

/// Runs handshake steps, and divides the threads' time by the [`Origin`] of each.
pub struct HandshakeWorkers {
    /// The Kafka listener submits its steps to a clone of this.
    pub pool: WorkerPool<Option<TenantId>, IpAddr>,
    results: InputSender,
}

impl HandshakeWorkers {
    /// Starts the foreground and the background threads. Of each kind there is one fewer than there are cores, and at
    /// least one, so that neither kind can take every core from the established sessions on a machine with several.
    pub fn start(results: &InputSender) -> std::io::Result<Self> {
        let threads = thread::available_parallelism().map_or(1, |cores| cores.get().max(2) - 1);
        Ok(Self { pool: WorkerPool::start("handshake", threads)?, results: results.clone() })
    }

    /// Queues a step of a DTLS handshake. Its result goes to the driver, unless the handshake ends before its turn.
    pub fn submit(&self, job: HandshakeJob) {
        let Origin { tenant, source } = job.origin;
        let liveness = job.liveness.clone();
        let results = self.results.clone();
        let run = Box::new(move || {
            let _ = results.send(Input::HandshakeJobDone(job.run()));
        });
        self.pool.submit(tenant, source, Job { liveness, run });
    }
}
