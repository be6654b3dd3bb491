//! Keeps unprotected payloads off the topics that a policy has sealed. Every write passes through here.

use crate::{
    broker::{BrokerError, Change, Publication},
    model::format::PARENT_FORMAT,
    policy::{Permit, Sealing},
    seal::envelope::{Envelope, FORMAT, OSCORE_FORMAT},
};

/// What is known of a publish to a sealed topic before that topic's format is.
#[derive(Clone, Copy, Debug)]
pub struct SealCheck {
    envelope: Result<(), &'static str>,
    oscore: bool,
}

impl SealCheck {
    pub fn check(self, format: u16) -> Result<(), BrokerError> {
        match format {
            FORMAT => self.envelope.map_err(BrokerError::BadlySealed),
            OSCORE_FORMAT if self.oscore => Ok(()),
            _ => Err(BrokerError::NotSealed),
        }
    }
}

impl Change {
    /// Refuses what can be refused now. What depends on the topic is left in the publication for the store.
    pub fn screen(&mut self, permit: &Permit) -> Result<(), BrokerError> {
        let Some(sealing) = permit.sealing() else { return Ok(()) };
        match self {
            Self::Create { format, .. } => check_format(permit, Some(*format)),
            Self::Publish(publication) => publication.screen(permit, sealing),
            Self::Configure(configuration) => {
                check_format(permit, configuration.properties.format)?;
                configuration.initial.iter_mut().try_for_each(|initial| initial.screen(permit, sealing))
            }
            Self::Remove(_) | Self::Directory(..) | Self::Produce(_) => Ok(()),
        }
    }
}

impl Publication {
    fn screen(&mut self, permit: &Permit, sealing: Sealing) -> Result<(), BrokerError> {
        let key = permit.access().principal().key.as_deref();
        let envelope = Envelope::parse(&self.payload).and_then(|envelope| match key {
            _ if !sealing.verify => Ok(()),
            Some(key) if envelope.is_signed_by(key) => Ok(()),
            Some(_) => Err("the countersignature is not that of the publisher's certificate"),
            None => {
                Err("the countersignature cannot be checked, since the publisher has no P-256 certificate")
            }
        });
        let seal_check = SealCheck { envelope, oscore: sealing.oscore };
        match self.format.map(|format| seal_check.check(format)) {
            Some(Ok(())) => {}
            Some(Err(fault @ BrokerError::BadlySealed(_))) => return Err(fault),
            _ => self.seal_check = Some(seal_check),
        }
        Ok(())
    }
}

/// Whether the permit's topic may be given `format`.
pub fn check_format(permit: &Permit, format: Option<u16>) -> Result<(), BrokerError> {
    match (permit.sealing(), format) {
        (None, _) | (_, None | Some(FORMAT | PARENT_FORMAT)) => Ok(()),
        (Some(sealing), Some(OSCORE_FORMAT)) if sealing.oscore => Ok(()),
        _ => Err(BrokerError::PlainOnSealed),
    }
}
