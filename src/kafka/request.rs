//! Which requests are offered, and their decoding.
//!
//! The library reserves room for whatever length an array claims. So each body is first walked by its shape, and
//! reaches the library only if all its elements are really there.

use std::ops::RangeInclusive;

use bytes::Bytes;
use kafka_protocol::{messages::*, protocol::Decodable};

use self::Field::{Blob, Fixed, List, Text, Versions};
use super::wire::{Malformed, Reader};

/// The most elements in all arrays of one request together.
pub const MAX_ELEMENTS: usize = 20_000;

/// These are the last versions without tagged fields, and without static membership of groups. librdkafka compresses
/// only for a broker that names Produce 0, and then uses the newest.
pub const OFFERED: [(ApiKey, RangeInclusive<i16>); 13] = [
    (ApiKey::Produce, 0..=8),
    (ApiKey::Fetch, 4..=11),
    (ApiKey::ListOffsets, 1..=5),
    (ApiKey::Metadata, 0..=8),
    (ApiKey::OffsetCommit, 2..=6),
    (ApiKey::OffsetFetch, 1..=5),
    (ApiKey::FindCoordinator, 0..=2),
    (ApiKey::JoinGroup, 0..=4),
    (ApiKey::Heartbeat, 0..=2),
    (ApiKey::LeaveGroup, 0..=2),
    (ApiKey::SyncGroup, 0..=2),
    (ApiKey::ApiVersions, 0..=4),
    (ApiKey::InitProducerId, 0..=1),
];

#[derive(Debug)]
pub struct Request {
    pub version: i16,
    pub correlation: i32,
    pub body: Body,
}

#[derive(Debug)]
pub enum Body {
    /// Its body says nothing that matters. It tells whether the version is offered.
    ApiVersions(bool),
    Produce(ProduceRequest),
    Fetch(FetchRequest),
    ListOffsets(ListOffsetsRequest),
    Metadata(MetadataRequest),
    OffsetCommit(OffsetCommitRequest),
    OffsetFetch(OffsetFetchRequest),
    FindCoordinator(FindCoordinatorRequest),
    JoinGroup(JoinGroupRequest),
    Heartbeat(HeartbeatRequest),
    LeaveGroup(LeaveGroupRequest),
    SyncGroup(SyncGroupRequest),
    InitProducerId(InitProducerIdRequest),
}

/// The protocol has no answer for any of these but to close the connection.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unreadable {
    #[error("a request is malformed")]
    Malformed,
    #[error("version {version} of request {key} is not offered")]
    NotOffered { key: i16, version: i16 },
    #[error("a request has more than {MAX_ELEMENTS} elements")]
    TooMany,
}

impl From<Malformed> for Unreadable {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

enum Field {
    Fixed(usize),
    Text,
    Blob,
    List(&'static [Field]),
    /// Only in the versions from the first to the second.
    Versions(i16, i16, &'static Field),
}

const LAST: i16 = i16::MAX;
const PRODUCE: &[Field] = &[Text, Fixed(6), List(&[Text, List(&[Fixed(4), Blob])])];
const FETCH: &[Field] = &[
    Fixed(17),
    Versions(7, LAST, &Fixed(8)),
    List(&[Text, List(&[Fixed(16), Versions(5, LAST, &Fixed(8)), Versions(9, LAST, &Fixed(4))])]),
    Versions(7, LAST, &List(&[Text, List(&[Fixed(4)])])),
    Versions(11, LAST, &Text),
];
const LIST_OFFSETS: &[Field] = &[
    Fixed(4),
    Versions(2, LAST, &Fixed(1)),
    List(&[Text, List(&[Fixed(12), Versions(4, LAST, &Fixed(4))])]),
];
const METADATA: &[Field] = &[List(&[Text]), Versions(4, LAST, &Fixed(1)), Versions(8, LAST, &Fixed(2))];
const OFFSET_COMMIT: &[Field] = &[
    Text,
    Fixed(4),
    Text,
    Versions(2, 4, &Fixed(8)),
    List(&[Text, List(&[Fixed(12), Versions(6, LAST, &Fixed(4)), Text])]),
];
const OFFSET_FETCH: &[Field] = &[Text, List(&[Text, List(&[Fixed(4)])])];
const FIND_COORDINATOR: &[Field] = &[Text, Versions(1, LAST, &Fixed(1))];
const JOIN_GROUP: &[Field] = &[Text, Fixed(4), Versions(1, LAST, &Fixed(4)), Text, Text, List(&[Text, Blob])];
const SYNC_GROUP: &[Field] = &[Text, Fixed(4), Text, List(&[Text, Blob])];

/// Takes a frame without its length.
pub fn decode(frame: Bytes) -> Result<Request, Unreadable> {
    let mut reader = Reader(frame);
    let (key, version, correlation) = (reader.i16()?, reader.i16()?, reader.i32()?);
    let offered = OFFERED.iter().find(|(own, versions)| *own as i16 == key && versions.contains(&version));
    if key == ApiKey::ApiVersions as i16 {
        return Ok(Request { version, correlation, body: Body::ApiVersions(offered.is_some()) });
    }
    let _client = reader.string()?;
    let from = (reader.0, version);
    let body = match offered.map(|(key, _)| key) {
        Some(ApiKey::Produce) if version >= 3 => Body::Produce(checked(from, PRODUCE)?),
        Some(ApiKey::Fetch) => Body::Fetch(checked(from, FETCH)?),
        Some(ApiKey::ListOffsets) => Body::ListOffsets(checked(from, LIST_OFFSETS)?),
        Some(ApiKey::Metadata) => Body::Metadata(checked(from, METADATA)?),
        Some(ApiKey::OffsetCommit) => Body::OffsetCommit(checked(from, OFFSET_COMMIT)?),
        Some(ApiKey::OffsetFetch) => Body::OffsetFetch(checked(from, OFFSET_FETCH)?),
        Some(ApiKey::FindCoordinator) => Body::FindCoordinator(checked(from, FIND_COORDINATOR)?),
        Some(ApiKey::JoinGroup) => Body::JoinGroup(checked(from, JOIN_GROUP)?),
        Some(ApiKey::Heartbeat) => Body::Heartbeat(checked(from, &[Text, Fixed(4), Text])?),
        Some(ApiKey::LeaveGroup) => Body::LeaveGroup(checked(from, &[Text, Text])?),
        Some(ApiKey::SyncGroup) => Body::SyncGroup(checked(from, SYNC_GROUP)?),
        Some(ApiKey::InitProducerId) => Body::InitProducerId(checked(from, &[Text, Fixed(4)])?),
        _ => return Err(Unreadable::NotOffered { key, version }),
    };
    Ok(Request { version, correlation, body })
}

fn checked<T: Decodable>((mut body, version): (Bytes, i16), shape: &[Field]) -> Result<T, Unreadable> {
    let (mut reader, mut elements) = (Reader(body.clone()), 0);
    walk(&mut reader, shape, version, &mut elements)?;
    let decoded = T::decode(&mut body, version).map_err(|_| Unreadable::Malformed)?;
    debug_assert_eq!(body.len(), reader.0.len(), "the shape is not the library's");
    Ok(decoded)
}

fn walk(reader: &mut Reader, shape: &[Field], version: i16, elements: &mut usize) -> Result<(), Unreadable> {
    for field in shape {
        match field {
            Fixed(length) => drop(reader.take(*length)?),
            Text => drop(reader.string()?),
            Blob => drop(reader.blob()?),
            Versions(first, last, field) if (*first..=*last).contains(&version) => {
                walk(reader, std::slice::from_ref(field), version, elements)?
            }
            Versions(..) => {}
            List(element) => {
                let count = reader.i32()?.max(0) as usize;
                *elements += count;
                if *elements > MAX_ELEMENTS {
                    return Err(Unreadable::TooMany);
                }
                (0..count).try_for_each(|_| walk(reader, element, version, elements))?;
            }
        }
    }
    Ok(())
}
