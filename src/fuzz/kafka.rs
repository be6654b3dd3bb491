//! Targets for the decoders of the Kafka listener.

use bytes::Bytes;

use crate::kafka::{batch, request};

/// The limit on a batch's records after decompression. It is small, so that inputs can reach it.
const MAX_BATCH_BYTES: usize = 64 << 10;

/// Decodes the input as a request frame without its length prefix, and then any record batches in it. The
/// decoder itself asserts that it reads the frame's layout as the `kafka-protocol` crate does.
pub fn requests(input: &[u8]) {
    let Ok(request::KafkaRequest { body: request::RequestBody::Produce(produce), .. }) =
        request::decode(Bytes::copy_from_slice(input))
    else {
        return;
    };
    for partition in produce.topic_data.iter().flat_map(|topic| &topic.partition_data) {
        if let Some(records) = &partition.records {
            check_batch(records.clone());
        }
    }
}

/// Decodes the input as the part of a record batch that follows the checksum. The fields up to there are
/// computed, since no fuzzer would guess a checksum.
pub fn batches(input: &[u8]) {
    let base_offset = [0; 8];
    let leader_epoch = [0; 4];
    let magic = [2];
    let checksum = crc32c::crc32c(input).to_be_bytes();
    let after_length = [&leader_epoch[..], &magic, &checksum, input].concat();
    let length = (after_length.len() as u32).to_be_bytes();
    check_batch([&base_offset[..], &length, &after_length].concat().into());
}

/// Checks that a batch which decodes is within the limits on its records and their size.
fn check_batch(bytes: Bytes) {
    let Ok(batch::DecodedBatch { records, .. }) = batch::decode(bytes, MAX_BATCH_BYTES) else { return };
    assert!((1..=batch::MAX_RECORDS).contains(&records.len()));
    let size = |record: &batch::DecodedRecord| record.value.len() + record.key.as_ref().map_or(0, Bytes::len);
    assert!(records.iter().map(size).sum::<usize>() <= MAX_BATCH_BYTES);
}
