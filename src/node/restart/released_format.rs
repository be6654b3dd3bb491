//! The released format of saved sessions, which one version writes when it stops and the next reads when it starts.

use super::SavedChunk;
use crate::{
    model::identity::{Credential, Secret},
    util::{released_format::hex, time::Timestamp},
};

/// Every field and variant that a saved session can hold occurs in this chunk.
const SESSIONS: &str = include_str!("released_format/sessions.hex");

fn decode() -> SavedChunk {
    SavedChunk::decode(&Secret::new(hex(SESSIONS)), Timestamp(1_800_000_000_000)).unwrap()
}

#[test]
fn saved_sessions_encode_to_the_bytes_that_they_were_decoded_from() {
    // The generic values are compared first, because their difference shows the names of the fields.
    let generic = |bytes: &[u8]| ciborium::from_reader::<ciborium::Value, _>(&bytes[1..]).unwrap();
    let encoded = decode().encode().unwrap();
    assert_eq!(generic(encoded.expose()), generic(&hex(SESSIONS)));
    assert_eq!(encoded.expose(), hex(SESSIONS));
}

#[test]
fn saved_sessions_name_their_devices_and_credentials() {
    let chunk = decode();
    assert_eq!(chunk.saved_at, Timestamp(1_700_000_000_000));
    let found: Vec<_> = chunk
        .sessions
        .iter()
        .map(|saved| (saved.id.0, saved.tenant.0, saved.device.0, saved.idle_ms))
        .collect();
    assert_eq!(found, [(1001, 7, 11, 1500), (1002, 7, 12, 2500), (1003, 7, 13, 3500)]);
    assert_eq!(*chunk.sessions[2].credential, Credential::Psk(b"psk-t3"[..].into()));
}
