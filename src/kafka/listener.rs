//! The accept loop: it takes TCP connections within the limits, and has each one authenticated and admitted.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use openssl::ssl::{NameType, Ssl};
use tokio::{
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_openssl::SslStream;

use super::{
    connection::Connection,
    handshake_socket::HandshakeSocket,
    listener_state::{ListenerContext, ListenerState},
    pending::{PendingConnections, PendingSlot},
    session::NodeRequest,
    tls,
};
use crate::model::{host_port::HostPort, identity::AuthCause};

/// The most connections, if the process may open enough files. Further ones are closed at once.
const MAX_CONNECTIONS: u64 = 2048;
/// How many of the process's open files are left to the rest of the broker.
const RESERVED_FILES: u64 = 256;
/// How long a client gets to send its first byte, and then again to finish the TLS handshake.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The delay after `accept` has failed, as it does when the process has no file descriptor left.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

/// Serves Kafka clients on `socket`, each in a task of its own. It never returns, and dropping it ends all connections.
pub async fn serve(socket: TcpListener, context: ListenerContext) {
    let listener = Arc::new(ListenerState::new(context));
    let max_connections = connection_limit();
    let pending = PendingConnections::new();
    let mut connections = JoinSet::new();

    // A `JoinSet` aborts its tasks when it is dropped.
    let mut background = JoinSet::new();
    background.spawn({
        let listener = listener.clone();
        async move { listener.coordinator.run_expiry().await }
    });

    loop {
        let Ok((stream, peer)) = socket.accept().await else {
            sleep(ACCEPT_RETRY_DELAY).await;
            continue;
        };
        // Tasks that have finished must not count towards the limit.
        while connections.try_join_next().is_some() {}
        let slot = if connections.len() < max_connections { pending.try_add(peer) } else { None };
        match slot {
            Some(slot) => {
                connections.spawn(admit_and_serve(listener.clone(), stream, peer, slot));
            }
            None => {
                drop(stream);
                // The node counts and logs the refusal like any other failed handshake.
                let certificate = Err(AuthCause::Overloaded.with_detail("too many Kafka connections"));
                listener.ask_node(|answer| NodeRequest::Admit { peer, certificate, answer }).await;
            }
        }
    }
}

/// Raises the process's limit on open files as far as needed and allowed, and returns how many connections then fit.
fn connection_limit() -> usize {
    let needed = MAX_CONNECTIONS + RESERVED_FILES;
    let files = getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(soft, hard)| {
        let raised = soft.max(needed.min(hard));
        setrlimit(Resource::RLIMIT_NOFILE, raised, hard).map_or(soft, |()| raised)
    });
    if files < needed {
        tracing::warn!(
            files,
            "the limit on open files is below {needed}, and lowers that on Kafka connections"
        );
    }
    files.min(needed).saturating_sub(RESERVED_FILES) as usize
}

/// Runs one connection from its handshake to its end. Returns `None` if the client is not admitted.
async fn admit_and_serve(
    listener: Arc<ListenerState>,
    stream: TcpStream,
    peer: SocketAddr,
    mut slot: PendingSlot,
) -> Option<()> {
    let local = stream.local_addr().ok()?;
    stream.set_nodelay(true).ok()?;
    // A health probe only opens the port and sends nothing. That must not count as a failed handshake.
    let mut first_byte = [0];
    let peeked = tokio::select! {
        peeked = timeout(HANDSHAKE_TIMEOUT, stream.peek(&mut first_byte)) => peeked,
        () = slot.displaced() => return None,
    };
    let Ok(Ok(1..)) = peeked else { return None };

    let ssl = Ssl::new(&listener.server.tls.borrow()).ok()?;
    let stream = SslStream::new(ssl, HandshakeSocket::new(stream)).ok()?;
    let handshake = tls::authenticate(stream, slot.origin, &listener.server);
    let outcome = tokio::select! {
        finished = timeout(HANDSHAKE_TIMEOUT, handshake) => {
            finished.map_err(|_| AuthCause::Timeout.with_detail("the Kafka client fell silent"))
        }
        () = slot.displaced() => {
            Err(AuthCause::Overloaded.with_detail("too many Kafka handshakes from this source or its tenant"))
        }
    };
    let (stream, certificate) = match outcome {
        Ok(finished) => finished.map(|finished| (Some(finished.stream), finished.certificate))?,
        Err(error) => (None, Err(error)),
    };
    // This wait is not cut short for a displaced connection, because the node may already have made its session.
    let session = listener.ask_node(|answer| NodeRequest::Admit { peer, certificate, answer }).await?;
    slot.admitted(peer, session.grants.borrow().access.principal().tenant);
    let stream = stream?;

    let server_name = stream.ssl().servername(NameType::HOST_NAME);
    let advertised = advertised_listener(&listener.server, server_name, local);
    Connection::new(listener, session, advertised).run(stream).await;
    Some(())
}

/// Chooses the address that a client is told to use, given its server name (SNI) and the address that it has reached.
fn advertised_listener(server: &ListenerContext, server_name: Option<&str>, local: SocketAddr) -> HostPort {
    if let Some(advertised) = &server.advertised_listener {
        return advertised.clone();
    }
    let ip = local.ip().to_canonical();
    let host = match (server_name, &server.fallback_host) {
        (Some(name), _) => name.to_owned(),
        (None, Some(host)) if !ip.is_loopback() => host.clone(),
        (None, _) => ip.to_string(),
    };
    HostPort { host, port: local.port() }
}
