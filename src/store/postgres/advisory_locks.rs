//! The keys of the advisory locks that coapost takes. Brokers of different versions must agree on them.

/// The first half of every key, "coap" in ASCII. The second half says which lock it is.
pub const LOCK_CLASS: i32 = 0x636f_6170;
/// A process holds this lock while it creates or opens the broker's CA.
pub const SETUP_LOCK: i32 = 1;
/// A single broker holds this lock exclusively, and the nodes of a cluster share it.
pub const BROKER_LOCK: i32 = 2;
/// The base of the nodes' keys. Node `n` of a cluster holds the lock `NODE_LOCKS + n` exclusively.
pub const NODE_LOCKS: i32 = 256;
