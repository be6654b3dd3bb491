//! Decompression, within a limit.

use std::io::Read;

use bytes::Bytes;
use kafka_protocol::ResponseError;

use super::{
    errors::KafkaError,
    wire::{Malformed, Reader},
};

/// Java's Snappy stream begins with this and two version numbers. Blocks follow, each after its length.
const SNAPPY_STREAM: &[u8] = b"\x82SNAPPY\0";

pub fn inflate(codec: i16, packed: Bytes, limit: usize) -> Result<Bytes, KafkaError> {
    let unpacked = match codec {
        0 => packed,
        1 => read(flate2::bufread::MultiGzDecoder::new(&*packed), limit)?.into(),
        2 => snappy(packed, limit)?.into(),
        3 => read(lz4_flex::frame::FrameDecoder::new(&*packed), limit)?.into(),
        4 => zstd(&packed, limit)?.into(),
        _ => return Err(KafkaError::new(ResponseError::UnsupportedCompressionType, "unknown compression")),
    };
    if unpacked.len() > limit { Err(too_large(limit)) } else { Ok(unpacked) }
}

fn too_large(limit: usize) -> KafkaError {
    KafkaError::too_large(format!("the batch unpacks to more than {limit} bytes"))
}

/// Stops one byte past the limit.
fn read(decoder: impl Read, limit: usize) -> Result<Vec<u8>, Malformed> {
    let mut unpacked = Vec::new();
    decoder.take(limit as u64 + 1).read_to_end(&mut unpacked).map(|_| unpacked).map_err(|_| Malformed)
}

fn snappy(packed: Bytes, limit: usize) -> Result<Vec<u8>, KafkaError> {
    let mut unpacked = Vec::new();
    let mut add = |block: &[u8]| {
        if snap::raw::decompress_len(block).map_err(|_| Malformed)? > limit - unpacked.len() {
            return Err(too_large(limit));
        }
        unpacked.extend(snap::raw::Decoder::new().decompress_vec(block).map_err(|_| Malformed)?);
        Ok(())
    };
    if !packed.starts_with(SNAPPY_STREAM) {
        return add(&packed).map(|()| unpacked);
    }
    let mut reader = Reader(packed);
    reader.take(SNAPPY_STREAM.len() + 8)?;
    while !reader.0.is_empty() {
        add(&reader.blob()?.ok_or(Malformed)?)?;
    }
    Ok(unpacked)
}

/// In one go, so that the output serves as the window, however large a one the frame asks for.
fn zstd(packed: &[u8], limit: usize) -> Result<Vec<u8>, KafkaError> {
    let mut unpacked = Vec::with_capacity(limit);
    match zstd::zstd_safe::decompress(&mut unpacked, packed).map_err(zstd::zstd_safe::get_error_name) {
        Ok(_) => Ok(unpacked),
        Err("Destination buffer is too small") => Err(too_large(limit)),
        Err(_) => Err(Malformed.into()),
    }
}
