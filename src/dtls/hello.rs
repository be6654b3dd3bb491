//! The parts of a ClientHello that are read without OpenSSL: those for cookies, resumption, record sizes and error
//! messages.

use super::reader::TlsReader;

/// The number of the `max_fragment_length` extension.
const MAX_FRAGMENT_LENGTH: u16 = 1;

/// A ClientHello, or as much of it as its first fragment holds.
pub struct ClientHello<'a> {
    pub random: [u8; 32],
    pub session_id: &'a [u8],
    pub cookie: &'a [u8],
    /// What follows the cookie: the suites, the compression methods and the extensions.
    rest: TlsReader<'a>,
}

/// Tells one ClientHello from another: by its random, and by its message sequence number, which rises each time
/// that the client answers a cookie challenge.
#[derive(Clone, Copy)]
pub struct HelloId {
    pub random: [u8; 32],
    pub sequence: u16,
}

impl<'a> ClientHello<'a> {
    pub fn parse(body: &'a [u8]) -> Option<Self> {
        let mut reader = TlsReader(body);
        let _version = reader.u16()?;
        Some(Self {
            random: reader.array()?,
            session_id: reader.vec8()?,
            cookie: reader.vec8()?,
            rest: reader,
        })
    }

    pub fn suites(&self) -> impl Iterator<Item = u16> {
        let mut suites = TlsReader({ self.rest }.vec16().unwrap_or_default());
        std::iter::from_fn(move || suites.u16())
    }

    /// The record size that the client asks for (RFC 6066 4).
    pub fn max_fragment_length(&self) -> Option<u16> {
        let mut reader = self.rest;
        let _suites = reader.vec16()?;
        let _compressions = reader.vec8()?;
        let mut extensions = TlsReader(reader.vec16()?);
        loop {
            if let (MAX_FRAGMENT_LENGTH, [code @ 1..=4]) = (extensions.u16()?, extensions.vec16()?) {
                return Some(256 << code);
            }
        }
    }
}
