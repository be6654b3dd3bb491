//! OpenSSL's settings for each role: versions, suites, credentials and the Connection ID extension.

use std::sync::{Arc, OnceLock};

use openssl::{
    error::ErrorStack,
    ex_data::Index,
    ssl::{
        ExtensionContext, Ssl, SslAlert, SslContext, SslContextBuilder, SslMethod, SslMode, SslOptions,
        SslRef, SslSessionCacheMode, SslVerifyMode, SslVersion,
    },
    x509::{
        X509,
        verify::{X509CheckFlags, X509VerifyFlags},
    },
};

use super::{
    glue, resumption,
    suite::{self, Authentication},
};
use crate::{
    model::identity::Secret,
    pki::{KeyPair, present},
};

const GROUPS: &str = "P-256:X25519:P-384:P-521";
const SIGNATURES: &str = "ECDSA+SHA256:ECDSA+SHA384:ECDSA+SHA512:RSA-PSS+SHA256:RSA-PSS+SHA384:\
    RSA+SHA256:RSA+SHA384:RSA+SHA512";
/// The number of the `connection_id` extension (RFC 9146 3).
const CONNECTION_ID: u16 = 54;
/// The longest Connection ID that a device may ask for. A longer one would push a full block past 1,280 bytes, so
/// the extension is then not negotiated.
const MAX_PEER_CID: usize = 64;

/// What OpenSSL's callbacks read and write during one handshake. The callbacks belong to a context that all
/// handshakes share, so they find this state through the `Ssl` object's extra data.
#[derive(Default)]
pub struct CallbackState {
    /// The Connection ID that we ask the peer to use. A client's is empty, because the broker's address never
    /// changes.
    pub own_cid: Vec<u8>,
    /// Whether this is a client that leaves the Connection ID extension out.
    pub declines_cid: bool,
    /// The Connection ID that the peer asks us to use. It is set only if the extension was negotiated.
    pub peer_cid: OnceLock<Box<[u8]>>,
    /// The key for the peer's PSK identity, which is set before OpenSSL sees the ClientKeyExchange.
    pub psk: OnceLock<Secret>,
    /// The session to resume, in DER.
    pub resume: OnceLock<Secret>,
}

/// The broker's certificate and OpenSSL settings, from which each of its handshakes starts. It is cheap to clone.
#[derive(Clone)]
pub struct ServerContext(SslContext);

impl ServerContext {
    pub fn new(identity: &KeyPair) -> Result<Self, ErrorStack> {
        let mut context = common(&[Authentication::Certificate, Authentication::Psk])?;
        present(&mut context, identity)?;
        context.set_verify(SslVerifyMode::PEER | SslVerifyMode::FAIL_IF_NO_PEER_CERT);
        // Each tenant has anchors of its own, so the handshake job verifies the chain as soon as it has arrived.
        glue::defer_chain_verification(&mut context);
        context.set_options(SslOptions::COOKIE_EXCHANGE);
        // A ClientHello reaches OpenSSL only after the acceptor has checked its cookie.
        context.set_cookie_generate_cb(|_, cookie| Ok(copy(&[0], cookie)));
        context.set_cookie_verify_cb(|_, _| true);
        context.set_psk_server_callback(|ssl, _, key| {
            Ok(callback_state(ssl)
                .and_then(|callback_state| callback_state.psk.get())
                .map_or(0, |psk| copy(psk.expose(), key)))
        });
        context.set_session_id_context(b"coapost")?;
        context.set_session_cache_mode(
            SslSessionCacheMode::SERVER
                | SslSessionCacheMode::NO_INTERNAL
                | SslSessionCacheMode::NO_AUTO_CLEAR,
        );
        glue::resume_from(&mut context, resumption::LIFETIME_SECONDS, |ssl| {
            callback_state(ssl)?.resume.get().map(Secret::expose)
        });
        Ok(Self(context.build()))
    }

    pub(super) fn start(&self, callback_state: Arc<CallbackState>) -> Result<Ssl, ErrorStack> {
        let mut ssl = start(&self.0, callback_state)?;
        ssl.set_accept_state();
        Ok(ssl)
    }
}

/// What a client proves itself with, and which CAs it trusts. It is cheap to clone.
#[derive(Clone)]
pub struct ClientCredentials {
    context: SslContext,
    /// Whether the client offers to put a Connection ID on its records.
    pub offers_cid: bool,
}

impl ClientCredentials {
    pub fn certificate(identity: &KeyPair, trusted: &[X509]) -> Result<Self, ErrorStack> {
        let mut context = common(&[Authentication::Certificate])?;
        present(&mut context, identity)?;
        trusted.iter().try_for_each(|ca| context.cert_store_mut().add_cert(ca.clone()))?;
        Ok(Self::new(context))
    }

    pub fn psk(identity: &[u8], key: Secret) -> Result<Self, ErrorStack> {
        let mut context = common(&[Authentication::Psk])?;
        let identity = [identity, &[0]].concat();
        context.set_psk_client_callback(move |_, _, identity_out, key_out| {
            Ok(if copy(&identity, identity_out) == 0 { 0 } else { copy(key.expose(), key_out) })
        });
        Ok(Self::new(context))
    }

    fn new(mut context: SslContextBuilder) -> Self {
        context.set_verify(SslVerifyMode::PEER);
        Self { context: context.build(), offers_cid: true }
    }

    /// Begins a handshake with the server that `host`, a name or an address, stands for.
    pub(super) fn start(&self, host: &str, callback_state: Arc<CallbackState>) -> Result<Ssl, ErrorStack> {
        let mut ssl = start(&self.context, callback_state)?;
        ssl.set_connect_state();
        ssl.param_mut().set_auth_level(crate::pki::AUTH_LEVEL);
        // If the broker has an external certificate, the client's ca.pem may hold an intermediate and not its root.
        ssl.param_mut().set_flags(X509VerifyFlags::PARTIAL_CHAIN)?;
        ssl.param_mut().set_hostflags(X509CheckFlags::NO_PARTIAL_WILDCARDS);
        match host.parse() {
            Ok(ip) => ssl.param_mut().set_ip(ip)?,
            Err(_) => ssl.param_mut().set_host(host)?,
        }
        Ok(ssl)
    }
}

/// The settings that both roles share, with the cipher suites for these kinds of credential.
fn common(kinds: &[Authentication]) -> Result<SslContextBuilder, ErrorStack> {
    let mut context = SslContext::builder(SslMethod::dtls())?;
    context.set_min_proto_version(Some(SslVersion::DTLS1_2))?;
    context.set_max_proto_version(Some(SslVersion::DTLS1_2))?;
    // Newer OpenSSL allows CCM_8 only at level 0. The lists below and `AUTH_LEVEL` set the strength instead.
    context.set_security_level(0);
    context.set_cipher_list(&suite::openssl_list(kinds))?;
    context.set_groups_list(GROUPS)?;
    context.set_sigalgs_list(SIGNATURES)?;
    context.set_options(SslOptions::NO_QUERY_MTU | SslOptions::NO_RENEGOTIATION | SslOptions::NO_TICKET);
    context.set_mode(SslMode::NO_AUTO_CHAIN);
    context.add_custom_ext(
        CONNECTION_ID,
        ExtensionContext::CLIENT_HELLO | ExtensionContext::TLS1_2_SERVER_HELLO,
        |ssl, _, _| {
            let offer = callback_state(ssl).filter(|callback_state| {
                if ssl.is_server() {
                    callback_state.peer_cid.get().is_some()
                } else {
                    !callback_state.declines_cid
                }
            });
            Ok(offer.map(|callback_state| {
                [&[callback_state.own_cid.len() as u8], callback_state.own_cid.as_slice()].concat()
            }))
        },
        |ssl, _, data, _| match (data.split_first(), callback_state(ssl)) {
            (Some((length, cid)), Some(callback_state)) if usize::from(*length) == cid.len() => {
                if cid.len() <= MAX_PEER_CID || !ssl.is_server() {
                    callback_state.peer_cid.get_or_init(|| cid.into());
                }
                Ok(())
            }
            _ => Err(SslAlert::DECODE_ERROR),
        },
    )?;
    Ok(context)
}

/// The index of the extra data in which each `Ssl` object holds its [`CallbackState`].
static CALLBACK_STATE_INDEX: OnceLock<Index<Ssl, Arc<CallbackState>>> = OnceLock::new();

fn start(context: &SslContext, callback_state: Arc<CallbackState>) -> Result<Ssl, ErrorStack> {
    let index = match CALLBACK_STATE_INDEX.get() {
        Some(index) => *index,
        None => Ssl::new_ex_index().map(|index| *CALLBACK_STATE_INDEX.get_or_init(|| index))?,
    };
    let mut ssl = Ssl::new(context)?;
    ssl.set_ex_data(index, callback_state);
    glue::disable_retransmission(&mut ssl);
    Ok(ssl)
}

fn callback_state(ssl: &SslRef) -> Option<&CallbackState> {
    ssl.ex_data(*CALLBACK_STATE_INDEX.get()?).map(Arc::as_ref)
}

/// Copies `from` to the start of `to`, and returns its length. If it does not fit, copies nothing and returns 0.
fn copy(from: &[u8], to: &mut [u8]) -> usize {
    to.get_mut(..from.len()).map_or(0, |to| {
        to.copy_from_slice(from);
        from.len()
    })
}
