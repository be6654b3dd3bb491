//! A device: OpenSSL's own DTLS client, record layer included, under a plain CoAP message layer.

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

/// How to connect.
#[derive(Clone)]
pub struct Dial {
    pub identity: PathBuf,
    pub to: SocketAddr,
    pub from: Option<SocketAddr>,
    pub suites: &'static str,
    pub mtu: u32,
    pub resume: Option<Vec<u8>>,
    pub configure: fn(&mut SslRef),
}

#[derive(Debug)]
pub struct Udp(pub UdpSocket);

impl io::Read for Udp {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.recv(buffer).map_err(|_| io::ErrorKind::WouldBlock.into())
    }
}

impl io::Write for Udp {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // The first attempt may only collect an ICMP error from while the broker was down.
        Ok(self.0.send(bytes).or_else(|_| self.0.send(bytes)).unwrap_or(bytes.len()))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Dial {
    pub fn new(identity: PathBuf, to: SocketAddr) -> Self {
        Self { identity, to, from: None, suites: "ALL", mtu: 1280, resume: None, configure: |_| {} }
    }

    pub fn via(&self, to: SocketAddr) -> Self {
        Self { to, ..self.clone() }
    }

    #[track_caller]
    pub fn connect(&self) -> Device {
        self.attempt().unwrap_or_else(|error| panic!("the handshake failed: {error}"))
    }

    /// OpenSSL's account of why the handshake failed.
    #[track_caller]
    pub fn refused(&self) -> String {
        self.attempt().err().expect("the handshake succeeded")
    }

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

/// Dropped, it goes silent as a device that loses power does.
pub struct Device {
    pub stream: SslStream<Udp>,
    next_id: u16,
    /// The ETag of the last batch of records that it has taken.
    pub last_batch: Vec<u8>,
    /// What arrived while something else was awaited.
    inbox: VecDeque<Message>,
    closed: bool,
}

impl Device {
    pub fn local(&self) -> SocketAddr {
        self.stream.get_ref().0.local_addr().unwrap()
    }

    pub fn session(&self) -> Vec<u8> {
        self.stream.ssl().session().unwrap().to_der().unwrap()
    }

    pub fn close(mut self) {
        self.stream.shutdown().unwrap();
    }

    pub fn send_bytes(&mut self, bytes: &[u8]) {
        self.stream.ssl_write(bytes).unwrap();
    }

    /// Sends it under the next message id, which counts from 1, and returns it as sent.
    pub fn send(&mut self, message: Message) -> Message {
        self.next_id = self.next_id.wrapping_add(1);
        let message = message.id(self.next_id);
        self.send_bytes(&message.bytes());
        message
    }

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

    /// The next message of any kind, unacknowledged.
    #[track_caller]
    pub fn receive(&mut self) -> Message {
        self.receive_within(TIMEOUT).expect("no message came")
    }

    pub fn receive_within(&mut self, timeout: Duration) -> Option<Message> {
        self.inbox.pop_front().or_else(|| self.read(timeout))
    }

    pub fn acknowledge(&mut self, message: Message) -> Message {
        if message.is(MessageType::Confirmable) {
            self.send_bytes(&empty(MessageType::Acknowledgement, message.0.header.message_id).bytes());
        }
        message
    }

    /// The next message, acknowledged.
    #[track_caller]
    pub fn notified(&mut self) -> Message {
        let message = self.receive();
        self.acknowledge(message)
    }

    #[track_caller]
    fn wait_for(&mut self, is_awaited: impl Fn(&Message) -> bool) -> Message {
        loop {
            match self.read(TIMEOUT).expect("no answer came") {
                message if is_awaited(&message) => return self.acknowledge(message),
                message => self.inbox.push_back(message),
            }
        }
    }

    /// Sends a request and returns its response, piggybacked or separate.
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

    /// Checks, by a ping that has to be the next thing answered, that the session lives and was sent nothing.
    #[track_caller]
    pub fn expect_quiet(&mut self) {
        let id = self.send(empty(MessageType::Confirmable, 0)).0.header.message_id;
        self.wait_for(|message| message.is(MessageType::Reset) && message.0.header.message_id == id);
        assert!(self.inbox.is_empty(), "{:?}", self.inbox);
    }

    /// Checks that the next thing from the broker is the end of the session.
    #[track_caller]
    pub fn expect_closed(&mut self) {
        let message = self.receive_within(TIMEOUT);
        assert!(message.is_none() && self.closed, "the session is still open: {message:?}");
    }

    /// Subscribes to a topic of its own, so that the end of its access shows.
    pub fn with_subscription(mut self) -> Self {
        let path = format!("/ps/watched{}", fastrand::u64(..));
        self.ask(put(&path, "1")).has("2.01");
        self.ask(observe(&path)).has("2.05");
        self
    }

    /// Checks that a device that is watching gets its final 4.01, and then loses its session.
    #[track_caller]
    pub fn expect_access_ended(&mut self) {
        self.receive().has("4.01");
        self.expect_closed();
    }

    /// The whole body that `first` begins, asking for each later block with `request` and a new token.
    #[track_caller]
    pub fn download_rest(&mut self, first: Message, request: &Message) -> Vec<u8> {
        let mut body = first.0.payload.clone();
        let mut last = first.number(BLOCK2);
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

    #[track_caller]
    pub fn download(&mut self, request: Message) -> Vec<u8> {
        let first = self.ask(request.clone()).has("2.05");
        self.download_rest(first, &request)
    }

    /// The targets of a listing.
    #[track_caller]
    pub fn list(&mut self, uri: &str) -> Vec<String> {
        let links = String::from_utf8(self.download(super::get(uri))).unwrap();
        links.split('<').skip(1).map(|link| link.split_once('>').unwrap().0.into()).collect()
    }

    /// Sends `body` in blocks, and returns the first response that is no 2.31.
    pub fn upload(&mut self, request: Message, body: &[u8], size: usize) -> Message {
        let mut responses = body.chunks(size).enumerate().map(|(number, part)| {
            let value = block(number, (number + 1) * size < body.len(), size);
            self.ask(request.clone().token(&number.to_be_bytes()).uint(BLOCK1, value).payload(part))
        });
        responses.find(|response| response.code() != "2.31").unwrap()
    }
}
