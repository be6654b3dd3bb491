//! The calls into Mbed TLS. The process has one session, so what is allocated for it is never freed.

use std::{
    error::Error,
    ffi::{CString, c_int, c_void},
    fs::{self, File},
    io::Read,
    net::UdpSocket,
    ptr::{null, null_mut},
    slice,
    time::{Duration, Instant},
};

use mbedtls_rs_sys::*;

use crate::Settings;

type Outcome<T> = Result<T, Box<dyn Error>>;

/// How long a read waits before stdin is looked at again.
const POLL_MS: u32 = 10;

/// One DTLS client. `main` calls `new` and `shake_hands`, and then `send` and `receive` in a loop.
pub struct Client {
    ssl: *mut mbedtls_ssl_context,
}

/// The socket and the retransmission timer, which Mbed TLS passes back to the callbacks.
struct Io {
    socket: UdpSocket,
    /// The intermediate and the final deadline.
    timer: Option<[Instant; 2]>,
}

/// Turns a negative return code of the Mbed TLS function `call` into an error.
fn check(call: &str, code: c_int) -> Outcome<()> {
    if code >= 0 { Ok(()) } else { Err(format!("{call} failed with -{:#x}", -code).into()) }
}

/// # Safety
/// `init` must be Mbed TLS's initialiser for `T`.
unsafe fn allocate<T>(init: unsafe extern "C" fn(*mut T)) -> *mut T {
    let object = Box::leak(Box::<T>::new_zeroed()).as_mut_ptr();
    // SAFETY: the memory is valid for a `T`, and lives for ever.
    unsafe { init(object) };
    object
}

impl Client {
    pub fn new(settings: &Settings) -> Outcome<Self> {
        let socket = UdpSocket::bind((settings.broker.ip(), 0))?;
        socket.connect(settings.broker)?;
        let io = std::ptr::from_mut(Box::leak(Box::new(Io { socket, timer: None }))).cast();
        let name = CString::new(settings.suite.as_str())?;
        // SAFETY: each object is initialised before its use, and whatever Mbed TLS keeps a pointer to is leaked.
        unsafe {
            check("psa_crypto_init", psa_crypto_init())?;
            let (ssl, config) = (allocate(mbedtls_ssl_init), allocate(mbedtls_ssl_config_init));
            let (client, datagram) =
                (MBEDTLS_SSL_IS_CLIENT as c_int, MBEDTLS_SSL_TRANSPORT_DATAGRAM as c_int);
            check("config_defaults", mbedtls_ssl_config_defaults(config, client, datagram, 0))?;
            mbedtls_ssl_conf_rng(config, Some(random), null_mut());
            mbedtls_ssl_conf_read_timeout(config, POLL_MS);
            mbedtls_ssl_conf_ciphersuites(
                config,
                vec![mbedtls_ssl_get_ciphersuite_id(name.as_ptr()), 0].leak().as_ptr(),
            );
            check("conf_max_frag_len", mbedtls_ssl_conf_max_frag_len(config, settings.max_fragment))?;
            check("conf_cid", mbedtls_ssl_conf_cid(config, settings.cid.unwrap_or(0), 0))?;
            load_identity(config, settings)?;
            check("setup", mbedtls_ssl_setup(ssl, config))?;
            check("set_hostname", mbedtls_ssl_set_hostname(ssl, c"localhost".as_ptr()))?;
            if let Some(length) = settings.cid {
                check("set_cid", mbedtls_ssl_set_cid(ssl, 1, vec![0xc1; length].as_ptr(), length))?;
            }
            mbedtls_ssl_set_bio(ssl, io, Some(transmit), None, Some(await_datagram));
            mbedtls_ssl_set_timer_cb(ssl, io, Some(start_timer), Some(passed_deadlines));
            Ok(Self { ssl })
        }
    }

    /// Runs the handshake, and returns whether Connection IDs were negotiated.
    pub fn shake_hands(&mut self) -> Outcome<bool> {
        let mut agreed = 0;
        // SAFETY: `ssl` was set up in `new`.
        unsafe {
            let code = std::iter::repeat_with(|| mbedtls_ssl_handshake(self.ssl))
                .find(|code| *code != MBEDTLS_ERR_SSL_WANT_READ);
            check("handshake", code.unwrap_or(0))?;
            check(
                "get_peer_cid",
                mbedtls_ssl_get_peer_cid(self.ssl, &raw mut agreed, null_mut(), null_mut()),
            )?;
        }
        Ok(agreed != 0)
    }

    /// Runs a new handshake that resumes the current session. Returns the same as `shake_hands`.
    pub fn resume(&mut self) -> Outcome<bool> {
        // SAFETY: `ssl` was set up in `new`, and the session is initialised.
        unsafe {
            let session = allocate(mbedtls_ssl_session_init);
            check("get_session", mbedtls_ssl_get_session(self.ssl, session))?;
            check("session_reset", mbedtls_ssl_session_reset(self.ssl))?;
            check("set_session", mbedtls_ssl_set_session(self.ssl, session))?;
        }
        self.shake_hands()
    }

    pub fn send(&mut self, message: &[u8]) -> Outcome<()> {
        // SAFETY: `ssl` was set up in `new`, and the length is the slice's.
        check("write", unsafe { mbedtls_ssl_write(self.ssl, message.as_ptr(), message.len()) })
    }

    /// Returns the next message, or `None` if none arrives within `POLL_MS`.
    pub fn receive(&mut self) -> Outcome<Option<Vec<u8>>> {
        let mut buffer = [0; 2048];
        // SAFETY: `ssl` was set up in `new`, and the length is the buffer's.
        match unsafe { mbedtls_ssl_read(self.ssl, buffer.as_mut_ptr(), buffer.len()) } {
            MBEDTLS_ERR_SSL_WANT_READ | MBEDTLS_ERR_SSL_TIMEOUT => Ok(None),
            size => check("read", size).map(|()| Some(buffer[..size as usize].to_vec())),
        }
    }
}

/// # Safety
/// `config` must be initialised.
unsafe fn load_identity(config: *mut mbedtls_ssl_config, settings: &Settings) -> Outcome<()> {
    let read = |name: &str| fs::read(settings.identity.join(name));
    // SAFETY: each length is that of its buffer, which Mbed TLS copies. The objects are initialised and leaked.
    unsafe {
        if let (Ok(identity), Ok(key)) = (read("psk-identity"), read("psk.key")) {
            return check(
                "conf_psk",
                mbedtls_ssl_conf_psk(config, key.as_ptr(), key.len(), identity.as_ptr(), identity.len()),
            );
        }
        let pem = |name: &str| -> Outcome<Vec<u8>> { Ok(CString::new(read(name)?)?.into_bytes_with_nul()) };
        let (trusted, certificate, key) =
            (allocate(mbedtls_x509_crt_init), allocate(mbedtls_x509_crt_init), allocate(mbedtls_pk_init));
        for (chain, text) in [(trusted, pem("ca.pem")?), (certificate, pem("cert.pem")?)] {
            check("x509_crt_parse", mbedtls_x509_crt_parse(chain, text.as_ptr(), text.len()))?;
        }
        let text = pem("key.pem")?;
        check(
            "pk_parse_key",
            mbedtls_pk_parse_key(key, text.as_ptr(), text.len(), null(), 0, Some(random), null_mut()),
        )?;
        mbedtls_ssl_conf_ca_chain(config, trusted, null_mut());
        check("conf_own_cert", mbedtls_ssl_conf_own_cert(config, certificate, key))
    }
}

// The callbacks. Mbed TLS passes each the `Io` that it was given, and buffers of the stated length.

unsafe extern "C" fn random(_: *mut c_void, out: *mut u8, length: usize) -> c_int {
    // SAFETY: see above.
    let out = unsafe { slice::from_raw_parts_mut(out, length) };
    File::open("/dev/urandom").and_then(|mut source| source.read_exact(out)).map_or(-1, |()| 0)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mbedtls_psa_external_get_random(
    context: *mut c_void,
    out: *mut u8,
    length: usize,
    written: *mut usize,
) -> c_int {
    // SAFETY: see above.
    unsafe {
        written.write(length);
        random(context, out, length)
    }
}

unsafe extern "C" fn transmit(io: *mut c_void, bytes: *const u8, length: usize) -> c_int {
    // SAFETY: see above.
    let (io, datagram) = unsafe { (&*io.cast::<Io>(), slice::from_raw_parts(bytes, length)) };
    // A datagram that cannot be sent counts as lost.
    let _ = io.socket.send(datagram);
    length as c_int
}

unsafe extern "C" fn await_datagram(
    io: *mut c_void,
    bytes: *mut u8,
    length: usize,
    milliseconds: u32,
) -> c_int {
    // SAFETY: see above.
    let (io, buffer) = unsafe { (&*io.cast::<Io>(), slice::from_raw_parts_mut(bytes, length)) };
    let timeout = Duration::from_millis(milliseconds.max(1).into());
    let size = io.socket.set_read_timeout(Some(timeout)).and_then(|()| io.socket.recv(buffer));
    size.map_or(MBEDTLS_ERR_SSL_TIMEOUT, |size| size as c_int)
}

unsafe extern "C" fn start_timer(io: *mut c_void, intermediate: u32, last: u32) {
    let deadlines =
        [intermediate, last].map(|milliseconds| Instant::now() + Duration::from_millis(milliseconds.into()));
    // SAFETY: see above.
    unsafe { (*io.cast::<Io>()).timer = (last > 0).then_some(deadlines) };
}

unsafe extern "C" fn passed_deadlines(io: *mut c_void) -> c_int {
    // SAFETY: see above.
    let timer = unsafe { (*io.cast::<Io>()).timer };
    timer.map_or(-1, |deadlines| {
        deadlines.iter().filter(|deadline| **deadline <= Instant::now()).count() as c_int
    })
}
