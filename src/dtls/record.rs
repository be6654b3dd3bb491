//! The record layer: framing, protection and replay (RFC 6347 4.1), with Connection IDs (RFC 9146).

use serde::{Deserialize, Serialize};

use super::{
    cipher::{Cipher, TrafficKey},
    dropped::Dropped,
    reader::TlsReader,
};

pub const CHANGE_CIPHER_SPEC: u8 = 20;
pub const ALERT: u8 = 21;
pub const HANDSHAKE: u8 = 22;
pub const APPLICATION_DATA: u8 = 23;
const TLS12_CID: u8 = 25;

pub const DTLS_1_0: [u8; 2] = [0xfe, 0xff];
pub const DTLS_1_2: [u8; 2] = [0xfe, 0xfd];
pub const HEADER_LEN: usize = 13;
const MAX_PLAINTEXT: usize = 1 << 14;
/// Epoch 1 in a record's number. Without renegotiation, every protected record is in this epoch. The value is also
/// one more than the last sequence number.
const EPOCH_1: u64 = 1 << 48;

/// One record as it stands on the wire.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub kind: u8,
    pub version: [u8; 2],
    /// The epoch in the top 16 bits, the sequence number below.
    pub number: u64,
    pub cid: &'a [u8],
    pub body: &'a [u8],
}

impl Record<'_> {
    pub fn is_protected(&self) -> bool {
        self.number >= EPOCH_1
    }

    pub fn wire_len(&self) -> usize {
        HEADER_LEN + self.cid.len() + self.body.len()
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        self.write_header(self.body.len(), out);
        out.extend_from_slice(self.body);
    }

    fn write_header(&self, length: usize, out: &mut Vec<u8>) {
        out.push(self.kind);
        out.extend(self.version);
        out.extend(self.number.to_be_bytes());
        out.extend_from_slice(self.cid);
        out.extend((length as u16).to_be_bytes());
    }

    /// The data that the cipher authenticates besides the plaintext: RFC 5246 6.2.3.3 or, with a Connection ID,
    /// RFC 9146 5.3.
    fn additional_data(&self, length: usize) -> Vec<u8> {
        let mut aad = Vec::with_capacity(23 + self.cid.len());
        if self.kind == TLS12_CID {
            aad.extend([0xff; 8]);
            aad.extend([TLS12_CID, self.cid.len() as u8]);
            self.write_header(length, &mut aad);
        } else {
            aad.extend(self.number.to_be_bytes());
            aad.push(self.kind);
            aad.extend(self.version);
            aad.extend((length as u16).to_be_bytes());
        }
        aad
    }
}

/// The records of a datagram, for a receiver whose Connection IDs have `cid_len` bytes.
/// An error, if any, is the last item.
pub fn records(datagram: &[u8], cid_len: usize) -> impl Iterator<Item = Result<Record<'_>, Dropped>> {
    let mut rest = Some(TlsReader(datagram));
    std::iter::from_fn(move || {
        let mut reader = rest.take()?;
        let record = read(&mut reader, cid_len).ok_or(Dropped::Malformed);
        rest = (record.is_ok() && !reader.0.is_empty()).then_some(reader);
        Some(record)
    })
}

fn read<'a>(reader: &mut TlsReader<'a>, cid_len: usize) -> Option<Record<'a>> {
    let kind = reader.u8()?;
    let version = reader.array()?;
    let number = u64::from_be_bytes(reader.array()?);
    let cid = match kind {
        CHANGE_CIPHER_SPEC..=APPLICATION_DATA => &[],
        TLS12_CID if cid_len > 0 && number >= EPOCH_1 => reader.take(cid_len)?,
        _ => return None,
    };
    let record = Record { kind, version, number, cid, body: reader.vec16()? };
    matches!(version, DTLS_1_0 | DTLS_1_2).then_some(record)
}

/// The keys and counters of one end of a session. [`Self::seal`] encrypts the records that this end sends, and
/// [`Self::open`] authenticates and decrypts those that it receives.
///
/// The type is not `Clone`, because two copies would use the same nonces. It is saved with its session, so the
/// field names are part of the stored format.
#[derive(Serialize, Deserialize)]
pub struct RecordLayer {
    cipher: Cipher,
    read: TrafficKey,
    write: TrafficKey,
    window: ReplayWindow,
    next_sequence: u64,
    /// Whether the peer puts our Connection ID on its records.
    receives_cid: bool,
    /// The Connection ID that we put on our records, which is empty if the peer wants none.
    #[serde(with = "serde_bytes")]
    peer_cid: Box<[u8]>,
}

/// What an authentic record held, besides its plaintext.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OpenedRecord {
    pub kind: u8,
    /// Whether this record has the highest sequence number that has arrived so far.
    pub newest: bool,
}

impl RecordLayer {
    pub fn new(
        cipher: Cipher,
        read: TrafficKey,
        write: TrafficKey,
        receives_cid: bool,
        peer_cid: Box<[u8]>,
    ) -> Self {
        Self {
            cipher,
            read,
            write,
            window: ReplayWindow::default(),
            next_sequence: 0,
            receives_cid,
            peer_cid,
        }
    }

    pub fn receives_cid(&self) -> bool {
        self.receives_cid
    }

    /// The bytes that sealing adds to a plaintext.
    pub fn overhead(&self) -> usize {
        let cid = if self.peer_cid.is_empty() { 0 } else { self.peer_cid.len() + 1 };
        HEADER_LEN + cid + self.cipher.explicit_nonce_len() + self.cipher.tag_len()
    }

    /// Gives up the next `count` sequence numbers unused.
    pub fn skip(&mut self, count: u64) {
        self.next_sequence = self.next_sequence.saturating_add(count);
    }

    /// Whether the sequence numbers are nearly used up, so that the session should be closed.
    pub fn is_near_sequence_limit(&self) -> bool {
        self.next_sequence >= EPOCH_1 - (1 << 20)
    }

    /// Appends one protected record to `out`, or nothing if no sequence number is left.
    pub fn seal(&mut self, kind: u8, plaintext: &[u8], out: &mut Vec<u8>) {
        let start = out.len();
        if self.try_seal(kind, plaintext, out).is_none() {
            out.truncate(start);
        }
    }

    fn try_seal(&mut self, kind: u8, plaintext: &[u8], out: &mut Vec<u8>) -> Option<()> {
        if self.next_sequence >= EPOCH_1 || plaintext.len() > MAX_PLAINTEXT {
            return None;
        }
        let number = EPOCH_1 | self.next_sequence;
        self.next_sequence += 1;
        let inner_kind = (!self.peer_cid.is_empty()).then_some(kind);
        let kind = if inner_kind.is_some() { TLS12_CID } else { kind };
        let header = Record { kind, version: DTLS_1_2, number, cid: &self.peer_cid, body: &[] };
        let explicit = self.cipher.explicit_nonce_len();
        let tag = self.cipher.tag_len();
        let length = plaintext.len() + usize::from(inner_kind.is_some());
        header.write_header(explicit + length + tag, out);
        out.extend_from_slice(number.to_be_bytes().get(..explicit)?);
        let text = out.len();
        out.extend_from_slice(plaintext);
        out.extend(inner_kind);
        out.resize(text + length + tag, 0);
        let (text, tag) = out.get_mut(text..)?.split_at_mut_checked(length)?;
        self.cipher.seal(&self.write, number.to_be_bytes(), &header.additional_data(length), text, tag)
    }

    /// Authenticates `record` and leaves its content in `plaintext`. A refused record changes nothing.
    pub fn open(&mut self, record: &Record<'_>, plaintext: &mut Vec<u8>) -> Result<OpenedRecord, Dropped> {
        let sequence = record.number ^ EPOCH_1;
        if sequence >= EPOCH_1
            || record.version != DTLS_1_2
            || (record.kind == TLS12_CID) != self.receives_cid
        {
            return Err(Dropped::NotAuthentic);
        }
        if !self.window.admits(sequence) {
            return Err(Dropped::Replayed);
        }
        let kind = self.decrypt(record, plaintext).ok_or(Dropped::NotAuthentic)?;
        Ok(OpenedRecord { kind, newest: self.window.mark(sequence) })
    }

    fn decrypt(&self, record: &Record<'_>, plaintext: &mut Vec<u8>) -> Option<u8> {
        let (explicit, sealed) = record.body.split_at_checked(self.cipher.explicit_nonce_len())?;
        let length = sealed.len().checked_sub(self.cipher.tag_len()).filter(|n| *n <= MAX_PLAINTEXT + 1)?;
        // A peer may choose its explicit nonce freely. ChaCha20 has none and uses the record's number.
        let counter = explicit.try_into().unwrap_or(record.number.to_be_bytes());
        plaintext.clear();
        plaintext.extend_from_slice(sealed);
        self.cipher.open(&self.read, counter, &record.additional_data(length), plaintext)?;
        plaintext.truncate(length);
        if record.kind != TLS12_CID {
            return Some(record.kind);
        }
        std::iter::from_fn(|| plaintext.pop()).find(|padding| *padding != 0)
    }
}

/// Which of the latest 64 sequence numbers have arrived (RFC 6347 4.1.2.6).
#[derive(Default, Serialize, Deserialize)]
struct ReplayWindow {
    /// One more than the highest number seen.
    end: u64,
    /// Bit `i` stands for number `end - 1 - i`.
    seen: u64,
}

impl ReplayWindow {
    /// Whether `sequence` is new: it has not arrived before, and is not too old to tell.
    fn admits(&self, sequence: u64) -> bool {
        self.end.checked_sub(sequence + 1).is_none_or(|age| age < 64 && self.seen >> age & 1 == 0)
    }

    /// Marks an admitted number, and tells whether it is the highest so far.
    fn mark(&mut self, sequence: u64) -> bool {
        let newest = sequence >= self.end;
        if newest {
            self.seen = self.seen.unbounded_shl((sequence + 1 - self.end).min(64) as u32);
            self.end = sequence + 1;
        }
        self.seen |= 1 << (self.end - 1 - sequence);
        newest
    }
}

#[cfg(test)]
mod tests;
