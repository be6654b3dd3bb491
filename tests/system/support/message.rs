//! CoAP messages for tests. They use coap-lite's codec, and none of the broker's own code.
//!
//! A test builds a request with a function such as [`get`] or [`put`], adds options with the methods of
//! [`Message`], and checks the response with [`Message::has`] or [`Message::content`].

use coap_lite::{MessageType, Packet};

// The numbers of the CoAP options. `FORMAT` is Content-Format.
pub const IF_MATCH: u16 = 1;
pub const ETAG: u16 = 4;
pub const IF_NONE_MATCH: u16 = 5;
pub const OBSERVE: u16 = 6;
pub const LOCATION_PATH: u16 = 8;
pub const URI_PATH: u16 = 11;
pub const FORMAT: u16 = 12;
pub const MAX_AGE: u16 = 14;
pub const URI_QUERY: u16 = 15;
pub const ACCEPT: u16 = 17;
pub const BLOCK2: u16 = 23;
pub const BLOCK1: u16 = 27;
pub const SIZE2: u16 = 28;
pub const SIZE1: u16 = 60;

/// A request, a response or an empty message. The methods that check it return it, so that calls can be
/// chained.
#[derive(Clone, Debug)]
pub struct Message(pub Packet);

/// Returns a confirmable request with a random token. `uri` is taken as it stands, with no percent-decoding.
pub fn request(code: u8, uri: &str) -> Message {
    let (path, query) = uri.split_once('?').unwrap_or((uri, ""));
    let mut message =
        Message(Packet::new()).kind(MessageType::Confirmable).token(&fastrand::u32(..).to_be_bytes());
    message.0.header.code = code.into();
    for segment in path.split('/').skip(1) {
        message.0.add_option(URI_PATH.into(), segment.into());
    }
    for part in query.split_terminator('&') {
        message.0.add_option(URI_QUERY.into(), part.into());
    }
    message
}

pub fn get(uri: &str) -> Message {
    request(1, uri)
}

/// Returns a GET that subscribes.
pub fn observe(uri: &str) -> Message {
    get(uri).uint(OBSERVE, 0)
}

pub fn post(uri: &str, payload: impl AsRef<[u8]>) -> Message {
    request(2, uri).payload(payload)
}

/// Returns a POST in link format, which creates a topic below `parent` or registers with the directory.
pub fn create(parent: &str, link: &str) -> Message {
    post(parent, link).uint(FORMAT, 40)
}

pub fn put(uri: &str, payload: impl AsRef<[u8]>) -> Message {
    request(3, uri).payload(payload)
}

pub fn delete(uri: &str) -> Message {
    request(4, uri)
}

/// Returns a response with a code such as `2.04`, piggybacked on the ACK of the request `to`.
pub fn response(code: &str, to: &Message) -> Message {
    let (class, detail) = code.split_once('.').unwrap();
    let code = class.parse::<u8>().unwrap() << 5 | detail.parse::<u8>().unwrap();
    request(code, "").token(to.0.get_token()).kind(MessageType::Acknowledgement).id(to.0.header.message_id)
}

/// Returns an empty message: an ACK, a Reset or, if it is confirmable, a ping.
pub fn empty(kind: MessageType, id: u16) -> Message {
    request(0, "").token(&[]).kind(kind).id(id)
}

/// Returns the value of a Block1 or Block2 option.
pub fn block(number: usize, more: bool, size: usize) -> u32 {
    (number as u32) << 4 | u32::from(more) << 3 | (size.ilog2() - 4)
}

impl Message {
    pub fn kind(mut self, kind: MessageType) -> Self {
        self.0.header.set_type(kind);
        self
    }

    /// Makes the message non-confirmable.
    pub fn non(self) -> Self {
        self.kind(MessageType::NonConfirmable)
    }

    pub fn id(mut self, id: u16) -> Self {
        self.0.header.message_id = id;
        self
    }

    pub fn token(mut self, token: &[u8]) -> Self {
        self.0.set_token(token.into());
        self
    }

    pub fn payload(mut self, payload: impl AsRef<[u8]>) -> Self {
        self.0.payload = payload.as_ref().into();
        self
    }

    /// Adds an option, and keeps any that has the same number.
    pub fn option(mut self, number: u16, value: impl AsRef<[u8]>) -> Self {
        self.0.add_option(number.into(), value.as_ref().into());
        self
    }

    /// Adds an option whose value is an unsigned integer.
    pub fn uint(self, number: u16, value: u32) -> Self {
        self.option(number, &value.to_be_bytes()[value.leading_zeros() as usize / 8..])
    }

    pub fn bytes(&self) -> Vec<u8> {
        self.0.to_bytes_unlimited().unwrap()
    }

    /// Returns the code as text, such as `2.05`.
    pub fn code(&self) -> String {
        let code = u8::from(self.0.header.code);
        format!("{}.{:02}", code >> 5, code & 31)
    }

    pub fn is(&self, kind: MessageType) -> bool {
        self.0.header.get_type() == kind
    }

    /// Returns the payload as text.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.0.payload).into()
    }

    /// Returns the values of all options with this number.
    pub fn values(&self, number: u16) -> Vec<Vec<u8>> {
        self.0.get_option(number.into()).into_iter().flatten().cloned().collect()
    }

    /// Returns the value of the first such option as an unsigned integer.
    pub fn number(&self, option: u16) -> Option<u32> {
        Some(self.values(option).first()?.iter().fold(0, |sum, byte| sum << 8 | u32::from(*byte)))
    }

    pub fn etag(&self) -> Vec<u8> {
        self.values(ETAG).remove(0)
    }

    /// Returns the Location-Path options as one path, such as `/ps/a`.
    pub fn location(&self) -> String {
        self.joined(LOCATION_PATH)
    }

    fn joined(&self, option: u16) -> String {
        self.values(option).iter().map(|segment| format!("/{}", String::from_utf8_lossy(segment))).collect()
    }

    /// Checks that the message is a confirmable request with the method and path in `line`, such as `PUT
    /// /valve`.
    #[track_caller]
    pub fn expect_request(self, line: &str) -> Self {
        let method =
            ["?", "GET", "POST", "PUT"].get(usize::from(u8::from(self.0.header.code))).unwrap_or(&"?");
        assert_eq!(format!("{method} {}", self.joined(URI_PATH)), line, "{} {}", self.code(), self.text());
        assert!(self.is(MessageType::Confirmable));
        self
    }

    /// Checks that the message has this code, and that an error carries a diagnostic payload.
    #[track_caller]
    pub fn has(self, code: &str) -> Self {
        assert_eq!(self.code(), code, "{}", self.text());
        assert!(
            code.starts_with('2') || code == "0.00" || !self.0.payload.is_empty(),
            "{code} without a diagnostic"
        );
        self
    }

    /// Checks that the code is 2.05, and returns the payload as text.
    #[track_caller]
    pub fn content(self) -> String {
        self.has("2.05").text()
    }
}
