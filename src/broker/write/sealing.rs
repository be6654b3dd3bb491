//! Keeps unprotected payloads off *sealed* topics, for which the policy requires end-to-end encrypted payloads.
//!
//! Whether a payload is acceptable depends on the topic's format, which a publish need not name and only the store
//! knows for certain. So the check has two steps. [`SealCheck::new`] examines the payload before the write is queued,
//! and [`SealCheck::check`] decides once the format is known.

use crate::{
    broker::error::BrokerError,
    model::format::PARENT_FORMAT,
    policy::{Permit, Sealing},
    seal::envelope::{Envelope, FORMAT, OSCORE_FORMAT},
};

/// The result of examining a payload for a sealed topic. It is kept until that topic's format is known.
#[derive(Clone, Copy, Debug)]
pub struct SealCheck {
    /// Whether the payload is a valid envelope, or else what is wrong with it.
    envelope: Result<(), &'static str>,
    /// Whether the policy also accepts OSCORE payloads, which the broker cannot examine.
    allows_oscore: bool,
}

impl SealCheck {
    /// Examines a payload. If the policy asks for it, this verifies a signature, which is slow.
    pub(super) fn new(payload: &[u8], permit: &Permit, sealing: Sealing) -> Self {
        Self { envelope: check_envelope(payload, permit, sealing), allows_oscore: sealing.oscore }
    }

    /// Decides whether the payload may be published to a topic that has `format`.
    pub(super) fn check(self, format: u16) -> Result<(), BrokerError> {
        match format {
            FORMAT => self.envelope.map_err(BrokerError::BadlySealed),
            OSCORE_FORMAT if self.allows_oscore => Ok(()),
            _ => Err(BrokerError::NotSealed),
        }
    }
}

fn check_envelope(payload: &[u8], permit: &Permit, sealing: Sealing) -> Result<(), &'static str> {
    let envelope = Envelope::parse(payload)?;
    if !sealing.verify {
        return Ok(());
    }
    match permit.access().principal().key.as_deref() {
        Some(key) if envelope.is_signed_by(key) => Ok(()),
        Some(_) => Err("the countersignature is not that of the publisher's certificate"),
        None => Err("the countersignature cannot be checked, since the publisher has no P-256 certificate"),
    }
}

/// Checks that the permit's topic may be given `format`. A sealed topic takes only formats for protected payloads.
pub(super) fn check_format(permit: &Permit, format: Option<u16>) -> Result<(), BrokerError> {
    let Some(sealing) = permit.sealing() else { return Ok(()) };
    match format {
        None | Some(FORMAT | PARENT_FORMAT) => Ok(()),
        Some(OSCORE_FORMAT) if sealing.oscore => Ok(()),
        Some(_) => Err(BrokerError::UnsealedFormat),
    }
}
