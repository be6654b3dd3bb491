//! The keys of the advisory locks that coapost takes. Brokers of different versions must agree on them.

/// The first half of most keys, "coap" in ASCII. The second half says which lock it is.
pub const LOCK_CLASS: i32 = 0x636f_6170;
/// A process holds this lock while it creates or opens the broker's CA.
pub const SETUP_LOCK: i32 = 1;
/// A single broker holds this lock exclusively, and the nodes of a cluster share it.
pub const BROKER_LOCK: i32 = 2;
/// An operator's change that adds an external CA holds this lock until its commit, so that no other change can
/// invalidate its check that no two tenants share a CA.
pub const TRUST_LOCK: i32 = 3;
/// The base of the nodes' keys. Node `n` of a cluster holds the lock `NODE_LOCKS + n` exclusively.
pub const NODE_LOCKS: i32 = 256;
/// The base of the keys that the connections for commits hold. The keys form groups of [`COMMIT_LOCKS_PER_NODE`]. Group
/// 0 is for a single broker, and group `n` is for node `n` of a cluster.
pub const COMMIT_LOCKS: i32 = 4096;
pub const COMMIT_LOCKS_PER_NODE: i32 = 16;

/// The first half of the key that a change to a tenant holds. The second half is a hash of the tenant's name.
pub const TENANT_LOCK_CLASS: i32 = LOCK_CLASS + 1;
/// The first half of the key that an import of devices holds. The second half is the low 32 bits of the tenant's id.
pub const IMPORT_LOCK_CLASS: i32 = LOCK_CLASS + 2;
