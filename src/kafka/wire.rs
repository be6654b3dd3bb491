//! Reads and writes the primitive types of Kafka's protocol.

use bytes::{Buf, BufMut, Bytes};

/// The length that the protocol writes for a null string or null bytes.
const NULL_LENGTH: i64 = -1;

/// Reads values off the front of a buffer.
///
/// A length is never trusted: strings and bytes are slices of the buffer, so nothing is allocated for them.
pub struct WireReader {
    remaining: Bytes,
}

/// The input ends too early, or holds a value that is not allowed.
#[derive(Debug, PartialEq, Eq)]
pub struct Malformed;

impl WireReader {
    pub fn new(bytes: Bytes) -> Self {
        Self { remaining: bytes }
    }

    pub fn is_empty(&self) -> bool {
        self.remaining.is_empty()
    }

    pub fn remaining(&self) -> &[u8] {
        &self.remaining
    }

    pub fn into_remaining(self) -> Bytes {
        self.remaining
    }

    pub fn take(&mut self, length: usize) -> Result<Bytes, Malformed> {
        if length <= self.remaining.len() { Ok(self.remaining.split_to(length)) } else { Err(Malformed) }
    }

    pub fn u8(&mut self) -> Result<u8, Malformed> {
        self.remaining.try_get_u8().map_err(|_| Malformed)
    }

    pub fn i16(&mut self) -> Result<i16, Malformed> {
        self.remaining.try_get_i16().map_err(|_| Malformed)
    }

    pub fn i32(&mut self) -> Result<i32, Malformed> {
        self.remaining.try_get_i32().map_err(|_| Malformed)
    }

    pub fn i64(&mut self) -> Result<i64, Malformed> {
        self.remaining.try_get_i64().map_err(|_| Malformed)
    }

    /// Reads a `VARINT` or a `VARLONG`: zigzag-encoded, with seven bits to a byte and the lowest bits first.
    pub fn varint(&mut self) -> Result<i64, Malformed> {
        let mut zigzag = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.u8()?;
            zigzag |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64));
            }
        }
        Err(Malformed)
    }

    /// Reads a `NULLABLE_STRING`, which has a 16-bit length. The bytes are not checked to be UTF-8.
    pub fn nullable_string(&mut self) -> Result<Option<Bytes>, Malformed> {
        let length = self.i16()?;
        self.take_nullable(length.into())
    }

    /// Reads `NULLABLE_BYTES`, which have a 32-bit length.
    pub fn nullable_bytes(&mut self) -> Result<Option<Bytes>, Malformed> {
        let length = self.i32()?;
        self.take_nullable(length.into())
    }

    /// Reads bytes whose length is a varint, as it is inside a record batch.
    pub fn varint_bytes(&mut self) -> Result<Option<Bytes>, Malformed> {
        let length = self.varint()?;
        self.take_nullable(length)
    }

    fn take_nullable(&mut self, length: i64) -> Result<Option<Bytes>, Malformed> {
        if length == NULL_LENGTH {
            return Ok(None);
        }
        let length = usize::try_from(length).map_err(|_| Malformed)?;
        self.take(length).map(Some)
    }
}

/// Writes what [`WireReader::varint`] reads.
pub fn put_varint(out: &mut Vec<u8>, value: i64) {
    let mut zigzag = ((value << 1) ^ (value >> 63)) as u64;
    while zigzag >= 0x80 {
        out.put_u8(zigzag as u8 | 0x80);
        zigzag >>= 7;
    }
    out.put_u8(zigzag as u8);
}

/// Writes what [`WireReader::varint_bytes`] reads.
pub fn put_varint_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_varint(out, bytes.len() as i64);
    out.put_slice(bytes);
}
