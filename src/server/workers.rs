//! The threads that run OpenSSL's handshake steps, so that no established session waits for a signature.

use std::{
    sync::{Arc, Mutex, mpsc},
    thread,
};

use super::input::{Input, InputSender};
use crate::dtls::HandshakeJob;

/// Starts one thread fewer than there are cores, and at least one. The remaining core serves established sessions.
/// The threads end when the returned sender is dropped.
pub fn start(results: &InputSender) -> std::io::Result<mpsc::Sender<HandshakeJob>> {
    let (sender, receiver) = mpsc::channel::<HandshakeJob>();
    let receiver = Arc::new(Mutex::new(receiver));
    let count = thread::available_parallelism().map_or(1, |cores| cores.get().max(2) - 1);
    for _ in 0..count {
        let receiver = receiver.clone();
        let results = results.clone();
        thread::Builder::new().name("handshake".into()).spawn(move || {
            // The lock is released before the job runs.
            let next_job = || receiver.lock().ok()?.recv().ok();
            while let Some(job) = next_job() {
                let _ = results.send(Input::HandshakeJobDone(job.run()));
            }
        })?;
    }
    Ok(sender)
}
