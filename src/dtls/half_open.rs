//! One server-side handshake, from the verified cookie to the session.
//!
//! The handshake waits in turn for the peer, for a worker thread that runs OpenSSL, and for the store. Its last
//! flight is sent only after the store has admitted the credential, so a refused device never gets a session.

use std::{
    sync::{Arc, Weak},
    time::Instant,
};

use super::{
    certificate_message::{self, CERTIFICATE, Layout},
    connection_id::{CID_LEN, cid_of},
    context::{CallbackState, ServerContext},
    engine::Engine,
    flight::{FlightRecord, HandshakeTransport, Rejected},
    fragment::{CLIENT_KEY_EXCHANGE, HandshakeMessage},
    hello::{ClientHello, HelloId},
    outbound::Outbound,
    reader::TlsReader,
    record::Record,
    resumption::{Resumable, ResumptionCache},
    session::Session,
};
use crate::{
    model::{
        identity::{Admission, AuthCause, AuthError, Credential, Principal, Secret, SessionId},
        origin::Origin,
        route::Route,
    },
    pki::Anchors,
    util::{
        random,
        time::{Now, Timestamp},
    },
};

/// The longest PSK identity (RFC 4279 5.3).
const MAX_PSK_IDENTITY: usize = 128;

/// One entry of the acceptor's table. The acceptor calls [`Self::advance`] after a record, [`Self::job_done`] after
/// a job and [`Self::on_lookup_result`] after a lookup, and each returns the next [`Step`]. The handshake ends with
/// [`Self::establish`] or [`Self::abort`].
pub struct HalfOpen {
    pub id: SessionId,
    pub hello: HelloId,
    pub started: Instant,
    pub origin: Origin,
    /// The handshake's job and its lookup hold weak references to this, and so can tell that the handshake has ended.
    pub liveness: Arc<()>,
    transport: HandshakeTransport,
    callback_state: Arc<CallbackState>,
    stage: Stage,
    /// The engine is `None` before the first job, and while a job has it on a worker thread.
    engine: Option<Box<Engine>>,
    max_fragment: Option<u16>,
    credential: Option<Arc<Credential>>,
    /// The credential of the session that the hello offers to resume. It becomes this handshake's credential only if
    /// OpenSSL does resume.
    offered: Option<Arc<Credential>>,
    /// Why the PSK identity was given a random key. The operator is told this, and the peer is not.
    psk_error: Option<AuthError>,
}

/// What the handshake is waiting for.
enum Stage {
    /// The ClientHello is not whole yet.
    AwaitingHello,
    AwaitingPeer,
    AwaitingWorker,
    /// The store is asked whether the session that the hello names may still be resumed.
    LookingUpResumption(Resumable),
    /// The store is asked for the key of a PSK identity.
    LookingUpPsk,
    /// The store is asked about the proven credential, and our last flight is held back here.
    Admitting(Vec<FlightRecord>),
}

/// What a handshake needs next.
pub enum Step {
    Wait,
    Run(HandshakeJob),
    LookUp { credential: Arc<Credential>, proven: bool },
}

/// What all of an acceptor's handshakes share.
pub struct HandshakeResources {
    pub context: ServerContext,
    pub anchors: Arc<Anchors>,
    pub resumable: ResumptionCache,
}

/// A new session with its device.
pub struct Established {
    pub session: Session,
    pub credential: Arc<Credential>,
    pub principal: Principal,
    pub resumed: bool,
    /// Application data that arrived before the handshake was complete, and is still to be handled.
    pub early_data: Vec<Vec<u8>>,
}

impl HalfOpen {
    /// Starts a handshake. `record` is the record that carried the hello with the valid cookie.
    pub fn new(
        id: SessionId,
        route: Route,
        origin: Origin,
        record: &Record<'_>,
        hello: HelloId,
        now: Instant,
    ) -> Self {
        Self {
            id,
            hello,
            started: now,
            origin,
            liveness: Arc::default(),
            // Our record numbers go on from the hello's, which lies past that of our HelloVerifyRequest.
            transport: HandshakeTransport::new(route, hello.sequence, record.number.min(1 << 47)),
            callback_state: Arc::new(CallbackState {
                own_cid: cid_of(id).to_vec(),
                ..CallbackState::default()
            }),
            stage: Stage::AwaitingHello,
            engine: None,
            max_fragment: None,
            credential: None,
            offered: None,
            psk_error: None,
        }
    }

    pub fn route(&self) -> Route {
        self.transport.route
    }

    pub fn transport(&mut self) -> &mut HandshakeTransport {
        &mut self.transport
    }

    /// The credential that the peer has presented so far, whether or not it has proven that it holds the key.
    pub fn credential(&self) -> Option<&Arc<Credential>> {
        self.credential.as_ref()
    }

    /// The error with which a rejected record ends the handshake, or `None` if the handshake goes on.
    pub fn fatal_error(&mut self, rejected: Rejected) -> Option<AuthError> {
        match rejected {
            Rejected::Fatal(error) => Some(error),
            Rejected::UnreadableFinished if self.callback_state.psk.get().is_some() => Some(
                AuthCause::WrongPsk.with_detail("the PSK identity is known, but the device used another key"),
            ),
            Rejected::UnreadableFinished | Rejected::Dropped(_) => None,
        }
    }

    /// The error for a handshake that has taken too long, which says what it was waiting for.
    pub fn timeout_error(&self) -> AuthError {
        AuthCause::Timeout.with_detail(match self.stage {
            Stage::AwaitingHello => "the rest of a fragmented ClientHello never came",
            Stage::AwaitingPeer if self.transport.messages.next_sequence() <= self.hello.sequence + 1 => {
                "the device never answered our ServerHello; it may not receive our datagrams, or it may have \
                 rejected our certificate without an alert"
            }
            Stage::AwaitingPeer => "the device's last flight never arrived whole",
            _ => "the broker was too busy to finish the handshake",
        })
    }

    /// Sends the peer an alert, and returns the error that the operator should see.
    pub fn abort(&mut self, error: AuthError, out: &mut Outbound) -> AuthError {
        let written = self.engine.as_mut().map(|engine| engine.take_output()).unwrap_or_default();
        self.transport.abort(&error, written, out);
        self.psk_error.take().unwrap_or(error)
    }

    /// Acts on the peer's next message, if it is whole and nothing else is under way.
    pub fn advance(&mut self, resources: &mut HandshakeResources, now: Now) -> Result<Step, AuthError> {
        let Some(message) = self.transport.messages.peek() else { return Ok(Step::Wait) };
        match self.stage {
            Stage::AwaitingHello => {
                let hello = ClientHello::parse(&message.body)
                    .ok_or_else(|| AuthCause::Protocol.with_detail("malformed ClientHello"))?;
                let resumable = resources.resumable.get(hello.session_id);
                self.max_fragment = hello.max_fragment_length();
                self.transport.limit_fragments(self.max_fragment);
                if let Some(resumable) = resumable {
                    let credential = resumable.credential.clone();
                    self.stage = Stage::LookingUpResumption(resumable);
                    return Ok(Step::LookUp { credential, proven: false });
                }
            }
            Stage::AwaitingPeer if message.kind == CLIENT_KEY_EXCHANGE && self.needs_psk() => {
                let identity = TlsReader(&message.body).vec16().filter(|id| id.len() <= MAX_PSK_IDENTITY);
                let identity =
                    identity.ok_or_else(|| AuthCause::Protocol.with_detail("malformed PSK identity"))?;
                let credential = self.credential.insert(Arc::new(Credential::Psk(identity.into()))).clone();
                self.stage = Stage::LookingUpPsk;
                return Ok(Step::LookUp { credential, proven: false });
            }
            Stage::AwaitingPeer => {}
            _ => return Ok(Step::Wait),
        }
        Ok(self.job(resources, now))
    }

    fn needs_psk(&self) -> bool {
        self.callback_state.psk.get().is_none()
            && self.engine.as_ref().is_some_and(|engine| engine.uses_psk())
    }

    /// Packs the engine and the peer's whole messages into a job for a worker.
    fn job(&mut self, resources: &HandshakeResources, now: Now) -> Step {
        // The hello is fed alone, because the suite that it selects decides whether the next message needs a PSK.
        let max_messages = if self.engine.is_some() { usize::MAX } else { 1 };
        self.stage = Stage::AwaitingWorker;
        Step::Run(HandshakeJob {
            id: self.id,
            origin: self.origin,
            liveness: Arc::downgrade(&self.liveness),
            engine: self.engine.take(),
            context: resources.context.clone(),
            callback_state: self.callback_state.clone(),
            max_fragment: self.max_fragment,
            messages: std::iter::from_fn(|| self.transport.messages.pop()).take(max_messages).collect(),
            anchors: self.credential.is_none().then(|| resources.anchors.clone()),
            now: now.wall,
        })
    }

    /// Takes the engine back from a worker. Sends the flight that it wrote, unless the handshake is complete.
    pub fn job_done(
        &mut self,
        result: HandshakeJobResult,
        resources: &mut HandshakeResources,
        now: Now,
        out: &mut Outbound,
    ) -> Result<Step, AuthError> {
        self.engine = result.engine;
        if let Some(credential) = result.outcome? {
            self.credential = Some(Arc::new(credential));
        }
        let engine =
            self.engine.as_mut().ok_or_else(|| AuthCause::Overloaded.with_detail("OpenSSL failed"))?;
        if engine.is_resumed() {
            self.credential = self.offered.clone();
        }
        let flight = engine.take_output();
        let record_layer = engine.take_record_layer();
        if engine.is_complete() {
            let credential = self.credential.clone();
            let credential = credential
                .ok_or_else(|| AuthCause::NoCertificate.with_detail("the device proved nothing"))?;
            self.transport.stop_retransmitting();
            self.stage = Stage::Admitting(flight);
            return Ok(Step::LookUp { credential, proven: true });
        }
        if let Some(Err(rejected)) =
            record_layer.map(|record_layer| self.transport.install(record_layer, CID_LEN, out))
            && let Some(error) = self.fatal_error(rejected)
        {
            return Err(error);
        }
        self.transport.send(flight, now.instant, out);
        self.stage = Stage::AwaitingPeer;
        self.advance(resources, now)
    }

    /// Whether the peer has proven its credential, so that the store's next answer is the one for
    /// [`Self::establish`].
    pub fn is_proven(&self) -> bool {
        matches!(self.stage, Stage::Admitting(_))
    }

    /// Takes the store's answer about a credential that is not yet proven.
    pub fn on_lookup_result(
        &mut self,
        answer: Result<Admission, AuthError>,
        resources: &HandshakeResources,
        now: Now,
    ) -> Result<Step, AuthError> {
        match (&self.stage, answer) {
            (_, Err(error)) if matches!(error.cause, AuthCause::StoreDown | AuthCause::Overloaded) => {
                return Err(error);
            }
            (Stage::LookingUpResumption(resumable), Ok(_)) => {
                self.callback_state.resume.get_or_init(|| resumable.state.clone());
                self.offered = Some(resumable.credential.clone());
            }
            // A full handshake follows, in which the device can show a newer certificate.
            (Stage::LookingUpResumption(_), Err(_)) => {}
            (Stage::LookingUpPsk, answer) => {
                // Without a key, the handshake goes on under a random one and fails as it would with a wrong key.
                // The peer thus cannot tell whether the identity exists.
                let key = answer.map_err(|error| self.psk_error = Some(error)).ok().and_then(|a| a.psk);
                self.callback_state
                    .psk
                    .get_or_init(|| key.unwrap_or_else(|| Secret::new(random::bytes::<32>().into())));
            }
            _ => return Ok(Step::Wait),
        }
        Ok(self.job(resources, now))
    }

    /// Sends the last flight and frees OpenSSL's state.
    pub fn establish(
        mut self,
        principal: Principal,
        resources: &mut HandshakeResources,
        now: Now,
        out: &mut Outbound,
    ) -> Option<Established> {
        let (Stage::Admitting(flight), Some(engine), Some(credential)) =
            (self.stage, self.engine, self.credential)
        else {
            return None;
        };
        let resumed = engine.is_resumed();
        if !resumed && let Some((id, state)) = engine.export() {
            resources.resumable.insert(id, Resumable { state, credential: credential.clone() });
        }
        self.transport.send(flight, now.instant, out);
        let mut finished = self.transport.finish()?;
        let early_data = std::mem::take(&mut finished.early_data);
        Some(Established {
            session: Session::new(finished, !resumed),
            credential,
            principal,
            resumed,
            early_data,
        })
    }
}

/// The costly part of a handshake step: OpenSSL's work and the verification of the peer's chain. Call [`Self::run`]
/// on a worker thread, away from established traffic.
pub struct HandshakeJob {
    id: SessionId,
    pub origin: Origin,
    /// This has no strong reference left once the handshake has ended. The job then need not run.
    pub liveness: Weak<()>,
    engine: Option<Box<Engine>>,
    context: ServerContext,
    callback_state: Arc<CallbackState>,
    max_fragment: Option<u16>,
    messages: Vec<HandshakeMessage>,
    /// The trust anchors, if the peer's chain is still to be verified.
    anchors: Option<Arc<Anchors>>,
    now: Timestamp,
}

/// What a [`HandshakeJob`] hands back to the acceptor.
pub struct HandshakeJobResult {
    pub(super) id: SessionId,
    engine: Option<Box<Engine>>,
    /// Holds the peer's credential if this job verified its certificate.
    outcome: Result<Option<Credential>, AuthError>,
}

impl HandshakeJob {
    pub fn run(mut self) -> HandshakeJobResult {
        let outcome = self.feed();
        HandshakeJobResult { id: self.id, engine: self.engine, outcome }
    }

    fn feed(&mut self) -> Result<Option<Credential>, AuthError> {
        let engine = match &mut self.engine {
            Some(engine) => engine,
            None => self.engine.insert(Box::new(
                self.context
                    .start(self.callback_state.clone())
                    .and_then(|ssl| Engine::new(ssl, self.callback_state.clone(), self.max_fragment))
                    .map_err(|error| AuthCause::Overloaded.with_detail(format!("OpenSSL failed: {error}")))?,
            )),
        };
        let mut credential = None;
        for message in &self.messages {
            if message.kind == CERTIFICATE {
                certificate_message::check(&message.body, Layout::Tls12)?;
            }
            engine.feed(message)?;
            if let Some(anchors) =
                self.anchors.as_ref().filter(|_| credential.is_none() && !engine.is_resumed())
                && let Some((leaf, others)) = engine.peer_chain()
            {
                credential = Some(Credential::Certificate(anchors.verify(&leaf, &others, self.now)?));
            }
        }
        Ok(credential)
    }
}
