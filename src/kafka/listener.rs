//! Takes TCP connections, and lets in those that prove a device's certificate.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    pin::Pin,
    sync::Arc,
    time::Duration,
};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use openssl::{
    error::ErrorStack,
    ssl::{
        NameType, Ssl, SslAcceptor, SslContext, SslMethod, SslMode, SslOptions, SslSessionCacheMode,
        SslVerifyMode,
    },
};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore},
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_openssl::SslStream;

use super::{ListenerContext, NodeRequest, Shared, connection::Connection};
use crate::{
    model::{
        identity::{AuthCause, AuthError, VerifiedCertificate},
        route::source_of,
    },
    pki::{KeyPair, peer_chain, present},
    store::read::limiter::ConcurrencyLimiter,
    util::time::Timestamp,
};

/// The most connections, if the process may open so many files and these others.
const MAX_CONNECTIONS: u64 = 2048;
const OTHER_FILES: u64 = 256;
/// The most that are not yet admitted: in all, and from one IPv4 address or IPv6 /64.
const MAX_ARRIVING: usize = 256;
const MAX_ARRIVING_FROM_SOURCE: usize = 32;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

pub fn tls_context(identity: &KeyPair) -> Result<SslContext, ErrorStack> {
    let mut context = SslAcceptor::mozilla_intermediate_v5(SslMethod::tls_server())?;
    present(&mut context, identity)?;
    context.set_mode(SslMode::NO_AUTO_CHAIN);
    // Each tenant has anchors of its own, so the chain is verified after the handshake, before any request is read.
    context.set_verify_callback(SslVerifyMode::PEER | SslVerifyMode::FAIL_IF_NO_PEER_CERT, |_, _| true);
    // A resumed session would bring no chain.
    context.set_options(SslOptions::NO_TICKET | SslOptions::NO_RENEGOTIATION);
    context.set_session_cache_mode(SslSessionCacheMode::OFF);
    context.set_num_tickets(0)?;
    Ok(context.build().into_context())
}

/// It never returns. Dropped, it ends all its connections.
pub async fn serve(listener: TcpListener, outside: ListenerContext) {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let shared = Arc::new(Shared {
        outside,
        groups: Default::default(),
        unpacking: ConcurrencyLimiter::new(cores, 1),
    });
    let (room, arriving) = (room_for_connections(), Arc::new(Semaphore::new(MAX_ARRIVING)));
    let (mut connections, mut sources) = (JoinSet::new(), HashMap::<IpAddr, Arc<Semaphore>>::new());
    let sweeper = shared.clone();
    let mut chores = JoinSet::new();
    chores.spawn(async move { sweeper.groups.sweep().await });
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        while connections.try_join_next().is_some() {}
        sources.retain(|_, places| Arc::strong_count(places) > 1);
        let own = sources
            .entry(source_of(peer))
            .or_insert_with(|| Arc::new(Semaphore::new(MAX_ARRIVING_FROM_SOURCE)));
        match (own.clone().try_acquire_owned(), arriving.clone().try_acquire_owned()) {
            (Ok(own), Ok(place)) if connections.len() < room => {
                connections.spawn(welcome(shared.clone(), stream, peer, [own, place]));
            }
            _ => {
                drop(stream);
                let certificate = Err(AuthCause::Overloaded.because("too many Kafka connections"));
                shared.ask(|answer| NodeRequest::Admit { peer, certificate, answer }).await;
            }
        }
    }
}

fn room_for_connections() -> usize {
    let wanted = MAX_CONNECTIONS + OTHER_FILES;
    let files = getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(soft, hard)| {
        let raised = soft.max(wanted.min(hard));
        setrlimit(Resource::RLIMIT_NOFILE, raised, hard).map_or(soft, |()| raised)
    });
    if files < wanted {
        tracing::warn!(
            files,
            "the limit on open files is below {wanted}, and lowers that on Kafka connections"
        );
    }
    files.min(wanted).saturating_sub(OTHER_FILES) as usize
}

async fn welcome(
    shared: Arc<Shared>,
    stream: TcpStream,
    peer: SocketAddr,
    places: [OwnedSemaphorePermit; 2],
) -> Option<()> {
    let local = stream.local_addr().ok()?;
    stream.set_nodelay(true).ok()?;
    // A probe that only opens the port is no failed handshake.
    timeout(HANDSHAKE_TIMEOUT, stream.peek(&mut [0])).await.ok()?.ok().filter(|size| *size > 0)?;
    let ssl = Ssl::new(&shared.outside.tls.borrow()).ok()?;
    let mut stream = SslStream::new(ssl, stream).ok()?;
    let certificate = timeout(HANDSHAKE_TIMEOUT, shake_hands(&shared, &mut stream)).await;
    let certificate =
        certificate.unwrap_or_else(|_| Err(AuthCause::Timeout.because("the Kafka client fell silent")));
    let pass = shared.ask(|answer| NodeRequest::Admit { peer, certificate, answer }).await?;
    drop(places);
    let ip = local.ip().to_canonical();
    let named = stream.ssl().servername(NameType::HOST_NAME).map(String::from);
    let host = named.or_else(|| shared.outside.host.clone().filter(|_| !ip.is_loopback()));
    let address =
        shared.outside.advertised.clone().unwrap_or((host.unwrap_or_else(|| ip.to_string()), local.port()));
    Connection::new(shared, pass, address).run(stream).await;
    Some(())
}

async fn shake_hands(
    shared: &Shared,
    stream: &mut SslStream<TcpStream>,
) -> Result<VerifiedCertificate, AuthError> {
    let unproven = || AuthCause::NoCertificate.because("the Kafka client sent no certificate");
    if let Err(error) = Pin::new(&mut *stream).accept().await {
        let reason = error.ssl_error().and_then(|errors| errors.errors().first()?.reason());
        return Err(match reason.unwrap_or("the connection was closed") {
            "peer did not return a certificate" => unproven(),
            reason @ ("wrong version number" | "unsupported protocol" | "packet length too long") => AuthCause::ProtocolVersion
                .because(format!("the Kafka client does not speak TLS 1.2 or 1.3 ({reason}); it needs security.protocol=SSL")),
            reason if reason.contains("alert") => AuthCause::PeerAlert.because(format!("the Kafka client gave up: {reason}")),
            reason => AuthCause::Protocol.because(format!("the Kafka client's handshake failed: {reason}")),
        });
    }
    let (leaf, others) = peer_chain(stream.ssl()).ok_or_else(unproven)?;
    let anchors = shared.outside.anchors.borrow().clone();
    anchors.verify(&leaf, &others, Timestamp::now())
}
