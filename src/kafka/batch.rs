//! Decodes and encodes record batches, in Kafka's format with magic 2.
//!
//! The codec of the `kafka_protocol` crate is not used, because it decompresses without a limit, and cannot write a
//! batch whose last offsets have no records.

use std::ops::Range;

use bytes::{BufMut, Bytes};
use kafka_protocol::ResponseError;

use super::{
    compression::decompress,
    errors::KafkaError,
    wire::{Malformed, WireReader, put_varint, put_varint_bytes},
};
use crate::broker::Record;

/// The most records in a produced batch, which is also the most that librdkafka sends. A larger batch is refused.
pub const MAX_RECORDS: usize = 10_000;
/// The room for headers and framing that a request or a batch gets beside one payload of the tenant's largest size.
pub const PAYLOAD_MARGIN: usize = 64 << 10;
/// The record header that holds the CoAP Content-Format, in decimal.
pub const FORMAT_HEADER: &str = "ct";
/// The record header that tells a consumer which device has published the record.
const DEVICE_HEADER: &str = "device";

const MAGIC: u8 = 2;
/// The bits of a batch's attributes that hold its compression type.
const COMPRESSION_BITS: i16 = 0x07;
/// The bits of a batch's attributes that mark it as transactional, or as a control batch.
const TRANSACTION_BITS: i16 = 0x30;
/// The size of the two leading fields that the batch's length does not include: the base offset and the length itself.
const LOG_OVERHEAD: usize = 12;
/// The size of the fields that the batch's length includes but the CRC does not cover: the leader epoch, the magic and
/// the CRC itself.
const UNCHECKED_BYTES: usize = 9;

// The protocol writes these in place of a value that is absent.
const NO_TIMESTAMP: i64 = -1;
const NO_PRODUCER_ID: i64 = -1;
const NO_PRODUCER_EPOCH: i16 = -1;
const NO_SEQUENCE: i32 = -1;
const NO_LEADER_EPOCH: i32 = -1;

/// A batch as a producer has sent it.
#[derive(Debug)]
pub struct DecodedBatch {
    /// The producer's id, or `None` if the producer is not idempotent.
    pub producer_id: Option<i64>,
    pub producer_epoch: i16,
    /// The sequence number of the first record, if the producer numbers its records.
    pub base_sequence: Option<i32>,
    /// When the producer made the first record.
    pub base_timestamp: i64,
    /// The batch's records, of which there is at least one.
    pub records: Vec<DecodedRecord>,
}

/// A record of a [`DecodedBatch`]. Its fields are slices of the batch, and keep all of it in memory.
#[derive(Debug)]
pub struct DecodedRecord {
    pub key: Option<Bytes>,
    /// The record's value. A null value is read as an empty one.
    pub value: Bytes,
    /// The value of the last `ct` header.
    pub format: Option<Bytes>,
}

/// Decodes `bytes`, which have to be exactly one batch whose records decompress to at most `limit` bytes.
pub fn decode(bytes: Bytes, limit: usize) -> Result<DecodedBatch, KafkaError> {
    let mut reader = checked_body(bytes)?;
    let attributes = reader.i16()?;
    let _last_offset_delta = reader.i32()?;
    let base_timestamp = reader.i64()?;
    let _max_timestamp = reader.i64()?;
    if attributes & TRANSACTION_BITS != 0 {
        return Err(KafkaError::no_transactions());
    }
    let producer_id = reader.i64()?;
    let producer_epoch = reader.i16()?;
    let base_sequence = reader.i32()?;
    let record_count = reader.i32()?;
    if record_count > MAX_RECORDS as i32 {
        return Err(KafkaError::too_large(format!("the batch has more than {MAX_RECORDS} records")));
    }

    let decompressed = decompress(attributes & COMPRESSION_BITS, reader.into_remaining(), limit)?;
    let mut reader = WireReader::new(decompressed);
    let mut records = Vec::new();
    for _ in 0..record_count {
        let record = reader.varint_bytes()?.ok_or(Malformed)?;
        records.push(decode_record(record)?);
    }
    if records.is_empty() || !reader.is_empty() {
        return Err(Malformed.into());
    }
    Ok(DecodedBatch {
        producer_id: (producer_id >= 0).then_some(producer_id),
        producer_epoch,
        base_sequence: (base_sequence >= 0).then_some(base_sequence),
        base_timestamp,
        records,
    })
}

/// Checks a batch's length, magic and CRC, and returns a reader of the bytes that the CRC covers.
fn checked_body(bytes: Bytes) -> Result<WireReader, KafkaError> {
    let mut input = WireReader::new(bytes);
    let _base_offset = input.i64()?;
    let mut batch = WireReader::new(input.nullable_bytes()?.ok_or(Malformed)?);
    let _leader_epoch = batch.i32()?;
    if batch.u8()? != MAGIC {
        let message = "only batches with magic 2 are taken";
        return Err(KafkaError::new(ResponseError::UnsupportedForMessageFormat, message));
    }
    if !input.is_empty() {
        return Err(KafkaError::invalid_record("a request has one batch for each partition"));
    }
    let crc = batch.i32()? as u32;
    if crc != crc32c::crc32c(batch.remaining()) {
        return Err(KafkaError::new(ResponseError::CorruptMessage, "the batch's checksum is wrong"));
    }
    Ok(batch)
}

fn decode_record(bytes: Bytes) -> Result<DecodedRecord, Malformed> {
    let mut reader = WireReader::new(bytes);
    let _attributes = reader.u8()?;
    let _timestamp_delta = reader.varint()?;
    let _offset_delta = reader.varint()?;
    let key = reader.varint_bytes()?;
    let value = reader.varint_bytes()?.unwrap_or_default();
    let header_count = reader.varint()?;
    let mut format = None;
    for _ in 0..header_count {
        let header_name = reader.varint_bytes()?;
        let header_value = reader.varint_bytes()?;
        if header_name.is_some_and(|name| name == FORMAT_HEADER) {
            format = header_value;
        }
    }
    if reader.is_empty() { Ok(DecodedRecord { key, value, format }) } else { Err(Malformed) }
}

/// Encodes one uncompressed batch that covers all of `offsets`, which must not be empty.
///
/// `records` are those of the range that the consumer may see, and there may be none. The consumer continues after the
/// whole range, as it does after a batch that Kafka has compacted.
pub fn encode(records: &[Record], offsets: Range<i64>) -> Vec<u8> {
    let base_timestamp = records.first().map_or(NO_TIMESTAMP, timestamp_of);
    let max_timestamp = records.last().map_or(NO_TIMESTAMP, timestamp_of);
    let last_offset_delta = (offsets.end - offsets.start - 1) as i32;

    let mut body = Vec::with_capacity(64 + records.iter().map(Record::size).sum::<usize>());
    body.put_i16(0); // No attribute is set.
    body.put_i32(last_offset_delta);
    body.put_i64(base_timestamp);
    body.put_i64(max_timestamp);
    body.put_i64(NO_PRODUCER_ID);
    body.put_i16(NO_PRODUCER_EPOCH);
    body.put_i32(NO_SEQUENCE);
    body.put_i32(records.len() as i32);
    let mut encoded_record = Vec::new();
    for record in records {
        encoded_record.clear();
        encode_record(&mut encoded_record, record, offsets.start, base_timestamp);
        put_varint_bytes(&mut body, &encoded_record);
    }

    let batch_length = UNCHECKED_BYTES + body.len();
    let mut batch = Vec::with_capacity(LOG_OVERHEAD + batch_length);
    batch.put_i64(offsets.start);
    batch.put_i32(batch_length as i32);
    batch.put_i32(NO_LEADER_EPOCH);
    batch.put_u8(MAGIC);
    batch.put_u32(crc32c::crc32c(&body));
    batch.extend(body);
    batch
}

/// Writes a record without its length. The key is the record's topic, and the value its payload.
fn encode_record(out: &mut Vec<u8>, record: &Record, base_offset: i64, base_timestamp: i64) {
    out.put_u8(0); // No attribute is set.
    put_varint(out, timestamp_of(record) - base_timestamp);
    put_varint(out, record.number - base_offset);
    put_varint_bytes(out, record.topic.as_str().as_bytes());
    put_varint_bytes(out, &record.payload);
    let format = record.format.to_string();
    let headers =
        [(FORMAT_HEADER, format.as_str()), (DEVICE_HEADER, record.device.as_deref().unwrap_or_default())];
    put_varint(out, headers.len() as i64);
    for (name, value) in headers {
        put_varint_bytes(out, name.as_bytes());
        put_varint_bytes(out, value.as_bytes());
    }
}

fn timestamp_of(record: &Record) -> i64 {
    record.time.map_or(NO_TIMESTAMP, |time| time.0)
}
