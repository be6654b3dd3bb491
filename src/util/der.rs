//! Just enough of DER to take apart what OpenSSL has encoded, where asking it would be slow or impossible.

/// The elements inside the element that `der` starts with.
pub fn children(der: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest =
        element(der).and_then(|(header, length)| der.get(header..header + length)).unwrap_or_default();
    std::iter::from_fn(move || element(rest).and_then(|(header, length)| rest.split_off(..header + length)))
}

/// The SEQUENCE `der` without its children that have `tag`. `None` if that is longer than 65,535 bytes.
pub fn without(der: &[u8], tag: u8) -> Option<Vec<u8>> {
    let kept = || children(der).filter(|child| child.first() != Some(&tag));
    let length = u16::try_from(kept().map(<[u8]>::len).sum::<usize>()).ok()?;
    let header: &[u8] = match length.to_be_bytes() {
        [0, short @ ..=0x7f] => &[0x30, short],
        [0, low] => &[0x30, 0x81, low],
        [high, low] => &[0x30, 0x82, high, low],
    };
    // Sized first, so that growing leaves no copy of a key behind.
    let mut sequence = Vec::with_capacity(header.len() + usize::from(length));
    [header].into_iter().chain(kept()).for_each(|part| sequence.extend_from_slice(part));
    Some(sequence)
}

/// The sizes of the header and the content of the element that `der` starts with.
fn element(der: &[u8]) -> Option<(usize, usize)> {
    match usize::from(*der.get(1)?) {
        short @ ..=0x7f => Some((2, short)),
        long @ 0x81..=0x83 => {
            let header = 2 + long - 0x80;
            Some((
                header,
                der.get(2..header)?.iter().fold(0, |length, byte| length << 8 | usize::from(*byte)),
            ))
        }
        _ => None,
    }
}
