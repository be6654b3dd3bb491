//! The client's side of a handshake.

use std::{sync::Arc, time::Instant};

use super::{
    context::{CallbackState, ClientCredentials},
    engine::Engine,
    flight::{HandshakeTransport, Rejected},
    outbound::Outbound,
    record::records,
    session::Session,
};
use crate::model::{
    identity::{AuthCause, AuthError},
    route::Route,
};

/// One handshake of the client. Call [`Self::start`], pass each datagram to [`Self::receive`] until that returns
/// true, and then take the session from [`Self::finish`]. Call [`Self::on_timeout`] whenever [`Self::deadline`] has
/// passed, and send what is in `out` after every call.
pub struct Connector {
    engine: Engine,
    transport: HandshakeTransport,
}

impl Connector {
    /// Sends the first ClientHello.
    pub fn start(
        credentials: &ClientCredentials,
        host: &str,
        route: Route,
        now: Instant,
        out: &mut Outbound,
    ) -> Result<Self, AuthError> {
        let callback_state =
            Arc::new(CallbackState { declines_cid: !credentials.offers_cid, ..CallbackState::default() });
        let mut engine = credentials
            .start(host, callback_state.clone())
            .and_then(|ssl| Engine::new(ssl, callback_state, None))
            .map_err(|error| {
                AuthCause::Protocol.with_detail(format!("OpenSSL cannot use this identity: {error}"))
            })?;
        engine.begin()?;
        let mut transport = HandshakeTransport::new(route, 0, 0);
        transport.send(engine.take_output(), now, out);
        Ok(Self { engine, transport })
    }

    /// Takes a datagram, and tells whether the handshake is now complete.
    pub fn receive(&mut self, datagram: &[u8], now: Instant, out: &mut Outbound) -> Result<bool, AuthError> {
        self.advance(datagram, now, out).inspect_err(|error| {
            self.transport.abort(error, self.engine.take_output(), out);
        })
    }

    fn advance(&mut self, datagram: &[u8], now: Instant, out: &mut Outbound) -> Result<bool, AuthError> {
        let fatal = |outcome| if let Err(Rejected::Fatal(error)) = outcome { Err(error) } else { Ok(()) };
        for record in records(datagram, 0).flatten() {
            fatal(self.transport.receive(&record, out))?;
        }
        while let Some(message) = self.transport.messages.pop() {
            self.engine.feed(&message)?;
            if let Some(record_layer) = self.engine.take_record_layer() {
                fatal(self.transport.install(record_layer, 0, out))?;
            }
            self.transport.send(self.engine.take_output(), now, out);
        }
        Ok(self.engine.is_complete())
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.transport.deadline()
    }

    pub fn on_timeout(&mut self, now: Instant, out: &mut Outbound) {
        self.transport.on_timeout(now, out);
    }

    /// The session, if the handshake is complete.
    pub fn finish(self) -> Option<Session> {
        self.transport.finish().filter(|_| self.engine.is_complete()).map(|done| Session::new(done, false))
    }
}
