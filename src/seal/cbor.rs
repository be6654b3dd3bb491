//! The few CBOR shapes that COSE needs. Decoding borrows from the input and builds no tree, so lengths that hostile
//! input claims allocate nothing.

use ciborium::Value;
use minicbor::Decoder;

pub fn encode(value: &Value) -> Vec<u8> {
    let mut bytes = Vec::new();
    // Writing to memory cannot fail.
    let _ = ciborium::into_writer(value, &mut bytes);
    bytes
}

pub fn array<const N: usize>(items: [Value; N]) -> Value {
    Value::Array(items.into())
}

/// A COSE header map, from pairs of a label and a value.
pub fn header(entries: impl IntoIterator<Item = (i64, Value)>) -> Value {
    Value::Map(entries.into_iter().map(|(label, value)| (label.into(), value)).collect())
}

/// Decodes `bytes` with `read`, and fails if any bytes are left over.
pub fn decode_all<'a, T>(bytes: &'a [u8], read: impl FnOnce(&mut Decoder<'a>) -> Option<T>) -> Option<T> {
    let mut decoder = Decoder::new(bytes);
    read(&mut decoder).filter(|_| decoder.position() == bytes.len())
}

/// Reads the head of an array, and fails unless the array has exactly `length` items.
pub fn enter_array(decoder: &mut Decoder<'_>, length: u64) -> Option<()> {
    (decoder.array().ok()?? == length).then_some(())
}

/// Reads a tag, and fails unless it is `tag`.
pub fn expect_tag(decoder: &mut Decoder<'_>, tag: u64) -> Option<()> {
    (decoder.tag().ok()?.as_u64() == tag).then_some(())
}

/// Reads a byte string, and fails unless it is `bytes`.
pub fn expect_bytes(decoder: &mut Decoder<'_>, bytes: &[u8]) -> Option<()> {
    (decoder.bytes().ok()? == bytes).then_some(())
}

/// Reads a COSE header map. `entry` reads the value of each label, or returns `None` to refuse the label. A label
/// that comes twice is refused.
pub fn read_header_map<'a>(
    decoder: &mut Decoder<'a>,
    mut entry: impl FnMut(u8, &mut Decoder<'a>) -> Option<()>,
) -> Option<()> {
    let mut seen = [false; 256];
    for _ in 0..decoder.map().ok()?? {
        let label = decoder.u8().ok()?;
        let is_repeated = std::mem::replace(seen.get_mut(usize::from(label))?, true);
        if is_repeated {
            return None;
        }
        entry(label, decoder)?;
    }
    Some(())
}
