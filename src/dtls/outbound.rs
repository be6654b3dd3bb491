//! The buffer through which this layer sends without doing I/O.

use std::ops::Range;

use crate::model::{identity::NodeId, route::Route};

/// Datagrams that are ready to be sent, in one reusable buffer. Handshakes and sessions add to it. The socket's
/// owner then sends what [`Self::iter`] yields, and calls [`Self::clear`].
#[derive(Default)]
pub struct Outbound {
    bytes: Vec<u8>,
    datagrams: Vec<(Route, Range<usize>)>,
}

impl Outbound {
    pub fn iter(&self) -> impl Iterator<Item = (Route, &[u8])> + Clone {
        self.datagrams.iter().filter_map(|(route, range)| Some((*route, self.bytes.get(range.clone())?)))
    }

    pub fn len(&self) -> usize {
        self.datagrams.len()
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.datagrams.clear();
    }

    /// Removes the datagrams that have to leave through another node of the cluster, and passes each to `take`.
    pub fn drain_forwarded(&mut self, mut take: impl FnMut(NodeId, Route, &[u8])) {
        self.datagrams.retain(|(route, range)| {
            let (Some(node), Some(bytes)) = (route.via, self.bytes.get(range.clone())) else { return true };
            take(node, *route, bytes);
            false
        });
    }

    /// Adds the datagram that `write` appends to the buffer, unless it is empty.
    pub fn push(&mut self, route: Route, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        write(&mut self.bytes);
        if self.bytes.len() > start {
            self.datagrams.push((route, start..self.bytes.len()));
        }
    }
}
