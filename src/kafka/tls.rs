//! The listener's TLS: its settings, the handshake, and the cause that a failed handshake is reported under.

use std::{
    pin::Pin,
    sync::{Arc, Mutex, PoisonError},
    task::{Context, Poll, Wake, Waker},
};

use openssl::{
    error::ErrorStack,
    ssl::{
        self, SslAcceptor, SslContext, SslMethod, SslMode, SslOptions, SslSessionCacheMode, SslVerifyMode,
    },
};
use tokio::sync::{Notify, oneshot, watch};
use tokio_openssl::SslStream;

use super::{handshake_socket::HandshakeSocket, listener_state::ListenerContext};
use crate::{
    dtls::{check_tls_certificates, defer_chain_verification, refusal_of_certificates},
    model::{
        identity::{AuthCause, AuthError, VerifiedCertificate},
        origin::Origin,
    },
    pki::{
        Anchors, KeyPair, MAX_HANDSHAKE_BYTES, costly_key_error, peer_alert, peer_chain, present, ssl_reason,
        ssl_reason_code,
    },
    util::{time::Timestamp, worker_pool::Job},
};

/// The groups for the key exchange. OpenSSL's default list also has finite-field groups (FFDHE). With the largest of
/// those, any client could make a handshake cost the broker a hundred times as much.
const GROUPS: &str = "X25519:P-256:X448:P-521:P-384";
/// The post-quantum group, which OpenSSL has from version 3.5.
const HYBRID_GROUP: &str = "X25519MLKEM768";

/// Makes the TLS settings of a listener that presents `identity` and demands a client certificate.
pub fn tls_context(identity: &KeyPair) -> Result<SslContext, ErrorStack> {
    let mut context = SslAcceptor::mozilla_intermediate_v5(SslMethod::tls_server())?;
    present(&mut context, identity)?;
    context.set_mode(SslMode::NO_AUTO_CHAIN);
    if context.set_groups_list(&format!("{HYBRID_GROUP}:{GROUPS}")).is_err() {
        context.set_groups_list(GROUPS)?;
    }
    context.set_verify(SslVerifyMode::PEER | SslVerifyMode::FAIL_IF_NO_PEER_CERT);
    // Each tenant has trust anchors of its own, so OpenSSL does not verify the chain. `authenticate` does that after
    // the handshake, before any request is read.
    defer_chain_verification(&mut context);
    check_tls_certificates(&mut context)?;
    // Resumption is off, because a resumed session has no chain to verify.
    context.set_options(SslOptions::NO_TICKET | SslOptions::NO_RENEGOTIATION);
    context.set_session_cache_mode(SslSessionCacheMode::OFF);
    context.set_num_tickets(0)?;
    Ok(context.build().into_context())
}

/// A connection whose handshake has ended, with its outcome.
pub struct FinishedHandshake {
    pub stream: SslStream<HandshakeSocket>,
    pub certificate: Result<VerifiedCertificate, AuthError>,
}

/// Runs the server's side of the handshake, and verifies the client's chain against the trust anchors that are current
/// when the handshake ends. Returns `None` if the workers have stopped.
///
/// All of OpenSSL's work happens on the handshake workers, and its time is charged to `origin`. Each step runs until
/// the socket would block, so a slow client occupies no worker.
pub async fn authenticate(
    stream: SslStream<HandshakeSocket>,
    origin: Origin,
    server: &ListenerContext,
) -> Option<FinishedHandshake> {
    let liveness = Arc::new(());
    // A job that waits for its turn holds no strong reference, so the socket closes as soon as the connection ends.
    let shared_stream = Arc::new(Mutex::new(stream));
    let socket_ready = Arc::new(SocketReady::default());
    loop {
        let (sender, result) = oneshot::channel();
        let waker = Waker::from(socket_ready.clone());
        let anchors = server.anchors.clone();
        let weak_stream = Arc::downgrade(&shared_stream);
        let run = Box::new(move || {
            let Some(stream) = weak_stream.upgrade() else { return };
            let progress = step(&mut stream.lock().unwrap_or_else(PoisonError::into_inner), &waker, &anchors);
            drop(stream);
            let _ = sender.send(progress);
        });
        server.handshake_workers.submit(
            origin.tenant,
            origin.source,
            Job { liveness: Arc::downgrade(&liveness), run },
        );

        match result.await.ok()? {
            Poll::Ready(certificate) => {
                let stream = Arc::into_inner(shared_stream)?.into_inner().ok()?;
                return Some(FinishedHandshake { stream, certificate });
            }
            Poll::Pending => socket_ready.0.notified().await,
        }
    }
}

/// Takes the handshake as far as it goes without waiting. If it is not finished, `waker` is woken when it can go on.
fn step(
    stream: &mut SslStream<HandshakeSocket>,
    waker: &Waker,
    anchors: &watch::Receiver<Arc<Anchors>>,
) -> Poll<Result<VerifiedCertificate, AuthError>> {
    Pin::new(&mut *stream).poll_accept(&mut Context::from_waker(waker)).map(|accepted| {
        if let Err(error) = accepted {
            if stream.get_ref().is_past_limits() {
                return Err(AuthCause::TooLarge
                    .with_detail("the Kafka client's handshake has too many records or bytes"));
            }
            let refusal = refusal_of_certificates(stream.ssl()).or_else(|| costly_key_error(stream.ssl()));
            return Err(refusal.unwrap_or_else(|| handshake_error(&error)));
        }
        stream.get_mut().end_handshake();
        let (leaf, intermediates) = peer_chain(stream.ssl()).ok_or_else(no_certificate)?;
        let anchors = anchors.borrow().clone();
        anchors.verify(&leaf, &intermediates, Timestamp::now())
    })
}

/// The waker that the socket wakes when the handshake can go on. It remembers a wake-up that comes before the
/// connection's task has begun to wait.
#[derive(Default)]
struct SocketReady(Notify);

impl Wake for SocketReady {
    fn wake(self: Arc<Self>) {
        self.0.notify_one();
    }
}

/// Classifies a failed handshake by the reason code of OpenSSL's first error.
fn handshake_error(error: &ssl::Error) -> AuthError {
    let first = error.ssl_error().and_then(|stack| stack.errors().first());
    let Some((first, reason)) = first.and_then(|first| Some((first, first.reason()?))) else {
        return protocol_error("the connection was closed");
    };
    match ssl_reason_code(first) {
        Some(ssl_reason::PEER_DID_NOT_RETURN_A_CERTIFICATE) => no_certificate(),
        Some(ssl_reason::EXCESSIVE_MESSAGE_SIZE) => AuthCause::TooLarge.with_detail(format!(
            "a handshake message of the Kafka client exceeds {MAX_HANDSHAKE_BYTES} bytes"
        )),
        Some(
            ssl_reason::WRONG_VERSION_NUMBER
            | ssl_reason::UNSUPPORTED_PROTOCOL
            | ssl_reason::PACKET_LENGTH_TOO_LONG,
        ) => AuthCause::ProtocolVersion.with_detail(format!(
            "the Kafka client does not speak TLS 1.2 or 1.3 ({reason}); it needs security.protocol=SSL"
        )),
        _ if is_peer_alert(first) => {
            AuthCause::PeerAlert.with_detail(format!("the Kafka client gave up: {reason}"))
        }
        _ => protocol_error(reason),
    }
}

/// Whether an error says that the client has ended the handshake with an alert, well formed or not.
fn is_peer_alert(error: &openssl::error::Error) -> bool {
    match peer_alert(error) {
        // The alerts about TLS extensions (RFC 6066 section 9) count as protocol errors.
        Some(110..=114) => false,
        Some(_) => true,
        None => matches!(
            ssl_reason_code(error),
            Some(
                ssl_reason::INVALID_ALERT | ssl_reason::UNKNOWN_ALERT_TYPE | ssl_reason::TOO_MANY_WARN_ALERTS
            )
        ),
    }
}

fn no_certificate() -> AuthError {
    AuthCause::NoCertificate.with_detail("the Kafka client sent no certificate")
}

fn protocol_error(reason: &str) -> AuthError {
    AuthCause::Protocol.with_detail(format!("the Kafka client's handshake failed: {reason}"))
}

#[cfg(test)]
mod tests {
    use std::io::{self, Read, Write};

    use openssl::ssl::Ssl;

    use super::*;

    /// A peer that sends fixed bytes, and ignores what it is sent.
    struct ScriptedPeer(&'static [u8]);

    impl Read for ScriptedPeer {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            self.0.read(buffer)
        }
    }

    impl Write for ScriptedPeer {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            Ok(bytes.len())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    fn stream_from(peer_bytes: &'static [u8]) -> ssl::SslStream<ScriptedPeer> {
        let context = SslContext::builder(SslMethod::tls()).unwrap().build();
        ssl::SslStream::new(Ssl::new(&context).unwrap(), ScriptedPeer(peer_bytes)).unwrap()
    }

    fn cause_of(client_bytes: &'static [u8]) -> AuthCause {
        handshake_error(&stream_from(client_bytes).accept().unwrap_err()).cause
    }

    #[test]
    fn a_failed_handshake_is_classified_by_its_reason_code() {
        let plaintext_api_versions = b"\0\0\0\x0a\0\x12\0\0\0\0\0\x01\xff\xff";
        assert_eq!(cause_of(plaintext_api_versions), AuthCause::ProtocolVersion);

        assert_eq!(cause_of(b"GET / HTTP/1.1\r\n\r\n"), AuthCause::Protocol);
        assert_eq!(cause_of(b""), AuthCause::Protocol);
    }

    #[test]
    fn an_alert_from_the_peer_has_a_cause_of_its_own() {
        // A server takes no alert before a ClientHello, so a client receives this one. The reason code is the same.
        let unknown_ca_alert = b"\x15\x03\x03\0\x02\x02\x30";
        let error = stream_from(unknown_ca_alert).connect().unwrap_err();
        assert_eq!(handshake_error(&error).cause, AuthCause::PeerAlert);
    }
}
