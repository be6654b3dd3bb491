//! Opens a connection: the server's INFO, TLS if either side wants it, and the client's CONNECT.

use std::pin::Pin;

use anyhow::{bail, ensure};
use bytes::BytesMut;
use openssl::x509::X509VerifyResult;
use serde_json::json;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
};
use tokio_openssl::SslStream;
use zeroize::Zeroizing;

use super::{
    Access, Server,
    protocol::{self, Info, Operation},
};

pub trait Stream: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Stream for T {}

/// A failure that waiting does not mend.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refused(String);

pub struct Connection {
    pub server: Server,
    pub stream: Box<dyn Stream>,
    pub info: Info,
    /// What has been read ahead.
    pub buffer: BytesMut,
}

impl Connection {
    pub async fn open(server: &Server, access: &Access) -> anyhow::Result<Self> {
        let mut plain = TcpStream::connect((&*server.host, server.port)).await?;
        plain.set_nodelay(true)?;
        let Operation::Info(mut info) = next(&mut plain, &mut BytesMut::new()).await? else {
            bail!("it does not speak NATS")
        };
        let server = Server { needs_tls: server.needs_tls || info.tls_required, ..server.clone() };
        let mut stream: Box<dyn Stream> = match (server.needs_tls, info.tls_required || info.tls_available) {
            (false, _) => Box::new(plain),
            (true, true) => Box::new(secure(plain, &server, access).await?),
            (true, false) => bail!(Refused("it offers no TLS".into())),
        };
        stream.write_all(introduction(&server, access, &info).as_bytes()).await?;
        let mut buffer = BytesMut::new();
        loop {
            match next(&mut stream, &mut buffer).await.map_err(explained)? {
                Operation::Pong => return Ok(Self { server, stream, info, buffer }),
                Operation::Error(why) if why.to_lowercase().contains("authorization") => {
                    bail!(Refused(format!("{why}; check the user in --nats, or --nats-credentials")))
                }
                Operation::Error(why) => bail!(why),
                Operation::Info(later) => info.connect_urls = later.connect_urls,
                Operation::Ping | Operation::Message(_) => {}
            }
        }
    }
}

async fn next(stream: &mut (impl AsyncRead + Unpin), buffer: &mut BytesMut) -> anyhow::Result<Operation> {
    loop {
        if let Some(operation) = protocol::parse(buffer)? {
            return Ok(operation);
        }
        ensure!(stream.read_buf(buffer).await? > 0, "it has closed the connection");
    }
}

async fn secure(plain: TcpStream, server: &Server, access: &Access) -> anyhow::Result<SslStream<TcpStream>> {
    let mut stream = SslStream::new(access.tls.configure()?.into_ssl(&server.name)?, plain)?;
    match (Pin::new(&mut stream).connect().await, stream.ssl().verify_result()) {
        (Ok(()), _) => Ok(stream),
        (Err(error), X509VerifyResult::OK) => Err(explained(error.into())),
        (Err(_), why) => {
            bail!(Refused(format!("its certificate is refused: {why}; --nats-ca names the CA to trust")))
        }
    }
}

/// With TLS 1.3 the server's verdict on the client's certificate comes after the handshake.
fn explained(error: anyhow::Error) -> anyhow::Error {
    let text = format!("{error:#}");
    let is_about_certificate =
        text.contains("alert") && (text.contains("certificate") || text.contains("unknown ca"));
    let why = "it wants a client certificate that it trusts; give --nats-cert and --nats-key";
    if is_about_certificate { Refused(why.into()).into() } else { error }
}

/// The PING makes the server answer, whether or not it lets the client in.
fn introduction(server: &Server, access: &Access, info: &Info) -> Zeroizing<String> {
    let (user, password, token) = match &server.login {
        Some((user, Some(password))) => (Some(user.as_str()), Some(password.as_str()), None),
        Some((token, None)) => (None, None, Some(token.as_str())),
        None => (None, None, None),
    };
    let credentials = access.credentials.as_ref();
    let options = json!({
        "name": "coapost", "lang": "rust", "version": env!("CARGO_PKG_VERSION"), "protocol": 1,
        "verbose": false, "pedantic": false, "echo": false, "tls_required": server.needs_tls,
        "user": user, "pass": password, "auth_token": token,
        "jwt": credentials.and_then(|own| own.jwt.as_ref()),
        "nkey": credentials.filter(|own| own.jwt.is_none()).map(|own| own.public_key()),
        "sig": credentials.map(|own| own.sign(&info.nonce)),
    });
    Zeroizing::new(format!("CONNECT {options}\r\nPING\r\n"))
}
