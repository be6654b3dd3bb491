//! What the node grants to a session whose requests are served outside it.

use std::sync::Arc;

use crate::{broker::Streams, model::limits::Limits, policy::Access, util::budget::Budget};

#[derive(Clone)]
pub struct SessionGrants {
    pub access: Access,
    pub limits: Limits,
    pub streams: Arc<Streams>,
    /// What the device's requests, and what the tenant's responses, are paid from.
    pub incoming: Budget,
    pub outgoing: Budget,
}
