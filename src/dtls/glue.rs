//! The OpenSSL calls that the `openssl` crate does not wrap safely.
//!
//! This is the only file of the library with `unsafe` code. The binary has one more such call in `main.rs`, which
//! sets an option of the allocator. Some system tests and the client in `interop/` also call C.
#![expect(unsafe_code, reason = "calls into C")]

use std::ffi::{CStr, c_char, c_int, c_long, c_uint, c_void};

use foreign_types::ForeignTypeRef;
use openssl::ssl::{SslCipherRef, SslContextBuilder, SslRef, SslSession};
use openssl_sys::{SSL, SSL_CIPHER, SSL_CTX, X509_STORE_CTX};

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
}

/// Stops OpenSSL from retransmitting, by a timer that outlasts any handshake.
pub fn disable_retransmission(ssl: &mut SslRef) {
    extern "C" fn an_hour(_: *mut SSL, _: c_uint) -> c_uint {
        3_600_000_000
    }
    // SAFETY: `ssl` is live, and the callback has the declared signature and touches nothing.
    unsafe { DTLS_set_timer_cb(ssl.as_ptr(), an_hour) }
}

/// Leaves the verification of the peer's chain to the caller. OpenSSL still checks that the peer holds the key.
pub fn defer_chain_verification(context: &mut SslContextBuilder) {
    extern "C" fn deferred(_: *mut X509_STORE_CTX, _: *mut c_void) -> c_int {
        1
    }
    // SAFETY: the context is live, and the callback has the declared signature and touches nothing.
    unsafe { SSL_CTX_set_cert_verify_callback(context.as_ptr(), deferred, std::ptr::null_mut()) }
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
