//! Messages and their options, with the checks of RFC 7252 3, 4 and 5.4 that `coap_lite::Packet` leaves out.

use std::fmt;

use bytes::Bytes;
use coap_lite::{MessageType, Packet};
use serde::{Deserialize, Serialize};

use super::block::Block;

const IF_MATCH: u16 = 1;
const URI_HOST: u16 = 3;
const ETAG: u16 = 4;
const IF_NONE_MATCH: u16 = 5;
const OBSERVE: u16 = 6;
const URI_PORT: u16 = 7;
const LOCATION_PATH: u16 = 8;
const URI_PATH: u16 = 11;
const CONTENT_FORMAT: u16 = 12;
const MAX_AGE: u16 = 14;
const URI_QUERY: u16 = 15;
const ACCEPT: u16 = 17;
const BLOCK2: u16 = 23;
const BLOCK1: u16 = 27;
const SIZE2: u16 = 28;
const PROXY_URI: u16 = 35;
const PROXY_SCHEME: u16 = 39;
const SIZE1: u16 = 60;
const REQUEST_TAG: u16 = 292;

/// One CoAP message, which is the plaintext of one DTLS record. [`Self::decode`] and [`Self::encode`] convert it.
#[derive(Clone, Debug)]
pub struct Message {
    pub kind: Kind,
    pub code: Code,
    pub id: u16,
    pub token: Token,
    pub options: Options,
    pub payload: Bytes,
}

/// The type of a message: CON, NON, ACK or RST.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Confirmable,
    NonConfirmable,
    Acknowledgement,
    Reset,
}

/// Why some bytes are not a usable message. Each variant holds what is needed to reject it.
#[derive(Debug)]
pub enum DecodeError {
    /// The bytes are too short for a header, or of another version.
    NotCoap,
    /// The header is readable, but the rest has a message format error.
    Format { kind: Kind, id: u16 },
    /// The critical option `number` is unknown, repeated or of the wrong length.
    BadOption { message: Box<Message>, number: u16 },
}

impl Message {
    pub fn empty(kind: Kind, id: u16) -> Self {
        Self {
            kind,
            code: Code::EMPTY,
            id,
            token: Token::default(),
            options: Options::default(),
            payload: Bytes::new(),
        }
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let [first @ 0x40..=0x7f, code, id_high, id_low, ..] = *bytes else {
            return Err(DecodeError::NotCoap);
        };
        let kind = match first >> 4 & 3 {
            0 => Kind::Confirmable,
            1 => Kind::NonConfirmable,
            2 => Kind::Acknowledgement,
            _ => Kind::Reset,
        };
        let code = Code(code);
        let id = u16::from_be_bytes([id_high, id_low]);
        let fits_kind = match kind {
            _ if code == Code::EMPTY => bytes.len() == 4 && kind != Kind::NonConfirmable,
            Kind::Reset => false,
            Kind::Acknowledgement => code.is_response(),
            _ => code.is_request() || code.is_response(),
        };
        let packet =
            Packet::from_bytes(bytes).ok().filter(|packet| fits_kind && !ends_in_marker(packet, bytes));
        let packet = packet.ok_or(DecodeError::Format { kind, id })?;
        let mut options = Options::default();
        let mut bad = None;
        for (number, values) in packet.options() {
            for (index, value) in values.iter().enumerate() {
                let critical = number & 1 == 1;
                if options.accept(*number, index == 0, value).is_none() && critical {
                    bad.get_or_insert(*number);
                }
            }
        }
        let token = Token::new(packet.get_token()).ok_or(DecodeError::Format { kind, id })?;
        let message = Self { kind, code, id, token, options, payload: packet.payload.into() };
        match bad {
            Some(number) => Err(DecodeError::BadOption { message: Box::new(message), number }),
            None => Ok(message),
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut packet = Packet::new();
        packet.header.set_type(match self.kind {
            Kind::Confirmable => MessageType::Confirmable,
            Kind::NonConfirmable => MessageType::NonConfirmable,
            Kind::Acknowledgement => MessageType::Acknowledgement,
            Kind::Reset => MessageType::Reset,
        });
        packet.header.code = self.code.0.into();
        packet.header.message_id = self.id;
        packet.set_token(self.token.as_bytes().to_vec());
        self.options.write(&mut packet);
        packet.payload = self.payload.to_vec();
        packet.to_bytes_unlimited().unwrap_or_default()
    }
}

/// Whether the message ends in a payload marker with no payload, which is a format error (RFC 7252 3). An option's
/// value may end in 0xff too. Options have only one encoding, so encoding the packet again tells the two apart:
/// only the marker makes the original longer.
fn ends_in_marker(packet: &Packet, bytes: &[u8]) -> bool {
    packet.payload.is_empty()
        && bytes.last() == Some(&0xff)
        && packet.to_bytes_unlimited().is_ok_and(|encoded| encoded.len() < bytes.len())
}

/// The options that this crate understands. Content formats stay numbers, so that unknown ones pass through.
#[derive(Clone, Debug, Default)]
pub struct Options {
    pub if_match: Vec<Token>,
    pub host: Option<Box<[u8]>>,
    pub port: Option<u16>,
    pub etags: Vec<Token>,
    pub if_none_match: bool,
    pub observe: Option<u32>,
    pub location: Vec<Vec<u8>>,
    pub path: Vec<Vec<u8>>,
    pub format: Option<u16>,
    pub max_age: Option<u32>,
    pub query: Vec<Vec<u8>>,
    pub accept: Option<u16>,
    pub block2: Option<Block>,
    pub block1: Option<Block>,
    pub size2: Option<u32>,
    pub size1: Option<u32>,
    pub request_tags: Vec<Token>,
    /// Whether Proxy-Uri or Proxy-Scheme was present.
    pub proxy: bool,
}

impl Options {
    /// Stores one option. `first` is false for a repeat of it. Returns `None` if the option has to be treated as
    /// unrecognised (RFC 7252 5.4.3, 5.4.5).
    fn accept(&mut self, number: u16, first: bool, value: &[u8]) -> Option<()> {
        let uint = |max_len: usize| {
            (first && value.len() <= max_len)
                .then(|| value.iter().fold(0_u32, |sum, byte| sum << 8 | u32::from(*byte)))
        };
        match number {
            IF_MATCH => self.if_match.push(Token::new(value)?),
            URI_HOST if first && (1..=255).contains(&value.len()) => self.host = Some(value.into()),
            ETAG if !value.is_empty() => self.etags.push(Token::new(value)?),
            IF_NONE_MATCH => self.if_none_match = uint(0)? == 0,
            OBSERVE => self.observe = Some(uint(3)?),
            URI_PORT => self.port = Some(uint(2)? as u16),
            LOCATION_PATH => self.location.push(value.to_vec()),
            URI_PATH => self.path.push(value.to_vec()),
            CONTENT_FORMAT => self.format = Some(uint(2)? as u16),
            MAX_AGE => self.max_age = Some(uint(4)?),
            URI_QUERY if value.len() <= 255 => self.query.push(value.to_vec()),
            ACCEPT => self.accept = Some(uint(2)? as u16),
            BLOCK2 => self.block2 = Some(Block::from_value(uint(3)?)),
            BLOCK1 => self.block1 = Some(Block::from_value(uint(3)?)),
            SIZE2 => self.size2 = Some(uint(4)?),
            PROXY_URI | PROXY_SCHEME => self.proxy = true,
            SIZE1 => self.size1 = Some(uint(4)?),
            REQUEST_TAG => self.request_tags.push(Token::new(value)?),
            _ => return None,
        }
        Some(())
    }

    fn write(&self, packet: &mut Packet) {
        let mut add = |number: u16, value: &[u8]| packet.add_option(number.into(), value.to_vec());
        if let Some(host) = &self.host {
            add(URI_HOST, host);
        }
        for (number, tags) in
            [(IF_MATCH, &self.if_match), (ETAG, &self.etags), (REQUEST_TAG, &self.request_tags)]
        {
            for tag in tags {
                add(number, tag.as_bytes());
            }
        }
        for (number, texts) in
            [(LOCATION_PATH, &self.location), (URI_PATH, &self.path), (URI_QUERY, &self.query)]
        {
            for text in texts {
                add(number, text);
            }
        }
        for (number, value) in [
            (IF_NONE_MATCH, self.if_none_match.then_some(0)),
            (OBSERVE, self.observe),
            (URI_PORT, self.port.map(u32::from)),
            (CONTENT_FORMAT, self.format.map(u32::from)),
            (MAX_AGE, self.max_age),
            (ACCEPT, self.accept.map(u32::from)),
            (BLOCK2, self.block2.map(Block::value)),
            (BLOCK1, self.block1.map(Block::value)),
            (SIZE2, self.size2),
            (SIZE1, self.size1),
        ] {
            if let Some(value) = value {
                add(
                    number,
                    value.to_be_bytes().get(value.leading_zeros() as usize / 8..).unwrap_or_default(),
                );
            }
        }
    }
}

/// Up to eight opaque bytes: a token, an ETag or a Request-Tag.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Token {
    length: u8,
    #[serde(with = "serde_bytes")]
    bytes: [u8; 8],
}

impl Token {
    /// Returns `None` for more than eight bytes.
    pub fn new(from: &[u8]) -> Option<Self> {
        let mut bytes = [0; 8];
        bytes.get_mut(..from.len())?.copy_from_slice(from);
        Some(Self { length: from.len() as u8, bytes })
    }

    /// Eight random bytes. They are not cryptographically random, which a token does not need to be when the channel is
    /// authenticated and encrypted.
    pub fn fresh() -> Self {
        fastrand::u64(..).to_be_bytes().into()
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.bytes.get(..self.length.into()).unwrap_or_default()
    }
}

impl From<[u8; 8]> for Token {
    fn from(bytes: [u8; 8]) -> Self {
        Self { length: 8, bytes }
    }
}

/// A method or a response code.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Code(pub u8);

impl Code {
    pub const EMPTY: Self = Self(0);
    pub const GET: Self = Self(1);
    pub const POST: Self = Self(2);
    pub const PUT: Self = Self(3);
    pub const DELETE: Self = Self(4);
    pub const FETCH: Self = Self(5);
    pub const IPATCH: Self = Self(7);
    pub const CREATED: Self = Self::new(2, 1);
    pub const DELETED: Self = Self::new(2, 2);
    pub const VALID: Self = Self::new(2, 3);
    pub const CHANGED: Self = Self::new(2, 4);
    pub const CONTENT: Self = Self::new(2, 5);
    pub const NO_CONTENT: Self = Self::new(2, 7);
    pub const CONTINUE: Self = Self::new(2, 31);
    pub const BAD_REQUEST: Self = Self::new(4, 0);
    pub const UNAUTHORIZED: Self = Self::new(4, 1);
    pub const BAD_OPTION: Self = Self::new(4, 2);
    pub const FORBIDDEN: Self = Self::new(4, 3);
    pub const NOT_FOUND: Self = Self::new(4, 4);
    pub const METHOD_NOT_ALLOWED: Self = Self::new(4, 5);
    pub const NOT_ACCEPTABLE: Self = Self::new(4, 6);
    pub const INCOMPLETE: Self = Self::new(4, 8);
    pub const CONFLICT: Self = Self::new(4, 9);
    pub const PRECONDITION_FAILED: Self = Self::new(4, 12);
    pub const TOO_LARGE: Self = Self::new(4, 13);
    pub const UNSUPPORTED_FORMAT: Self = Self::new(4, 15);
    pub const TOO_MANY_REQUESTS: Self = Self::new(4, 29);
    pub const UNAVAILABLE: Self = Self::new(5, 3);
    pub const GATEWAY_TIMEOUT: Self = Self::new(5, 4);
    pub const PROXYING_NOT_SUPPORTED: Self = Self::new(5, 5);

    const fn new(class: u8, detail: u8) -> Self {
        Self(class << 5 | detail)
    }

    pub fn class(self) -> u8 {
        self.0 >> 5
    }

    pub fn is_request(self) -> bool {
        self.class() == 0 && self != Self::EMPTY
    }

    pub fn is_response(self) -> bool {
        matches!(self.class(), 2 | 4 | 5)
    }

    pub fn is_success(self) -> bool {
        self.class() == 2
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{:02}", self.class(), self.0 & 31)
    }
}

impl fmt::Debug for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
