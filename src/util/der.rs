//! Just enough of DER (X.690) to take apart what OpenSSL has encoded, where its own API would be slow or has no
//! call for it. This is no parser for untrusted input: it assumes one-byte tags, and stops silently at malformed
//! data.

/// The elements inside the constructed element that `der` starts with, each with its own header.
pub fn children(der: &[u8]) -> impl Iterator<Item = &[u8]> {
    let content = layout(der).and_then(|outer| der.get(outer.header_len..outer.total_len()));
    let mut rest = content.unwrap_or_default();
    std::iter::from_fn(move || rest.split_off(..layout(rest)?.total_len()))
}

/// Copies the SEQUENCE `der` without those children that have `tag`. Returns `None` if the remaining content is
/// longer than 65,535 bytes.
pub fn without(der: &[u8], tag: u8) -> Option<Vec<u8>> {
    let kept = || children(der).filter(|child| child.first() != Some(&tag));
    let length = u16::try_from(kept().map(<[u8]>::len).sum::<usize>()).ok()?;
    let header: &[u8] = match length.to_be_bytes() {
        [0, short @ ..=0x7f] => &[0x30, short],
        [0, low] => &[0x30, 0x81, low],
        [high, low] => &[0x30, 0x82, high, low],
    };
    // The vector gets its full size at once, because growing would leave a copy of a key in freed memory.
    let mut sequence = Vec::with_capacity(header.len() + usize::from(length));
    sequence.extend_from_slice(header);
    for child in kept() {
        sequence.extend_from_slice(child);
    }
    Some(sequence)
}

/// Reads the header of the element that `der` starts with. The length may take up to three bytes.
fn layout(der: &[u8]) -> Option<Layout> {
    match usize::from(*der.get(1)?) {
        short @ ..=0x7f => Some(Layout { header_len: 2, content_len: short }),
        long @ 0x81..=0x83 => {
            let header_len = 2 + long - 0x80;
            let length_bytes = der.get(2..header_len)?;
            let content_len = length_bytes.iter().fold(0, |length, byte| length << 8 | usize::from(*byte));
            Some(Layout { header_len, content_len })
        }
        _ => None,
    }
}

struct Layout {
    header_len: usize,
    content_len: usize,
}

impl Layout {
    fn total_len(&self) -> usize {
        self.header_len + self.content_len
    }
}
