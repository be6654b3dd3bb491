//! OpenSSL's handshake, as a function from whole messages to whole messages and keys.
//!
//! OpenSSL never sees the real network. It reads and writes an in-memory pipe, on which no record is lost, and records
//! arrive in order, are numbered afresh and have no Connection ID. The engine acts as the peer's record layer on that
//! pipe. The protected records on the pipe reuse nonces of the real connection, so they must never leave this file.

use std::{collections::VecDeque, io, sync::Arc};

use openssl::{
    error::ErrorStack,
    ssl::{ErrorCode, Ssl, SslStream},
    x509::{X509, X509VerifyResult},
};
use zeroize::Zeroizing;

use super::{
    context::CallbackState,
    flight::FlightRecord,
    fragment::{self, CLIENT_HELLO, FINISHED, HandshakeMessage},
    glue,
    hello::ClientHello,
    record::{CHANGE_CIPHER_SPEC, DTLS_1_2, HANDSHAKE, Record, RecordLayer, records},
    suite::{Authentication, SUITES, Suite},
};
use crate::{
    model::identity::{AuthCause, AuthError, Secret},
    pki::{costly_key_error, ssl_reason, ssl_reason_code},
    util::der,
};

/// The most bytes of a message in one record for OpenSSL, which stays within the smallest `max_fragment_length`.
const FEED_SIZE: usize = 512 - fragment::HEADER_LEN;
/// An MTU so large that OpenSSL does not fragment, and leaves that to the transport.
const UNFRAGMENTED: u16 = 16_000;
/// The DER tag of the peer's certificate in an OpenSSL session. An exported session leaves the certificate out,
/// because it is most of the size, and the credential that it proved is kept beside the session.
const PEER_CERTIFICATE: u8 = 0xa3;
/// How many offered suites a log line names.
const SUITES_SHOWN: usize = 24;

/// One handshake in OpenSSL, for either role. Give each of the peer's messages to [`Self::feed`], and then take our
/// next flight from [`Self::take_output`] and the keys from [`Self::take_record_layer`]. A client starts with
/// [`Self::begin`].
pub struct Engine {
    stream: SslStream<Pipe>,
    callback_state: Arc<CallbackState>,
    next_record: u64,
    /// The record layer with which the engine acts as the peer on the pipe. It encrypts the peer's Finished for
    /// OpenSSL, and decrypts the Finished that OpenSSL writes.
    peer_layer: Option<RecordLayer>,
    /// Our record layer for the real network, until it is taken.
    record_layer: Option<RecordLayer>,
    output: Vec<FlightRecord>,
    complete: bool,
}

impl Engine {
    pub fn new(
        mut ssl: Ssl,
        callback_state: Arc<CallbackState>,
        max_fragment: Option<u16>,
    ) -> Result<Self, ErrorStack> {
        ssl.set_mtu(max_fragment.unwrap_or(UNFRAGMENTED).into())?;
        let stream = SslStream::new(ssl, Pipe::default())?;
        Ok(Self {
            stream,
            callback_state,
            next_record: 0,
            peer_layer: None,
            record_layer: None,
            output: vec![],
            complete: false,
        })
    }

    /// Hands OpenSSL the peer's next message.
    pub fn feed(&mut self, message: &HandshakeMessage) -> Result<(), AuthError> {
        // During a burst of handshakes this thread never sleeps. Without a yield, another thread that wakes on its
        // core would have to wait for the scheduler's tick.
        std::thread::yield_now();
        let ssl = self.stream.ssl();
        if message.kind == CLIENT_HELLO && ssl.is_server() && self.next_record == 0 {
            self.replay_challenges(message)?;
        }
        if message.kind == FINISHED {
            // The peer's own ChangeCipherSpec carries no information, and may be lost or overtaken.
            self.queue(CHANGE_CIPHER_SPEC, &[1]);
            let peer_layer = self
                .peer_layer
                .as_mut()
                .ok_or_else(|| AuthCause::Protocol.with_detail("Finished came too early"))?;
            let mut record = Vec::new();
            peer_layer.seal(HANDSHAKE, &message.as_fragment().to_bytes(), &mut record);
            self.stream.get_mut().incoming.push_back(record);
        } else {
            let mut rest = Some(message.as_fragment());
            while let Some((head, tail)) = rest.map(|fragment| fragment.split(FEED_SIZE)) {
                self.queue(HANDSHAKE, &head.to_bytes());
                rest = tail;
            }
        }
        self.run(Some(message))
    }

    /// Takes OpenSSL through the cookie exchanges that the acceptor has made without it, so that it expects this
    /// hello's sequence number. Placeholder hellos will do, because Finished does not cover those exchanges.
    fn replay_challenges(&mut self, hello: &HandshakeMessage) -> Result<(), AuthError> {
        let [suite, ..] = SUITES;
        // The hello has a version, a random, no session, no cookie, one suite and no compression.
        let body = [&DTLS_1_2[..], &[0; 34], &[0, 2], &suite.id.to_be_bytes(), &[1, 0]].concat();
        for sequence in 0..hello.sequence {
            self.queue(
                HANDSHAKE,
                &HandshakeMessage { kind: CLIENT_HELLO, sequence, body: body.clone() }
                    .as_fragment()
                    .to_bytes(),
            );
            self.run(None)?;
            self.output.clear();
        }
        Ok(())
    }

    /// Makes a client write its first ClientHello.
    pub fn begin(&mut self) -> Result<(), AuthError> {
        self.run(None)
    }

    /// What OpenSSL has written since the last call: the next flight, or nothing.
    pub fn take_output(&mut self) -> Vec<FlightRecord> {
        std::mem::take(&mut self.output)
    }

    /// Takes the record layer with the session's keys. It is returned once, as soon as the keys exist.
    pub fn take_record_layer(&mut self) -> Option<RecordLayer> {
        self.record_layer.take()
    }

    /// Whether the peer's Finished has been verified.
    pub fn is_complete(&self) -> bool {
        self.complete
    }

    pub fn is_resumed(&self) -> bool {
        self.stream.ssl().session_reused()
    }

    pub fn uses_psk(&self) -> bool {
        self.agreed_suite().is_some_and(|suite| suite.authentication == Authentication::Psk)
    }

    fn agreed_suite(&self) -> Option<Suite> {
        Suite::with_id(glue::agreed_suite(self.stream.ssl())?)
    }

    /// The peer's certificate and the others that it sent, once they have arrived. On the broker they are not
    /// verified yet.
    pub fn peer_chain(&self) -> Option<(X509, Vec<X509>)> {
        crate::pki::peer_chain(self.stream.ssl())
    }

    /// The session's id and its state in DER, for resuming it later.
    pub fn export(&self) -> Option<([u8; 32], Secret)> {
        let session = self.stream.ssl().session()?;
        let state = der::without(&Zeroizing::new(session.to_der().ok()?), PEER_CERTIFICATE)?;
        Some((session.id().try_into().ok()?, Secret::new(state)))
    }

    /// Puts one unprotected record into the pipe, for OpenSSL to read.
    fn queue(&mut self, kind: u8, body: &[u8]) {
        let mut bytes = Vec::new();
        Record { kind, version: DTLS_1_2, number: self.next_record, cid: &[], body }.write(&mut bytes);
        self.next_record += 1;
        self.stream.get_mut().incoming.push_back(bytes);
    }

    /// Lets OpenSSL go on until it needs more input. `input` serves only to explain a failure.
    fn run(&mut self, input: Option<&HandshakeMessage>) -> Result<(), AuthError> {
        let outcome = match self.stream.do_handshake() {
            Ok(()) => Ok(true),
            Err(error) if error.code() == ErrorCode::WANT_READ => Ok(false),
            Err(error) => {
                Err(self.diagnose(&error.ssl_error().cloned().unwrap_or_else(ErrorStack::get), input))
            }
        };
        if self.peer_layer.is_none() && outcome.is_ok() {
            self.derive_keys();
        }
        self.collect_output();
        self.complete = outcome?;
        Ok(())
    }

    /// Builds both record layers if the master secret exists, which it does after ClientKeyExchange or, on
    /// resumption, after the hellos.
    fn derive_keys(&mut self) -> Option<()> {
        let ssl = self.stream.ssl();
        let mut master = Zeroizing::new([0; 48]);
        let mut client_random = [0; 32];
        let mut server_random = [0; 32];
        if ssl.session()?.master_key(master.as_mut()) != master.len() {
            return None;
        }
        let cipher = self.agreed_suite()?.cipher;
        ssl.client_random(&mut client_random);
        ssl.server_random(&mut server_random);
        let [client, server] = cipher.key_block(master.as_ref(), &client_random, &server_random);
        let (read, write) = if ssl.is_server() { (client, server) } else { (server, client) };
        self.peer_layer = Some(RecordLayer::new(cipher, write.clone(), read.clone(), false, Box::default()));
        let peer_cid = self.callback_state.peer_cid.get();
        let receives_cid = peer_cid.is_some() && !self.callback_state.own_cid.is_empty();
        self.record_layer =
            Some(RecordLayer::new(cipher, read, write, receives_cid, peer_cid.cloned().unwrap_or_default()));
        Some(())
    }

    /// Moves the content of the records that OpenSSL has written to `output`, in plaintext.
    fn collect_output(&mut self) {
        let written = std::mem::take(&mut self.stream.get_mut().outgoing);
        for record in records(&written, 0).flatten() {
            let mut content = record.body.to_vec();
            let protected = record.is_protected();
            if !protected
                || self.peer_layer.as_mut().is_some_and(|peer| peer.open(&record, &mut content).is_ok())
            {
                self.output.push(FlightRecord { kind: record.kind, protected, content });
            }
        }
    }

    /// Explains a failure of OpenSSL to the operator.
    fn diagnose(&self, errors: &ErrorStack, input: Option<&HandshakeMessage>) -> AuthError {
        let ssl = self.stream.ssl();
        let codes: Vec<_> = errors.errors().iter().filter_map(ssl_reason_code).collect();
        let any = |expected: &[_]| codes.iter().any(|code| expected.contains(code));
        if any(&[ssl_reason::PEER_DID_NOT_RETURN_A_CERTIFICATE]) {
            AuthCause::NoCertificate.with_detail("the device sent no certificate")
        } else if any(&[ssl_reason::NO_SHARED_CIPHER]) {
            let hello = input.and_then(|message| ClientHello::parse(&message.body));
            let name = |id| glue::suite_name(ssl, id).map_or_else(|| format!("0x{id:04X}"), str::to_owned);
            let offered: Vec<String> =
                hello.iter().flat_map(|h| h.suites()).take(SUITES_SHOWN).map(name).collect();
            AuthCause::NoSharedCipher.with_detail(format!(
                "no cipher suite, curve or signature algorithm in common; the device offered {}",
                offered.join(", ")
            ))
        } else if any(&[
            ssl_reason::UNSUPPORTED_PROTOCOL,
            ssl_reason::VERSION_TOO_LOW,
            ssl_reason::WRONG_VERSION_NUMBER,
            ssl_reason::WRONG_SSL_VERSION,
        ]) {
            AuthCause::ProtocolVersion.with_detail("the peer does not offer DTLS 1.2")
        } else if let Some(error) = costly_key_error(ssl) {
            error
        } else if ssl.verify_result() != X509VerifyResult::OK {
            let reason = ssl.verify_result().error_string();
            AuthCause::BadCertificate.with_detail(format!("the peer's certificate does not verify: {reason}"))
        } else {
            let reasons: Vec<&str> = errors.errors().iter().filter_map(|error| error.reason()).collect();
            AuthCause::Protocol
                .with_detail(format!("the handshake broke the protocol: {}", reasons.join("; ")))
        }
    }
}

/// The in-memory pipe between the engine and OpenSSL. Each read returns one record.
#[derive(Default)]
struct Pipe {
    incoming: VecDeque<Vec<u8>>,
    outgoing: Vec<u8>,
}

impl io::Read for Pipe {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.incoming.pop_front().ok_or(io::ErrorKind::WouldBlock)?.as_slice().read(buffer)
    }
}

impl io::Write for Pipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.outgoing.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
