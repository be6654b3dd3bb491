//! The CoAP client of the tests. It uses OpenSSL's DTLS, record layer included, and none of the broker's
//! code.
//!
//! A [`Dial`] holds the settings for a handshake, and [`Dial::connect`] turns them into a [`Device`].

use std::{
    collections::VecDeque,
    fs, io,
    net::{SocketAddr, UdpSocket},
    path::PathBuf,
    time::{Duration, Instant},
};

use coap_lite::{MessageType, Packet};
use openssl::ssl::{
    ErrorCode, Ssl, SslContext, SslFiletype, SslMethod, SslOptions, SslRef, SslSession, SslStream,
    SslVerifyMode,
};

use super::{BLOCK1, BLOCK2, Message, TIMEOUT, block, empty, observe, put};

/// One DTLS session with the broker, and a minimal CoAP message layer on it.
///
/// Most tests need only [`Device::ask`] for a request and [`Device::notified`] for a notification. Others
/// control each message with [`Device::send`], [`Device::receive`] and [`Device::acknowledge`]. A device has
/// no thread of its own, and never retransmits a request.
///
/// Dropping a device sends nothing, as when it loses power. [`Device::close`] ends the session properly.
pub struct Device {
    pub stream: SslStream<Udp>,
    /// The message id that was used last.
    next_id: u16,
    /// The ETag of the last batch of records, by which [`Device::next_records`] recognises a retransmission.
    pub last_batch: Vec<u8>,
    /// Messages that arrived while the device waited for another one. [`Device::receive`] returns these
    /// first.
    inbox: VecDeque<Message>,
    /// Whether the broker has sent close_notify.
    closed: bool,
}

impl Device {
    /// Returns the address of the device's socket.
    pub fn local(&self) -> SocketAddr {
        self.stream.get_ref().0.local_addr().unwrap()
    }

    /// Returns the DTLS session in DER, for [`Dial::resume`].
    pub fn session(&self) -> Vec<u8> {
        self.stream.ssl().session().unwrap().to_der().unwrap()
    }

    /// Ends the session with close_notify.
    pub fn close(mut self) {
        self.stream.shutdown().unwrap();
    }

    /// Sends `bytes` unchanged as one DTLS record, for a duplicate, a response or a malformed message.
    pub fn send_bytes(&mut self, bytes: &[u8]) {
        self.stream.ssl_write(bytes).unwrap();
    }

    /// Gives `message` the next message id, counting from 1, and sends it. Returns the message as it was
    /// sent.
    pub fn send(&mut self, message: Message) -> Message {
        self.next_id = self.next_id.wrapping_add(1);
        let message = message.id(self.next_id);
        self.send_bytes(&message.bytes());
        message
    }

    /// Reads one message from the socket, past the inbox. Returns `None` after `timeout`, or if the session
    /// is closed.
    fn read(&mut self, timeout: Duration) -> Option<Message> {
        let mut buffer = [0; 2048];
        let deadline = Instant::now() + timeout;
        while !self.closed && Instant::now() < deadline {
            match self.stream.ssl_read(&mut buffer) {
                Ok(size) => return Some(Message(Packet::from_bytes(&buffer[..size]).unwrap())),
                Err(error) if error.code() == ErrorCode::WANT_READ => {}
                Err(error) if error.code() == ErrorCode::ZERO_RETURN => self.closed = true,
                Err(error) => panic!("{error}"),
            }
        }
        None
    }

    /// Returns the next message of any kind, and does not acknowledge it.
    #[track_caller]
    pub fn receive(&mut self) -> Message {
        self.receive_within(TIMEOUT).expect("no message came")
    }

    /// Like [`Device::receive`], but returns `None` after `timeout`, or if the session is closed.
    pub fn receive_within(&mut self, timeout: Duration) -> Option<Message> {
        self.inbox.pop_front().or_else(|| self.read(timeout))
    }

    /// Sends an empty ACK if `message` is confirmable, and returns `message`.
    pub fn acknowledge(&mut self, message: Message) -> Message {
        if message.is(MessageType::Confirmable) {
            self.send_bytes(&empty(MessageType::Acknowledgement, message.0.header.message_id).bytes());
        }
        message
    }

    /// Returns the next message, which is usually a notification, and acknowledges it.
    #[track_caller]
    pub fn notified(&mut self) -> Message {
        let message = self.receive();
        self.acknowledge(message)
    }

    /// Reads until the awaited message comes, and acknowledges it. All other messages go to the inbox.
    #[track_caller]
    fn wait_for(&mut self, is_awaited: impl Fn(&Message) -> bool) -> Message {
        loop {
            match self.read(TIMEOUT).expect("no answer came") {
                message if is_awaited(&message) => return self.acknowledge(message),
                message => self.inbox.push_back(message),
            }
        }
    }

    /// Sends a request and returns its response, piggybacked or separate. An empty ACK for it is discarded.
    #[track_caller]
    pub fn ask(&mut self, request: Message) -> Message {
        let sent = self.send(request).0;
        let response =
            self.wait_for(|message| message.code() != "0.00" && message.0.get_token() == sent.get_token());
        self.inbox.retain(|early| {
            !(early.is(MessageType::Acknowledgement) && early.0.header.message_id == sent.header.message_id)
        });
        response
    }

    /// Checks that the session is alive and has no unread message: a ping's Reset has to be the next to
    /// arrive.
    #[track_caller]
    pub fn expect_quiet(&mut self) {
        let id = self.send(empty(MessageType::Confirmable, 0)).0.header.message_id;
        self.wait_for(|message| message.is(MessageType::Reset) && message.0.header.message_id == id);
        assert!(self.inbox.is_empty(), "{:?}", self.inbox);
    }

    /// Checks that the broker closes the session, with no further message before that.
    #[track_caller]
    pub fn expect_closed(&mut self) {
        let message = self.receive_within(TIMEOUT);
        assert!(message.is_none() && self.closed, "the session is still open: {message:?}");
    }

    /// Creates a topic and subscribes to it, so that the broker has to notify the device when its access
    /// ends.
    pub fn with_subscription(mut self) -> Self {
        let path = format!("/ps/watched{}", fastrand::u64(..));
        self.ask(put(&path, "1")).has("2.01");
        self.ask(observe(&path)).has("2.05");
        self
    }

    /// Checks that a device with a subscription gets a final 4.01, and that its session is then closed.
    #[track_caller]
    pub fn expect_access_ended(&mut self) {
        self.receive().has("4.01");
        self.expect_closed();
    }

    /// Returns the whole body whose first block is `first`. Each later block is fetched with `request` under
    /// a new token, and has to have the same ETag.
    #[track_caller]
    pub fn download_rest(&mut self, first: Message, request: &Message) -> Vec<u8> {
        let mut body = first.0.payload.clone();
        let mut last = first.number(BLOCK2);
        // In a Block option, bit 3 says that more blocks follow, and the block number begins at bit 4.
        while let Some(value) = last.filter(|value| value & 8 != 0) {
            let next = self
                .ask(request.clone().token(&body.len().to_be_bytes()).uint(BLOCK2, (value + 16) & !8))
                .has("2.05");
            assert_eq!(next.etag(), first.etag());
            last = next.number(BLOCK2);
            body.extend(next.0.payload);
        }
        body
    }

    /// Sends a request that has to get 2.05, and returns the body from all its blocks.
    #[track_caller]
    pub fn download(&mut self, request: Message) -> Vec<u8> {
        let first = self.ask(request.clone()).has("2.05");
        self.download_rest(first, &request)
    }

    /// Fetches `uri` in link format, and returns the target of each link.
    #[track_caller]
    pub fn list(&mut self, uri: &str) -> Vec<String> {
        let links = String::from_utf8(self.download(super::get(uri))).unwrap();
        links.split('<').skip(1).map(|link| link.split_once('>').unwrap().0.into()).collect()
    }

    /// Sends `body` in blocks of `size` bytes, and returns the first response that is not 2.31 Continue.
    pub fn upload(&mut self, request: Message, body: &[u8], size: usize) -> Message {
        let mut responses = body.chunks(size).enumerate().map(|(number, part)| {
            let value = block(number, (number + 1) * size < body.len(), size);
            self.ask(request.clone().token(&number.to_be_bytes()).uint(BLOCK1, value).payload(part))
        });
        responses.find(|response| response.code() != "2.31").unwrap()
    }
}

/// The settings for a DTLS handshake, as `Tenant::enroll` and `Tenant::dial` return them.
///
/// A test changes a setting with `Dial { suites, ..dial }`, and may connect any number of times.
#[derive(Clone)]
pub struct Dial {
    /// The identity directory, with a certificate or a pre-shared key.
    pub identity: PathBuf,
    /// The address of the broker, or of a [`super::Nat`] in front of it.
    pub to: SocketAddr,
    /// The local address, or `None` for a free port.
    pub from: Option<SocketAddr>,
    /// The cipher suites to offer, as an OpenSSL cipher list.
    pub suites: &'static str,
    pub mtu: u32,
    /// A session to resume, from [`Device::session`].
    pub resume: Option<Vec<u8>>,
    /// Changes further settings of OpenSSL, just before the handshake.
    pub configure: fn(&mut SslRef),
}

impl Dial {
    pub fn new(identity: PathBuf, to: SocketAddr) -> Self {
        Self { identity, to, from: None, suites: "ALL", mtu: 1280, resume: None, configure: |_| {} }
    }

    /// Returns the same settings with another destination.
    pub fn via(&self, to: SocketAddr) -> Self {
        Self { to, ..self.clone() }
    }

    /// Runs a handshake that has to succeed.
    #[track_caller]
    pub fn connect(&self) -> Device {
        self.attempt().unwrap_or_else(|error| panic!("the handshake failed: {error}"))
    }

    /// Runs a handshake that has to fail, and returns OpenSSL's error.
    #[track_caller]
    pub fn refused(&self) -> String {
        self.attempt().err().expect("the handshake succeeded")
    }

    /// Runs a handshake. Panics if it has neither succeeded nor failed within [`TIMEOUT`].
    pub fn attempt(&self) -> Result<Device, String> {
        let socket = UdpSocket::bind(self.from.unwrap_or(SocketAddr::new(self.to.ip(), 0))).unwrap();
        socket.connect(self.to).unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(50))).unwrap();
        let mut ssl = Ssl::new(&self.context()).unwrap();
        ssl.set_mtu(self.mtu).unwrap();
        (self.configure)(&mut ssl);
        if let Some(der) = &self.resume {
            #[expect(unsafe_code, reason = "OpenSSL's bindings mark it so")]
            // SAFETY: the session was just decoded, so it belongs to no other context.
            unsafe {
                ssl.set_session(&SslSession::from_der(der).unwrap()).unwrap()
            };
        }
        let mut stream = SslStream::new(ssl, Udp(socket)).unwrap();
        let deadline = Instant::now() + TIMEOUT;
        loop {
            match stream.connect() {
                Ok(()) => {
                    return Ok(Device {
                        stream,
                        next_id: 0,
                        last_batch: vec![],
                        inbox: VecDeque::new(),
                        closed: false,
                    });
                }
                Err(error) if error.code() == ErrorCode::WANT_READ => {
                    assert!(Instant::now() < deadline, "no answer")
                }
                Err(error) => return Err(error.to_string()),
            }
        }
    }

    /// Loads whichever credentials the identity directory has. Without `ca.pem`, the broker is not verified.
    fn context(&self) -> SslContext {
        let mut context = SslContext::builder(SslMethod::dtls_client()).unwrap();
        let file = |name| self.identity.join(name);
        context.set_security_level(0);
        context.set_options(SslOptions::NO_QUERY_MTU);
        context.set_cipher_list(self.suites).unwrap();
        if let (Ok(identity), Ok(key)) = (fs::read(file("psk-identity")), fs::read(file("psk.key"))) {
            context.set_cipher_list(if self.suites == "ALL" { "PSK" } else { self.suites }).unwrap();
            context.set_psk_client_callback(move |_, _, identity_out, key_out| {
                identity_out[..=identity.len()].copy_from_slice(&[&identity[..], &[0]].concat());
                key_out[..key.len()].copy_from_slice(&key);
                Ok(key.len())
            });
        }
        if file("key.pem").exists() {
            context.set_certificate_chain_file(file("cert.pem")).unwrap();
            context.set_private_key_file(file("key.pem"), SslFiletype::PEM).unwrap();
        }
        if file("ca.pem").exists() {
            context.set_ca_file(file("ca.pem")).unwrap();
            context.set_verify(SslVerifyMode::PEER);
        }
        context.build()
    }
}

/// A connected UDP socket as the stream that OpenSSL reads and writes. Errors count as lost datagrams.
#[derive(Debug)]
pub struct Udp(pub UdpSocket);

impl io::Read for Udp {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.recv(buffer).map_err(|_| io::ErrorKind::WouldBlock.into())
    }
}

impl io::Write for Udp {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // The first send may fail with an ICMP error that is left from a time when the broker was down.
        Ok(self.0.send(bytes).or_else(|_| self.0.send(bytes)).unwrap_or(bytes.len()))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
