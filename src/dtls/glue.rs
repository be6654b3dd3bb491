//! The OpenSSL calls that the `openssl` crate does not wrap safely.
//!
//! The only other `unsafe` code is one call in `util::worker_pool`, which lowers a thread's priority, and one in
//! `main.rs`, which sets an option of the allocator. Some system tests and the client in `interop/` also call C.
#![expect(unsafe_code, reason = "calls into C")]

use std::ffi::{CStr, c_char, c_int, c_long, c_uint, c_void};

use foreign_types::ForeignTypeRef;
use openssl::{
    ssl::{SslCipherRef, SslContextBuilder, SslRef, SslSession},
    x509::X509Ref,
};
use openssl_sys::{
    SSL, SSL_CIPHER, SSL_CTX, SSL_CTX_ctrl, X509, X509_STORE_CTX, X509_STORE_CTX_set_error,
    X509_V_ERR_CERT_REJECTED,
};

use crate::pki::{MAX_HANDSHAKE_BYTES, has_costly_key};

const SSL_CTRL_SET_MAX_CERT_LIST: c_int = 51;

unsafe extern "C" {
    fn DTLS_set_timer_cb(ssl: *mut SSL, callback: extern "C" fn(*mut SSL, c_uint) -> c_uint);
    fn SSL_CIPHER_find(ssl: *mut SSL, id: *const u8) -> *const SSL_CIPHER;
    fn SSL_CIPHER_standard_name(cipher: *const SSL_CIPHER) -> *const c_char;
    fn SSL_CTX_set_cert_verify_callback(
        context: *mut SSL_CTX,
        callback: extern "C" fn(*mut X509_STORE_CTX, *mut c_void) -> c_int,
        argument: *mut c_void,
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
