//! Handshake messages in fragments (RFC 6347 4.2.3): splitting them, and putting them back in order.

use std::collections::BTreeMap;

use super::reader::TlsReader;
use crate::{
    model::identity::{AuthCause, AuthError},
    pki::MAX_HANDSHAKE_BYTES,
};

pub const CLIENT_HELLO: u8 = 1;
pub const HELLO_VERIFY_REQUEST: u8 = 3;
pub const CLIENT_KEY_EXCHANGE: u8 = 16;
pub const FINISHED: u8 = 20;
pub const HEADER_LEN: usize = 12;

/// How far ahead of the next expected message a fragment is kept. No flight is longer, so others are ignored.
const MAX_MESSAGES_AHEAD: u16 = 8;

/// Part of a handshake message.
#[derive(Clone, Copy)]
pub struct Fragment<'a> {
    pub kind: u8,
    /// The length of the whole message.
    pub length: usize,
    pub sequence: u16,
    pub offset: usize,
    pub data: &'a [u8],
}

impl<'a> Fragment<'a> {
    /// The well-formed fragments at the start of a record's content.
    pub fn all(content: &'a [u8]) -> impl Iterator<Item = Self> {
        let mut reader = TlsReader(content);
        std::iter::from_fn(move || {
            let kind = reader.u8()?;
            let length = reader.u24()?;
            let sequence = reader.u16()?;
            let offset = reader.u24()?;
            let data = reader.u24().and_then(|size| reader.take(size))?;
            (offset + data.len() <= length).then_some(Self { kind, length, sequence, offset, data })
        })
    }

    /// Takes up to `size` bytes off the front, and returns them with whatever is left.
    pub fn split(self, size: usize) -> (Self, Option<Self>) {
        match self.data.split_at_checked(size) {
            Some((head, tail)) if !tail.is_empty() => {
                (Self { data: head, ..self }, Some(Self { offset: self.offset + size, data: tail, ..self }))
            }
            _ => (self, None),
        }
    }

    pub fn to_bytes(self) -> Vec<u8> {
        let u24 = |n: usize| (n as u32).to_be_bytes().into_iter().skip(1);
        let mut out = Vec::with_capacity(HEADER_LEN + self.data.len());
        out.push(self.kind);
        out.extend(u24(self.length));
        out.extend(self.sequence.to_be_bytes());
        out.extend(u24(self.offset).chain(u24(self.data.len())));
        out.extend_from_slice(self.data);
        out
    }
}

/// A whole handshake message.
pub struct HandshakeMessage {
    pub kind: u8,
    pub sequence: u16,
    pub body: Vec<u8>,
}

impl HandshakeMessage {
    pub fn as_fragment(&self) -> Fragment<'_> {
        Fragment {
            kind: self.kind,
            length: self.body.len(),
            sequence: self.sequence,
            offset: 0,
            data: &self.body,
        }
    }
}

/// Turns fragments that arrive in any order, any number of times, into whole messages in order.
pub struct Reassembly {
    next: u16,
    partial: BTreeMap<u16, Partial>,
    /// The size of all messages so far, including those that were handed out.
    bytes: usize,
}

/// A message that is being reassembled. `have` tells for each byte whether it has arrived.
struct Partial {
    message: HandshakeMessage,
    have: Vec<bool>,
    missing: usize,
}

impl Reassembly {
    pub fn starting_at(next: u16) -> Self {
        Self { next, partial: BTreeMap::new(), bytes: 0 }
    }

    /// The sequence number of the next message to be handed out.
    pub fn next_sequence(&self) -> u16 {
        self.next
    }

    /// Stores the bytes of `fragment` that have not arrived before. A fragment that disagrees with an earlier one
    /// about the message's type or length is ignored.
    pub fn insert(&mut self, fragment: Fragment<'_>) -> Result<(), AuthError> {
        if fragment.sequence.checked_sub(self.next).is_none_or(|ahead| ahead >= MAX_MESSAGES_AHEAD) {
            return Ok(());
        }
        let Fragment { kind, length, sequence, offset, data } = fragment;
        if !self.partial.contains_key(&sequence) {
            self.bytes += HEADER_LEN + length;
            if self.bytes > MAX_HANDSHAKE_BYTES {
                return Err(AuthCause::TooLarge.with_detail(format!(
                    "the peer's handshake messages exceed {MAX_HANDSHAKE_BYTES} bytes"
                )));
            }
        }
        let partial = self.partial.entry(sequence).or_insert_with(|| Partial {
            message: HandshakeMessage { kind, sequence, body: vec![0; length] },
            have: vec![false; length],
            missing: length,
        });
        if partial.message.kind != kind || partial.have.len() != length {
            return Ok(());
        }
        let slots = partial.message.body.iter_mut().zip(&mut partial.have).skip(offset);
        for ((slot, have), byte) in slots.zip(data).filter(|((_, have), _)| !**have) {
            *slot = *byte;
            *have = true;
            partial.missing -= 1;
        }
        Ok(())
    }

    /// The next message, if it is complete.
    pub fn peek(&self) -> Option<&HandshakeMessage> {
        self.partial.get(&self.next).filter(|partial| partial.missing == 0).map(|partial| &partial.message)
    }

    pub fn pop(&mut self) -> Option<HandshakeMessage> {
        self.peek()?;
        let partial = self.partial.remove(&self.next)?;
        self.next += 1;
        Some(partial.message)
    }
}
