//! The few CBOR shapes that COSE needs. Reading borrows from its input and builds no tree, whatever that claims.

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

pub fn header(entries: impl IntoIterator<Item = (i64, Value)>) -> Value {
    Value::Map(entries.into_iter().map(|(label, value)| (label.into(), value)).collect())
}

/// Reads one item with `read`, which has to use up `bytes`.
pub fn whole<'a, T>(bytes: &'a [u8], read: impl FnOnce(&mut Decoder<'a>) -> Option<T>) -> Option<T> {
    let mut decoder = Decoder::new(bytes);
    read(&mut decoder).filter(|_| decoder.position() == bytes.len())
}

/// Enters an array of exactly `length` items.
pub fn enter(decoder: &mut Decoder<'_>, length: u64) -> Option<()> {
    (decoder.array().ok()?? == length).then_some(())
}

/// Reads a header map. `entry` reads each label's value, or refuses the label. None may come twice.
pub fn labels<'a>(
    decoder: &mut Decoder<'a>,
    mut entry: impl FnMut(u8, &mut Decoder<'a>) -> Option<()>,
) -> Option<()> {
    let mut seen = [false; 256];
    (0..decoder.map().ok()??).try_for_each(|_| {
        let label = decoder.u8().ok()?;
        (!std::mem::replace(seen.get_mut(usize::from(label))?, true)).then(|| entry(label, decoder))?
    })
}
