//! The requests and versions that the listener offers, and their decoding.
//!
//! The `kafka_protocol` crate allocates for whatever length an array claims. So each body is first walked along
//! a schema of its fields, and reaches that crate only if all the elements that it claims are really there.

use std::ops::RangeInclusive;

use bytes::Bytes;
use kafka_protocol::{messages::*, protocol::Decodable};

use self::Field::{Array, Blob, Fixed, Since, Text, Until};
use super::wire::{Malformed, WireReader};

/// The most elements in all arrays of one request together. A request with more closes the connection.
pub const MAX_ELEMENTS: usize = 20_000;

/// The requests and versions that ApiVersions lists.
///
/// Except for ApiVersions, whose body is not decoded, the ranges end at the last versions without tagged fields and
/// without static group membership. Produce is listed from version 0, though only versions from 3 on are decoded:
/// librdkafka compresses only for a broker that lists version 0, and then uses the newest.
pub const OFFERED_VERSIONS: [(ApiKey, RangeInclusive<i16>); 13] = [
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

/// A decoded request, as [`decode`] returns it to the connection.
#[derive(Debug)]
pub struct KafkaRequest {
    pub version: i16,
    /// The response repeats this number, so that the client can match the two.
    pub correlation_id: i32,
    pub body: RequestBody,
}

/// The body of a request, with one variant for each API in [`OFFERED_VERSIONS`].
#[derive(Debug)]
pub enum RequestBody {
    /// The body of ApiVersions only names the client's software, and is not decoded.
    ApiVersions,
    /// ApiVersions in a version that is not offered. Unlike other such requests it is answered, so that the
    /// client learns which version to try next.
    UnsupportedApiVersions,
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

impl RequestBody {
    /// Whether the coordinator takes this request as a sign of life, and ties the member to the connection that
    /// sent it.
    pub fn keeps_group_member_alive(&self) -> bool {
        matches!(self, Self::JoinGroup(_) | Self::SyncGroup(_) | Self::Heartbeat(_) | Self::OffsetCommit(_))
    }
}

/// Why a request cannot be decoded. The protocol has no response for these cases, so the connection is closed.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RequestError {
    #[error("a request is malformed")]
    Malformed,
    #[error("version {version} of request {key} is not offered")]
    NotOffered { key: i16, version: i16 },
    #[error("a request has more than {MAX_ELEMENTS} elements")]
    TooManyElements,
}

impl From<Malformed> for RequestError {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

/// Decodes a frame, given without its length.
pub fn decode(frame: Bytes) -> Result<KafkaRequest, RequestError> {
    let mut reader = WireReader::new(frame);
    let key = reader.i16()?;
    let version = reader.i16()?;
    let correlation_id = reader.i32()?;
    let offered = OFFERED_VERSIONS
        .iter()
        .find(|(api, versions)| *api as i16 == key && versions.contains(&version))
        .map(|(api, _)| api);
    if key == ApiKey::ApiVersions as i16 {
        let body =
            if offered.is_some() { RequestBody::ApiVersions } else { RequestBody::UnsupportedApiVersions };
        return Ok(KafkaRequest { version, correlation_id, body });
    }
    let _client_id = reader.nullable_string()?;
    let encoded = EncodedBody { bytes: reader.into_remaining(), version };
    let body = match offered {
        Some(ApiKey::Produce) if version >= 3 => RequestBody::Produce(encoded.decode(PRODUCE)?),
        Some(ApiKey::Fetch) => RequestBody::Fetch(encoded.decode(FETCH)?),
        Some(ApiKey::ListOffsets) => RequestBody::ListOffsets(encoded.decode(LIST_OFFSETS)?),
        Some(ApiKey::Metadata) => RequestBody::Metadata(encoded.decode(METADATA)?),
        Some(ApiKey::OffsetCommit) => RequestBody::OffsetCommit(encoded.decode(OFFSET_COMMIT)?),
        Some(ApiKey::OffsetFetch) => RequestBody::OffsetFetch(encoded.decode(OFFSET_FETCH)?),
        Some(ApiKey::FindCoordinator) => RequestBody::FindCoordinator(encoded.decode(FIND_COORDINATOR)?),
        Some(ApiKey::JoinGroup) => RequestBody::JoinGroup(encoded.decode(JOIN_GROUP)?),
        Some(ApiKey::Heartbeat) => RequestBody::Heartbeat(encoded.decode(HEARTBEAT)?),
        Some(ApiKey::LeaveGroup) => RequestBody::LeaveGroup(encoded.decode(LEAVE_GROUP)?),
        Some(ApiKey::SyncGroup) => RequestBody::SyncGroup(encoded.decode(SYNC_GROUP)?),
        Some(ApiKey::InitProducerId) => RequestBody::InitProducerId(encoded.decode(INIT_PRODUCER_ID)?),
        _ => return Err(RequestError::NotOffered { key, version }),
    };
    Ok(KafkaRequest { version, correlation_id, body })
}

/// A request's body before it is checked.
struct EncodedBody {
    bytes: Bytes,
    version: i16,
}

impl EncodedBody {
    fn decode<T: Decodable>(mut self, schema: &[Field]) -> Result<T, RequestError> {
        let reader = WireReader::new(self.bytes.clone());
        let mut walker = SchemaWalker { reader, version: self.version, elements: 0 };
        walker.skip_all(schema)?;
        let decoded = T::decode(&mut self.bytes, self.version).map_err(|_| RequestError::Malformed)?;
        debug_assert_eq!(
            self.bytes.len(),
            walker.reader.remaining().len(),
            "the schema is not the library's"
        );
        Ok(decoded)
    }
}

/// Skips over the fields of a body, and counts the elements of its arrays.
struct SchemaWalker {
    reader: WireReader,
    version: i16,
    elements: usize,
}

impl SchemaWalker {
    fn skip_all(&mut self, fields: &[Field]) -> Result<(), RequestError> {
        for field in fields {
            self.skip(field)?;
        }
        Ok(())
    }

    fn skip(&mut self, field: &Field) -> Result<(), RequestError> {
        match field {
            Fixed(length) => drop(self.reader.take(*length)?),
            Text => drop(self.reader.nullable_string()?),
            Blob => drop(self.reader.nullable_bytes()?),
            Since(first, field) if self.version >= *first => self.skip(field)?,
            Until(last, field) if self.version <= *last => self.skip(field)?,
            Since(..) | Until(..) => {}
            Array(element) => {
                // A null array has a negative count.
                let count = self.reader.i32()?.max(0) as usize;
                self.elements += count;
                if self.elements > MAX_ELEMENTS {
                    return Err(RequestError::TooManyElements);
                }
                for _ in 0..count {
                    self.skip_all(element)?;
                }
            }
        }
        Ok(())
    }
}

/// One entry of a request's schema, with just enough detail to find where the field ends.
enum Field {
    /// Integers that take this many bytes together.
    Fixed(usize),
    /// A string, which may be null.
    Text,
    /// Bytes, which may be null.
    Blob,
    /// An array whose elements have these fields.
    Array(&'static [Field]),
    /// A field that exists from this version on.
    Since(i16, &'static Field),
    /// A field that exists up to and including this version.
    Until(i16, &'static Field),
}

// The comments give the names that the fields have in Kafka's protocol guide.
const PRODUCE: &[Field] = &[
    Text,                                     // transactional_id
    Fixed(6),                                 // acks, timeout_ms
    Array(&[Text, Array(PRODUCE_PARTITION)]), // topic_data
];
const PRODUCE_PARTITION: &[Field] = &[
    Fixed(4), // index
    Blob,     // records
];
const FETCH: &[Field] = &[
    Fixed(17),           // replica_id, max_wait_ms, min_bytes, max_bytes, isolation_level
    Since(7, &Fixed(8)), // session_id, session_epoch
    Array(&[Text, Array(FETCH_PARTITION)]), // topics
    Since(7, &Array(&[Text, Array(&[Fixed(4)])])), // forgotten_topics_data
    Since(11, &Text),    // rack_id
];
const FETCH_PARTITION: &[Field] = &[
    Fixed(16),           // partition, fetch_offset, partition_max_bytes
    Since(5, &Fixed(8)), // log_start_offset
    Since(9, &Fixed(4)), // current_leader_epoch
];
const LIST_OFFSETS: &[Field] = &[
    Fixed(4),                                      // replica_id
    Since(2, &Fixed(1)),                           // isolation_level
    Array(&[Text, Array(LIST_OFFSETS_PARTITION)]), // topics
];
const LIST_OFFSETS_PARTITION: &[Field] = &[
    Fixed(12),           // partition_index, timestamp
    Since(4, &Fixed(4)), // current_leader_epoch
];
const METADATA: &[Field] = &[
    Array(&[Text]),      // topics
    Since(4, &Fixed(1)), // allow_auto_topic_creation
    Since(8, &Fixed(2)), // include_cluster_authorized_operations, include_topic_authorized_operations
];
const OFFSET_COMMIT: &[Field] = &[
    Text,                                           // group_id
    Fixed(4),                                       // generation_id
    Text,                                           // member_id
    Until(4, &Fixed(8)),                            // retention_time_ms
    Array(&[Text, Array(OFFSET_COMMIT_PARTITION)]), // topics
];
const OFFSET_COMMIT_PARTITION: &[Field] = &[
    Fixed(12),           // partition_index, committed_offset
    Since(6, &Fixed(4)), // committed_leader_epoch
    Text,                // committed_metadata
];
const OFFSET_FETCH: &[Field] = &[
    Text,                               // group_id
    Array(&[Text, Array(&[Fixed(4)])]), // topics
];
const FIND_COORDINATOR: &[Field] = &[
    Text,                // key
    Since(1, &Fixed(1)), // key_type
];
const JOIN_GROUP: &[Field] = &[
    Text,                 // group_id
    Fixed(4),             // session_timeout_ms
    Since(1, &Fixed(4)),  // rebalance_timeout_ms
    Text,                 // member_id
    Text,                 // protocol_type
    Array(&[Text, Blob]), // protocols
];
const HEARTBEAT: &[Field] = &[
    Text,     // group_id
    Fixed(4), // generation_id
    Text,     // member_id
];
const LEAVE_GROUP: &[Field] = &[
    Text, // group_id
    Text, // member_id
];
const SYNC_GROUP: &[Field] = &[
    Text,                 // group_id
    Fixed(4),             // generation_id
    Text,                 // member_id
    Array(&[Text, Blob]), // assignments
];
const INIT_PRODUCER_ID: &[Field] = &[
    Text,     // transactional_id
    Fixed(4), // transaction_timeout_ms
];
