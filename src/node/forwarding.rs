//! The records that have reached the wrong node of a cluster.

use bytes::Bytes;

use super::engine::Node;
use crate::{
    cluster::Signal,
    dtls::{Dropped, Record},
    model::{identity::NodeId, route::Route},
    util::{rate::RateLimiter, time::Now},
};

/// Only their own node can authenticate them, so the records that are passed on are limited: a second, and in size.
const FORWARD_RATE: u64 = 20_000;

const MAX_FORWARDED_BYTES: usize = 2048;

#[derive(Default)]
pub struct Forwards {
    pub waiting: Vec<(NodeId, Route, Bytes)>,
    rate: Option<RateLimiter>,
}

impl Node {
    /// It has to come before the first session.
    pub fn join_cluster(&mut self, id: NodeId) {
        self.acceptor.node = id;
        self.broker.join_cluster();
    }

    /// The other node that a record's Connection ID names. None is passed on twice.
    pub(super) fn owner_of(&self, route: Route, record: &Record<'_>) -> Option<NodeId> {
        let named = record.cid.first().filter(|_| record.is_protected() && route.via.is_none());
        named
            .map(|number| NodeId(*number))
            .filter(|node| self.broker.is_clustered() && *node != self.acceptor.node)
    }

    pub(super) fn forward(
        &mut self,
        to: NodeId,
        route: Route,
        record: &Record<'_>,
        now: Now,
    ) -> Result<(), Dropped> {
        let spent = RateLimiter::next(self.forwards.rate, FORWARD_RATE, now.instant).ok();
        self.forwards.rate =
            Some(spent.filter(|_| record.wire_len() <= MAX_FORWARDED_BYTES).ok_or(Dropped::NotForwarded)?);
        let mut bytes = Vec::with_capacity(record.wire_len());
        record.write(&mut bytes);
        self.forwards.waiting.push((to, route, bytes.into()));
        self.counters.forwarded_records += 1;
        Ok(())
    }

    pub fn take_signal(&mut self, signal: Signal, now: Now) {
        match signal {
            Signal::FromDevice(route, record) => self.take_datagram(route, &record, now),
            Signal::ToDevice(route, datagram) => {
                self.out.push(route, |bytes| bytes.extend_from_slice(&datagram))
            }
            // The turn that it has caused finds out.
            Signal::Connected => {}
        }
    }
}
