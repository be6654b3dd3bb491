//! Opens a connection to one NATS server: the server's INFO, TLS if either side asks for it, and the client's CONNECT.

use std::pin::Pin;

use anyhow::{bail, ensure};
use bytes::BytesMut;
use openssl::{error::ErrorStack, x509::X509VerifyResult};
use serde_json::json;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
};
use tokio_openssl::SslStream;
use zeroize::Zeroizing;

use super::{
    config::{NatsConfig, NatsServer, UrlLogin},
    protocol::{self, Operation, ServerInfo},
};
use crate::pki::peer_alert;

/// The TLS alerts that are about a certificate (RFC 8446 section 6 and RFC 6066 section 9): `no_certificate` up to
/// `certificate_unknown`, `unknown_ca`, `certificate_unobtainable`, the two for a bad status response or hash, and
/// `certificate_required`.
const CERTIFICATE_ALERTS: [u8; 11] = [41, 42, 43, 44, 45, 46, 48, 111, 113, 114, 116];

/// A connection on which the server has accepted the client's CONNECT.
pub struct NatsConnection {
    pub server: NatsServer,
    pub socket: Box<dyn NatsSocket>,
    pub info: ServerInfo,
    /// The bytes that have been read past the end of the handshake.
    pub read_ahead: BytesMut,
}

/// A TCP stream, with or without TLS.
pub trait NatsSocket: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> NatsSocket for T {}

/// The broker's settings do not fit the server's, so retrying will not help. The text tells the operator what
/// to change.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigMismatch(String);

impl NatsConnection {
    /// Connects and logs in. There is no timeout here, so the caller has to set one.
    pub async fn open(server: &NatsServer, config: &NatsConfig) -> anyhow::Result<Self> {
        let mut tcp = TcpStream::connect((&*server.host, server.port)).await?;
        tcp.set_nodelay(true)?;
        // This buffer is thrown away, so that no plaintext can pass for something that came over TLS.
        let Operation::Info(mut info) = read_operation(&mut tcp, &mut BytesMut::new()).await? else {
            bail!(protocol::NOT_NATS)
        };
        let server = NatsServer { needs_tls: server.needs_tls || info.tls_required, ..server.clone() };
        let mut socket: Box<dyn NatsSocket> = if !server.needs_tls {
            Box::new(tcp)
        } else if info.tls_required || info.tls_available {
            Box::new(start_tls(tcp, &server, config).await?)
        } else {
            bail!(ConfigMismatch("it offers no TLS".into()))
        };

        socket.write_all(connect_and_ping(&server, config, &info).as_bytes()).await?;
        let mut buffer = BytesMut::new();
        loop {
            // With TLS 1.3, the server's alert about the client's certificate comes only after the TLS handshake.
            match read_operation(&mut socket, &mut buffer).await.map_err(explain_certificate_alert)? {
                Operation::Pong => return Ok(Self { server, socket, info, read_ahead: buffer }),
                // NATS's protocol has no error codes, so the text is all that there is to go by.
                Operation::Error(message) if message.to_lowercase().contains("authorization") => {
                    bail!(ConfigMismatch(format!(
                        "{message}; check the user in --nats, or --nats-credentials"
                    )))
                }
                Operation::Error(message) => bail!(message),
                Operation::Info(update) => info.connect_urls = update.connect_urls,
                Operation::Ping | Operation::Message(_) => {}
            }
        }
    }
}

async fn read_operation(
    socket: &mut (impl AsyncRead + Unpin),
    buffer: &mut BytesMut,
) -> anyhow::Result<Operation> {
    loop {
        if let Some(operation) = protocol::parse(buffer)? {
            return Ok(operation);
        }
        ensure!(socket.read_buf(buffer).await? > 0, "it has closed the connection");
    }
}

async fn start_tls(
    tcp: TcpStream,
    server: &NatsServer,
    config: &NatsConfig,
) -> anyhow::Result<SslStream<TcpStream>> {
    let ssl = config.tls.configure()?.into_ssl(&server.tls_name)?;
    let mut socket = SslStream::new(ssl, tcp)?;
    let Err(error) = Pin::new(&mut socket).connect().await else { return Ok(socket) };
    match socket.ssl().verify_result() {
        X509VerifyResult::OK => Err(explain_certificate_alert(error.into())),
        reason => {
            bail!(ConfigMismatch(format!(
                "its certificate is refused: {reason}; --nats-ca names the CA to trust"
            )))
        }
    }
}

/// Turns the server's alert about the client's certificate into advice, and returns any other error as it is.
fn explain_certificate_alert(error: anyhow::Error) -> anyhow::Error {
    let is_about_certificate = error
        .chain()
        .filter_map(|cause| cause.downcast_ref::<ErrorStack>())
        .flat_map(ErrorStack::errors)
        .filter_map(peer_alert)
        .any(|alert| CERTIFICATE_ALERTS.contains(&alert));
    if !is_about_certificate {
        return error;
    }
    ConfigMismatch("it wants a client certificate that it trusts; give --nats-cert and --nats-key".into())
        .into()
}

/// Makes the CONNECT line and a PING. A server does not answer a CONNECT that it accepts, so the PONG shows success.
fn connect_and_ping(server: &NatsServer, config: &NatsConfig, info: &ServerInfo) -> Zeroizing<String> {
    let (user, password, token) = match &server.login {
        Some(UrlLogin::Password { user, password }) => (Some(user.as_str()), Some(password.as_str()), None),
        Some(UrlLogin::Token(token)) => (None, None, Some(token.as_str())),
        None => (None, None, None),
    };
    let nkey = config.credentials.as_ref();
    let options = json!({
        "name": "coapost",
        "lang": "rust",
        "version": env!("CARGO_PKG_VERSION"),
        "protocol": 1,
        "verbose": false,
        "pedantic": false,
        "echo": false,
        "tls_required": server.needs_tls,
        "user": user,
        "pass": password,
        "auth_token": token,
        "jwt": nkey.and_then(|nkey| nkey.jwt.as_ref()),
        "nkey": nkey.filter(|nkey| nkey.jwt.is_none()).map(|nkey| nkey.public_key()),
        "sig": nkey.map(|nkey| nkey.sign(&info.nonce)),
    });
    Zeroizing::new(format!("CONNECT {options}\r\nPING\r\n"))
}
