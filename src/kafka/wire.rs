//! The protocol's primitive types. Reading never trusts a length.

use bytes::{Buf, BufMut, Bytes};

#[derive(Debug, PartialEq, Eq)]
pub struct Malformed;

pub struct Reader(pub Bytes);

impl Reader {
    pub fn take(&mut self, length: usize) -> Result<Bytes, Malformed> {
        if length <= self.0.len() { Ok(self.0.split_to(length)) } else { Err(Malformed) }
    }

    pub fn i16(&mut self) -> Result<i16, Malformed> {
        self.0.try_get_i16().map_err(|_| Malformed)
    }

    pub fn i32(&mut self) -> Result<i32, Malformed> {
        self.0.try_get_i32().map_err(|_| Malformed)
    }

    pub fn i64(&mut self) -> Result<i64, Malformed> {
        self.0.try_get_i64().map_err(|_| Malformed)
    }

    /// Zigzag-encoded, seven bits to a byte.
    pub fn varint(&mut self) -> Result<i64, Malformed> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.0.try_get_u8().map_err(|_| Malformed)?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok((value >> 1) as i64 ^ -((value & 1) as i64));
            }
        }
        Err(Malformed)
    }

    /// A length of -1 stands for null.
    pub fn nullable(&mut self, length: i64) -> Result<Option<Bytes>, Malformed> {
        if length == -1 { Ok(None) } else { self.take(length.try_into().map_err(|_| Malformed)?).map(Some) }
    }

    pub fn string(&mut self) -> Result<Option<Bytes>, Malformed> {
        self.i16().and_then(|length| self.nullable(length.into()))
    }

    pub fn blob(&mut self) -> Result<Option<Bytes>, Malformed> {
        self.i32().and_then(|length| self.nullable(length.into()))
    }

    pub fn short_blob(&mut self) -> Result<Option<Bytes>, Malformed> {
        self.varint().and_then(|length| self.nullable(length))
    }
}

pub fn put_varint(out: &mut Vec<u8>, value: i64) {
    let mut rest = (value << 1 ^ value >> 63) as u64;
    while rest >= 0x80 {
        out.put_u8(rest as u8 | 0x80);
        rest >>= 7;
    }
    out.put_u8(rest as u8);
}

pub fn put_short_blob(out: &mut Vec<u8>, bytes: &[u8]) {
    put_varint(out, bytes.len() as i64);
    out.put_slice(bytes);
}
