//! Targets for the Kafka door's decoders.

use bytes::Bytes;

use crate::kafka::{batch, request};

/// Small, so that inputs can reach it.
const LIMIT: usize = 64 << 10;

/// A frame without its length. The decoder itself asserts that its shapes are the library's.
pub fn requests(input: &[u8]) {
    if let Ok(request::Request { body: request::Body::Produce(produce), .. }) =
        request::decode(Bytes::copy_from_slice(input))
    {
        let partitions = produce.topic_data.iter().flat_map(|topic| &topic.partition_data);
        partitions.filter_map(|partition| partition.records.clone()).for_each(check);
    }
}

/// What follows a batch's checksum. The part before is made to fit, since no fuzzer would get past it.
pub fn batches(input: &[u8]) {
    let length = (9 + input.len() as u32).to_be_bytes();
    check(
        [&[0; 8][..], &length, &[0, 0, 0, 0, 2], &crc32c::crc32c(input).to_be_bytes(), input].concat().into(),
    );
}

fn check(bytes: Bytes) {
    let Ok(batch::Sent { records, .. }) = batch::decode(bytes, LIMIT) else { return };
    assert!((1..=batch::MAX_RECORDS).contains(&records.len()));
    let size = |record: &batch::SentRecord| record.value.len() + record.key.as_ref().map_or(0, Bytes::len);
    assert!(records.iter().map(size).sum::<usize>() <= LIMIT);
}
