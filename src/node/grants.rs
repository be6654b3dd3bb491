//! What the node grants to a session whose requests are served outside it.

use std::sync::Arc;

use crate::{broker::Streams, model::limits::Limits, policy::Access, util::budget::Budget};

/// A copy of an external session's rights and limits, with which its task checks requests without asking the node.
/// The node sends a new copy whenever any of it changes.
#[derive(Clone)]
pub struct SessionGrants {
    pub access: Access,
    pub limits: Limits,
    pub streams: Arc<Streams>,
    /// Requests are charged to this budget, which all external sessions of the device share.
    pub incoming: Budget,
    /// Responses are charged to this budget, which the whole tenant shares.
    pub outgoing: Budget,
}
