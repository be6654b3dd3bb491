//! Bounds what a client can make the listener read before its TLS handshake has ended.
//!
//! OpenSSL reads for as long as the socket has data. Without a bound, a client that splits its messages into tiny or
//! empty records could keep a handshake worker busy for seconds.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};

/// A usual handshake takes about 15 reads. The longest legal chain adds one for each TCP segment.
const MAX_READS: usize = 1024;
const MAX_BYTES: usize = 128 << 10;

/// A socket whose reads fail past the limits, until [`Self::end_handshake`].
pub struct HandshakeSocket {
    socket: TcpStream,
    /// This is `None` after the handshake.
    used: Option<Used>,
}

#[derive(Default)]
struct Used {
    reads: usize,
    bytes: usize,
}

impl HandshakeSocket {
    pub fn new(socket: TcpStream) -> Self {
        Self { socket, used: Some(Used::default()) }
    }

    pub fn is_past_limits(&self) -> bool {
        self.used.as_ref().is_some_and(|used| used.reads > MAX_READS || used.bytes > MAX_BYTES)
    }

    pub fn end_handshake(&mut self) {
        self.used = None;
    }
}

impl AsyncRead for HandshakeSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.is_past_limits() {
            return Poll::Ready(Err(io::ErrorKind::QuotaExceeded.into()));
        }
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.socket).poll_read(context, buffer))?;
        if let Some(used) = &mut self.used {
            used.reads += 1;
            used.bytes += buffer.filled().len() - before;
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for HandshakeSocket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}
