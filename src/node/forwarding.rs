//! Passes on the DTLS records that have reached the wrong node of a cluster.
//!
//! When a NAT gives a device a new address, the load balancer may send its records to another node. The first byte of
//! the Connection ID names the node that has the session.

use std::time::Instant;

use bytes::Bytes;

use crate::{
    dtls::{Dropped, Record},
    model::{identity::NodeId, route::Route},
    util::rate::RateLimiter,
};

/// The most records that this node forwards in a second. Only the node that has the session can authenticate a record,
/// so anyone can make this node forward. Records over this rate, or larger than [`MAX_RECORD_BYTES`], are dropped.
const MAX_RECORDS_PER_SECOND: u64 = 20_000;
const MAX_RECORD_BYTES: usize = 2048;

/// Queues the records that belong to other nodes' sessions. Only a node of a cluster has a forwarder. The server takes
/// the queued records in each turn.
pub struct Forwarder {
    own_node: NodeId,
    queued: Vec<ForwardedRecord>,
    rate: Option<RateLimiter>,
}

/// A record on its way to the node that has its session.
pub struct ForwardedRecord {
    pub to: NodeId,
    /// The route on which the record reached this node.
    pub route: Route,
    pub bytes: Bytes,
}

impl Forwarder {
    pub fn new(own_node: NodeId) -> Self {
        Self { own_node, queued: Vec::new(), rate: None }
    }

    /// Returns the other node that the record's Connection ID names. It returns `None` for a record that was already
    /// forwarded, so that no record can loop between nodes.
    pub fn destination(&self, route: Route, record: &Record<'_>) -> Option<NodeId> {
        let named = NodeId(*record.cid.first()?);
        (record.is_protected() && route.via.is_none() && named != self.own_node).then_some(named)
    }

    pub fn forward(
        &mut self,
        to: NodeId,
        route: Route,
        record: &Record<'_>,
        now: Instant,
    ) -> Result<(), Dropped> {
        if record.wire_len() > MAX_RECORD_BYTES {
            return Err(Dropped::NotForwarded);
        }
        let rate = RateLimiter::next(self.rate, MAX_RECORDS_PER_SECOND, now);
        self.rate = Some(rate.map_err(|_| Dropped::NotForwarded)?);
        let mut bytes = Vec::with_capacity(record.wire_len());
        record.write(&mut bytes);
        self.queued.push(ForwardedRecord { to, route, bytes: bytes.into() });
        Ok(())
    }

    pub fn take_queued(&mut self) -> Vec<ForwardedRecord> {
        std::mem::take(&mut self.queued)
    }
}
