//! Record batches, in the format with magic 2.
//!
//! The library's own codec unpacks without a limit, and cannot write a batch that ends in a gap.

use std::ops::Range;

use bytes::{BufMut, Bytes};
use kafka_protocol::ResponseError;

use super::{
    compression::inflate,
    errors::KafkaError,
    wire::{Malformed, Reader, put_short_blob, put_varint},
};
use crate::broker::Record;

/// The most records in a batch that is produced. It is also the most that librdkafka sends.
pub const MAX_RECORDS: usize = 10_000;
const MAGIC: u8 = 2;
const CODEC_BITS: i16 = 0x07;
/// Those of a transaction's records, and of its markers.
const TRANSACTION_BITS: i16 = 0x30;
pub const FORMAT_HEADER: &str = "ct";
const DEVICE_HEADER: &str = "device";

/// A batch as a producer has sent it.
#[derive(Debug)]
pub struct Sent {
    /// Negative without idempotence.
    pub producer: i64,
    pub epoch: i16,
    pub sequence: i32,
    /// When the producer made the first record.
    pub time: i64,
    pub records: Vec<SentRecord>,
}

/// Its parts keep the whole batch in memory.
#[derive(Debug)]
pub struct SentRecord {
    pub key: Option<Bytes>,
    pub value: Bytes,
    /// The last `ct` header.
    pub format: Option<Bytes>,
}

/// `bytes` have to be exactly one batch, whose records unpack to at most `limit` bytes.
pub fn decode(bytes: Bytes, limit: usize) -> Result<Sent, KafkaError> {
    let mut outer = Reader(bytes);
    let (_offset, mut reader) = (outer.i64()?, Reader(outer.blob()?.ok_or(Malformed)?));
    if (reader.i32()?, reader.take(1)?).1[..] != [MAGIC] {
        return Err(KafkaError::new(
            ResponseError::UnsupportedForMessageFormat,
            "only batches with magic 2 are taken",
        ));
    }
    if !outer.0.is_empty() {
        return Err(KafkaError::invalid("a request has one batch for each partition"));
    }
    if reader.i32()? as u32 != crc32c::crc32c(&reader.0) {
        return Err(KafkaError::new(ResponseError::CorruptMessage, "the batch's checksum is wrong"));
    }
    let (attributes, _last_offset, time, _last_time) =
        (reader.i16()?, reader.i32()?, reader.i64()?, reader.i64()?);
    if attributes & TRANSACTION_BITS != 0 {
        return Err(no_transactions());
    }
    let (producer, epoch, sequence, count) = (reader.i64()?, reader.i16()?, reader.i32()?, reader.i32()?);
    if count > MAX_RECORDS as i32 {
        return Err(KafkaError::too_large(format!("the batch has more than {MAX_RECORDS} records")));
    }
    let mut reader = Reader(inflate(attributes & CODEC_BITS, reader.0, limit)?);
    let records: Result<Vec<_>, _> =
        (0..count).map(|_| record(Reader(reader.short_blob()?.ok_or(Malformed)?))).collect();
    match records? {
        records if records.is_empty() || !reader.0.is_empty() => Err(Malformed.into()),
        records => Ok(Sent { producer, epoch, sequence, time, records }),
    }
}

pub fn no_transactions() -> KafkaError {
    KafkaError::new(ResponseError::TransactionalIdAuthorizationFailed, "this broker offers no transactions")
}

fn record(mut reader: Reader) -> Result<SentRecord, Malformed> {
    let _attributes_time_and_offset = (reader.take(1)?, reader.varint()?, reader.varint()?);
    let (key, value, mut format) = (reader.short_blob()?, reader.short_blob()?.unwrap_or_default(), None);
    for _ in 0..reader.varint()? {
        if let (Some(name), value) = (reader.short_blob()?, reader.short_blob()?)
            && name == FORMAT_HEADER
        {
            format = value;
        }
    }
    if reader.0.is_empty() { Ok(SentRecord { key, value, format }) } else { Err(Malformed) }
}

/// One batch that covers all offsets of `span`, which is not empty. A consumer goes on after it, as after a batch that
/// was compacted, however few of them it holds.
pub fn encode(records: &[Record], span: Range<i64>) -> Vec<u8> {
    let time = |record: &Record| record.time.map_or(-1, |time| time.0);
    let [first_time, last_time] = [records.first(), records.last()].map(|record| record.map_or(-1, time));
    let (mut body, mut one) =
        (Vec::with_capacity(64 + records.iter().map(Record::size).sum::<usize>()), Vec::new());
    body.put_i16(0);
    body.put_i32((span.end - span.start - 1) as i32);
    body.put_i64(first_time);
    body.put_i64(last_time);
    // No producer, epoch or sequence number.
    body.put_bytes(0xff, 14);
    body.put_i32(records.len() as i32);
    for record in records {
        one.clear();
        one.put_u8(0);
        put_varint(&mut one, time(record) - first_time);
        put_varint(&mut one, record.number - span.start);
        put_short_blob(&mut one, record.topic.as_str().as_bytes());
        put_short_blob(&mut one, &record.payload);
        put_varint(&mut one, 2);
        let (format, device) = (record.format.to_string(), record.device.as_deref().unwrap_or_default());
        [FORMAT_HEADER, &format, DEVICE_HEADER, device]
            .iter()
            .for_each(|text| put_short_blob(&mut one, text.as_bytes()));
        put_short_blob(&mut body, &one);
    }
    let mut batch = Vec::with_capacity(21 + body.len());
    batch.put_i64(span.start);
    batch.put_i32(9 + body.len() as i32);
    // No leader epoch.
    batch.put_i32(-1);
    batch.put_u8(MAGIC);
    batch.put_u32(crc32c::crc32c(&body));
    batch.extend(body);
    batch
}
