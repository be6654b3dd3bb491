//! The numbers that identify tenants, devices, sessions and the nodes of a cluster.

use serde::{Deserialize, Serialize};

/// A tenant's primary key in the database.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TenantId(pub i64);

/// A device's primary key in the database.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct DeviceId(pub i64);

/// Identifies a session for its whole life. For a DTLS session, the six low bytes are its Connection ID.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SessionId(pub u64);

impl SessionId {
    /// The node that created the session, which is the first byte of the Connection ID.
    pub fn node(self) -> NodeId {
        NodeId((self.0 >> 40) as u8)
    }
}

/// The number of a broker among those that share one database, counted from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u8);

impl NodeId {
    /// The number of a broker that is not part of a cluster.
    pub const FIRST: Self = Self(1);
}
