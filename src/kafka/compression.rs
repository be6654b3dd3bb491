//! Decompresses the records of a batch, with a limit on the output so that a small batch cannot fill the memory.

use std::io::Read;

use bytes::Bytes;
use kafka_protocol::ResponseError;
use zstd::zstd_safe::{self, zstd_sys::ZSTD_ErrorCode};

use super::{
    errors::KafkaError,
    wire::{Malformed, WireReader},
};

// These are the compression types in a batch's attributes.
const NONE: i16 = 0;
const GZIP: i16 = 1;
const SNAPPY: i16 = 2;
const LZ4: i16 = 3;
const ZSTD: i16 = 4;

/// Java clients frame Snappy with this magic and two 32-bit version numbers. Blocks follow, each after its length.
const SNAPPY_JAVA_MAGIC: &[u8] = b"\x82SNAPPY\0";
const SNAPPY_JAVA_HEADER_BYTES: usize = SNAPPY_JAVA_MAGIC.len() + 8;

/// Zstandard's functions return an error as its negated code.
const ZSTD_OUTPUT_TOO_SMALL: zstd_safe::ErrorCode =
    (ZSTD_ErrorCode::ZSTD_error_dstSize_tooSmall as usize).wrapping_neg();

/// Fails with `MESSAGE_TOO_LARGE` if the output has more than `limit` bytes.
pub fn decompress(compression_type: i16, input: Bytes, limit: usize) -> Result<Bytes, KafkaError> {
    let output = match compression_type {
        NONE => input,
        GZIP => read_limited(flate2::bufread::MultiGzDecoder::new(&*input), limit)?.into(),
        SNAPPY => decompress_snappy(input, limit)?.into(),
        LZ4 => read_limited(lz4_flex::frame::FrameDecoder::new(&*input), limit)?.into(),
        ZSTD => decompress_zstd(&input, limit)?.into(),
        _ => return Err(KafkaError::new(ResponseError::UnsupportedCompressionType, "unknown compression")),
    };
    if output.len() > limit { Err(too_large(limit)) } else { Ok(output) }
}

/// Reads at most one byte past the limit, which is enough for the caller to see that the output is too large.
fn read_limited(decoder: impl Read, limit: usize) -> Result<Vec<u8>, Malformed> {
    let mut output = Vec::new();
    decoder.take(limit as u64 + 1).read_to_end(&mut output).map_err(|_| Malformed)?;
    Ok(output)
}

/// Decompresses either one raw Snappy block, or a series of blocks in the framing that Java clients use.
fn decompress_snappy(input: Bytes, limit: usize) -> Result<Vec<u8>, KafkaError> {
    let mut output = Vec::new();
    if input.starts_with(SNAPPY_JAVA_MAGIC) {
        let mut reader = WireReader::new(input);
        reader.take(SNAPPY_JAVA_HEADER_BYTES)?;
        while !reader.is_empty() {
            let block = reader.nullable_bytes()?.ok_or(Malformed)?;
            append_snappy_block(&mut output, &block, limit)?;
        }
    } else {
        append_snappy_block(&mut output, &input, limit)?;
    }
    Ok(output)
}

fn append_snappy_block(output: &mut Vec<u8>, block: &[u8], limit: usize) -> Result<(), KafkaError> {
    let length = snap::raw::decompress_len(block).map_err(|_| Malformed)?;
    if length > limit - output.len() {
        return Err(too_large(limit));
    }
    output.extend(snap::raw::Decoder::new().decompress_vec(block).map_err(|_| Malformed)?);
    Ok(())
}

/// Decompresses in one call, so that the output serves as the window. A streaming decoder would allocate a window of
/// whatever size the frame asks for.
fn decompress_zstd(input: &[u8], limit: usize) -> Result<Vec<u8>, KafkaError> {
    let mut output = Vec::with_capacity(limit);
    match zstd_safe::decompress(&mut output, input) {
        Ok(_) => Ok(output),
        Err(ZSTD_OUTPUT_TOO_SMALL) => Err(too_large(limit)),
        Err(_) => Err(Malformed.into()),
    }
}

fn too_large(limit: usize) -> KafkaError {
    KafkaError::too_large(format!("the batch unpacks to more than {limit} bytes"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zstd_output_past_the_limit_is_told_from_damaged_input() {
        let input = Bytes::from(zstd::bulk::compress(&[7; 1000], 1).unwrap());
        assert_eq!(decompress(ZSTD, input.clone(), 1000).unwrap(), [7; 1000][..]);
        assert_eq!(decompress(ZSTD, input.clone(), 100), Err(too_large(100)));
        assert_eq!(decompress(ZSTD, input.slice(1..), 1000), Err(Malformed.into()));
    }
}
