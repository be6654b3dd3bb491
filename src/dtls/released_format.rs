//! The released layout of a Connection ID, which devices keep across an upgrade and by which nodes relay datagrams.

use super::connection_id::{cid_of, session_of};
use crate::model::identity::{NodeId, SessionId};

#[test]
fn a_connection_id_names_its_session_and_begins_with_its_node() {
    let (cid, session) = ([3, 0xa1, 0xa2, 0xa3, 0xa4, 0xa5], SessionId(0x03a1_a2a3_a4a5));
    assert_eq!(session_of(&cid), session);
    assert_eq!(cid_of(session), cid);
    assert_eq!(session.node(), NodeId(3));
}
