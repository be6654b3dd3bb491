//! The partitions whose new records wake a connection's Fetch request.

use super::{context::RequestContext, session::NodeRequest};
use crate::{broker::PartitionId, policy::Scope};

/// The most partitions that a connection subscribes to. The node adds and removes them all at once, on the thread that
/// serves every session.
const MAX_PARTITIONS: usize = 256;

/// A connection's copy of its subscription at the node.
///
/// The Fetch handler calls [`update`](Self::update) before each read. The subscription outlasts the request, so a
/// consumer that keeps fetching the same partitions sends the node nothing.
#[derive(Default)]
pub struct FetchSubscription {
    /// The ids are sorted, and none is repeated.
    partitions: Vec<PartitionId>,
}

impl FetchSubscription {
    pub fn partitions(&self) -> &[PartitionId] {
        &self.partitions
    }

    /// Whether the connection fetches too many partitions to subscribe to them, and has to poll instead.
    pub fn has_to_poll(&self) -> bool {
        self.partitions.len() > MAX_PARTITIONS
    }

    /// Subscribes to exactly `partitions`. Any record that is appended to them after this returns wakes the connection,
    /// unless it [has to poll](Self::has_to_poll).
    pub async fn update(&mut self, context: &RequestContext<'_>, mut partitions: Vec<(Scope, PartitionId)>) {
        partitions.sort_by_key(|(_, id)| *id);
        partitions.dedup_by_key(|(_, id)| *id);
        if partitions.iter().map(|(_, id)| id).eq(&self.partitions) {
            return;
        }
        self.partitions = partitions.iter().map(|(_, id)| *id).collect();
        if self.has_to_poll() {
            partitions.clear();
        }
        let session = context.session.id;
        context.listener.ask_node(|done| NodeRequest::Subscribe { session, partitions, done }).await;
    }
}
