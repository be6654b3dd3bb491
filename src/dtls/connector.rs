//! The client's side of a handshake.

use std::{sync::Arc, time::Instant};

use super::{
    context::{ClientCredentials, Slots},
    engine::Engine,
    flight::{Rejected, Transport},
    outbound::Outbound,
    record::records,
    session::Session,
};
use crate::model::{
    identity::{AuthCause, AuthError},
    route::Route,
};

pub struct Connector {
    engine: Engine,
    transport: Transport,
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
        let slots = Arc::new(Slots { declines_cid: !credentials.offers_cid, ..Slots::default() });
        let mut engine =
            credentials.start(host, slots.clone()).and_then(|ssl| Engine::new(ssl, slots, None)).map_err(
                |error| AuthCause::Protocol.because(format!("OpenSSL cannot use this identity: {error}")),
            )?;
        engine.begin()?;
        let mut transport = Transport::new(route, 0, 0);
        transport.send(engine.take_output(), now, out);
        Ok(Self { engine, transport })
    }

    /// Takes a datagram, and tells whether the handshake is now complete.
    pub fn receive(&mut self, datagram: &[u8], now: Instant, out: &mut Outbound) -> Result<bool, AuthError> {
        self.advance(datagram, now, out).inspect_err(|refusal| {
            self.transport.abort(refusal, self.engine.take_output(), out);
        })
    }

    fn advance(&mut self, datagram: &[u8], now: Instant, out: &mut Outbound) -> Result<bool, AuthError> {
        let fatal = |outcome| if let Err(Rejected::Fatal(refusal)) = outcome { Err(refusal) } else { Ok(()) };
        for record in records(datagram, 0).flatten() {
            fatal(self.transport.receive(&record, out))?;
        }
        while let Some(message) = self.transport.messages.pop() {
            self.engine.feed(&message)?;
            if let Some(channel) = self.engine.take_channel() {
                fatal(self.transport.install(channel, 0, out))?;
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
