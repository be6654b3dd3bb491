//! The OpenSSL calls that the `openssl` crate does not wrap safely.
//!
//! The only other `unsafe` code is one call in `util::worker_pool`, which lowers a thread's priority, and one in
//! `main.rs`, which sets an option of the allocator. Some system tests and the client in `interop/` also call C.
#![expect(unsafe_code, reason = "calls into C")]

use std::{
    ffi::{CStr, c_char, c_int, c_long, c_uint, c_void},
    sync::LazyLock,
};

use foreign_types::ForeignTypeRef;
use openssl::{
    error::ErrorStack,
    ex_data::Index,
    ssl::{Ssl, SslCipherRef, SslContextBuilder, SslOptions, SslRef, SslSession},
    x509::X509Ref,
};
use openssl_sys::{
    SSL, SSL_CIPHER, SSL_CTX, SSL_CTX_ctrl, TLS1_3_VERSION, X509, X509_STORE_CTX, X509_STORE_CTX_set_error,
    X509_V_ERR_CERT_REJECTED,
};

use super::certificate_message::{self, CERTIFICATE, Layout};
use crate::{
    model::identity::AuthError,
    pki::{MAX_HANDSHAKE_BYTES, has_costly_key},
};

const SSL_CTRL_SET_MAX_CERT_LIST: c_int = 51;
/// OpenSSL has this option from version 3.2. Earlier versions compress no certificates, and ignore it.
const SSL_OP_NO_RX_CERTIFICATE_COMPRESSION: u64 = 1 << 33;
const CONTENT_TYPE_HANDSHAKE: c_int = 22;

/// Where a connection keeps the result of [`refusal_of_certificates`].
static REFUSAL: LazyLock<Result<Index<Ssl, AuthError>, ErrorStack>> = LazyLock::new(Ssl::new_ex_index);

unsafe extern "C" {
    fn DTLS_set_timer_cb(ssl: *mut SSL, callback: extern "C" fn(*mut SSL, c_uint) -> c_uint);
    fn SSL_CIPHER_find(ssl: *mut SSL, id: *const u8) -> *const SSL_CIPHER;
    fn SSL_CIPHER_standard_name(cipher: *const SSL_CIPHER) -> *const c_char;
    fn SSL_CTX_set_cert_verify_callback(
        context: *mut SSL_CTX,
        callback: extern "C" fn(*mut X509_STORE_CTX, *mut c_void) -> c_int,
        argument: *mut c_void,
    );
    fn SSL_CTX_set_msg_callback(
        context: *mut SSL_CTX,
        callback: extern "C" fn(c_int, c_int, c_int, *mut u8, usize, *mut SSL, *mut c_void),
    );
    fn SSL_CTX_set_timeout(context: *mut SSL_CTX, seconds: c_long) -> c_long;
    fn SSL_get_pending_cipher(ssl: *const SSL) -> *const SSL_CIPHER;
    fn X509_STORE_CTX_get0_cert(context: *const X509_STORE_CTX) -> *mut X509;
}

/// Stops OpenSSL from retransmitting, by a timer that outlasts any handshake.
pub fn disable_retransmission(ssl: &mut SslRef) {
    extern "C" fn an_hour(_: *mut SSL, _: c_uint) -> c_uint {
        3_600_000_000
    }
    // SAFETY: `ssl` is live, and the callback has the declared signature and touches nothing.
    unsafe { DTLS_set_timer_cb(ssl.as_ptr(), an_hour) }
}

/// Leaves the verification of the peer's chain to the caller, in DTLS or TLS.
///
/// OpenSSL still checks that the peer holds the key of its own certificate. Before that check, it ends the handshake if
/// the chain has too many bytes, or if a signature with that key would take too long to verify. `pki::costly_key_error`
/// recognises the second case.
pub fn defer_chain_verification(context: &mut SslContextBuilder) {
    extern "C" fn check_only_the_key(chain: *mut X509_STORE_CTX, _: *mut c_void) -> c_int {
        // SAFETY: OpenSSL passes a live context, which keeps its certificate alive during this call.
        unsafe {
            let leaf = X509_STORE_CTX_get0_cert(chain);
            if leaf.is_null() || has_costly_key(X509Ref::from_ptr(leaf)) {
                X509_STORE_CTX_set_error(chain, X509_V_ERR_CERT_REJECTED);
                return 0;
            }
        }
        1
    }
    let no_argument = std::ptr::null_mut();
    // SAFETY: the context is live, the callback has the declared signature, and neither call reads its last argument.
    unsafe {
        SSL_CTX_ctrl(
            context.as_ptr(),
            SSL_CTRL_SET_MAX_CERT_LIST,
            MAX_HANDSHAKE_BYTES as c_long,
            no_argument,
        );
        SSL_CTX_set_cert_verify_callback(context.as_ptr(), check_only_the_key, no_argument);
    }
}

/// Makes a TLS server apply [`certificate_message::check`] before OpenSSL parses a client's certificates. If that
/// fails, so does the handshake, and [`refusal_of_certificates`] has the cause.
///
/// In TLS 1.3 the message is encrypted, so only OpenSSL's message callback sees it that early. The callback cannot
/// fail. Instead it overwrites the message's lengths, which makes OpenSSL refuse it as malformed.
pub fn check_tls_certificates(context: &mut SslContextBuilder) -> Result<(), ErrorStack> {
    extern "C" fn on_message(
        is_sent: c_int,
        version: c_int,
        content_type: c_int,
        message: *mut u8,
        length: usize,
        ssl: *mut SSL,
        _: *mut c_void,
    ) {
        if is_sent != 0 || content_type != CONTENT_TYPE_HANDSHAKE || message.is_null() {
            return;
        }
        // SAFETY: `ssl` is live. A received handshake message lies in a buffer on the heap that OpenSSL has allocated
        // for it, and that nothing else uses during this call.
        let (ssl, message) =
            unsafe { (SslRef::from_ptr_mut(ssl), std::slice::from_raw_parts_mut(message, length)) };
        let [CERTIFICATE, _, _, _, body @ ..] = message else { return };
        let layout = if version == TLS1_3_VERSION { Layout::Tls13 } else { Layout::Tls12 };
        if let Err(error) = certificate_message::check(body, layout) {
            body.fill(0xff);
            if let Ok(index) = &*REFUSAL {
                ssl.set_ex_data(*index, error);
            }
        }
    }
    REFUSAL.clone()?;
    // A compressed message (RFC 8879) would pass the check unread.
    context.set_options(SslOptions::from_bits_retain(SSL_OP_NO_RX_CERTIFICATE_COMPRESSION));
    // SAFETY: the context is live, and the callback has the declared signature.
    unsafe { SSL_CTX_set_msg_callback(context.as_ptr(), on_message) };
    Ok(())
}

/// Returns why [`check_tls_certificates`] has ended the handshake, if it has.
pub fn refusal_of_certificates(ssl: &SslRef) -> Option<AuthError> {
    ssl.ex_data(*REFUSAL.as_ref().ok()?).cloned()
}

/// Makes OpenSSL resume the session whose DER form `lookup` returns, if that session is at most `seconds` old.
pub fn resume_from(context: &mut SslContextBuilder, seconds: u32, lookup: fn(&SslRef) -> Option<&[u8]>) {
    // SAFETY: the context is live. Each session is decoded afresh, so it belongs to no other context.
    unsafe {
        SSL_CTX_set_timeout(context.as_ptr(), seconds as c_long);
        context.set_get_session_callback(move |ssl, _| SslSession::from_der(lookup(ssl)?).ok());
    }
}

/// The suite that was agreed, also while the handshake has not yet switched to it.
pub fn agreed_suite(ssl: &SslRef) -> Option<u16> {
    // SAFETY: `ssl` is live, and ciphers are entries of a static table.
    let pending = unsafe {
        let cipher = SSL_get_pending_cipher(ssl.as_ptr());
        (!cipher.is_null()).then(|| SslCipherRef::from_ptr(cipher.cast_mut()))
    };
    pending.or_else(|| ssl.current_cipher()).map(|cipher| u16::from_be_bytes(cipher.protocol_id()))
}

/// The registered name of a suite, if OpenSSL knows it.
pub fn suite_name(ssl: &SslRef, id: u16) -> Option<&'static str> {
    // SAFETY: `ssl` is live, two bytes are read from the id, and names are static C strings or null.
    unsafe {
        let cipher = SSL_CIPHER_find(ssl.as_ptr(), id.to_be_bytes().as_ptr());
        let name = if cipher.is_null() { std::ptr::null() } else { SSL_CIPHER_standard_name(cipher) };
        if name.is_null() { None } else { CStr::from_ptr(name).to_str().ok() }
    }
}
