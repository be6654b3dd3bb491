//! The Connection IDs that the broker hands out (RFC 9146). A Connection ID is the low bytes of the session's id,
//! so a record finds its session without a further table, even after the peer's address has changed.

use crate::model::identity::SessionId;

/// The length of the Connection IDs that the broker hands out.
pub const CID_LEN: usize = 6;

/// The session that a Connection ID names.
pub fn session_of(cid: &[u8]) -> SessionId {
    SessionId(cid.iter().fold(0, |id, byte| id << 8 | u64::from(*byte)))
}

/// The Connection ID of a session.
pub fn cid_of(session: SessionId) -> [u8; CID_LEN] {
    let [_, _, cid @ ..] = session.0.to_be_bytes();
    cid
}
