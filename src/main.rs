//! The `coapost` command.

/// It also stands in for the C library's allocator, in which OpenSSL spends a tenth of each handshake.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// `mi_option_purge_delay`, and the milliseconds for which freed memory is kept. Under the default of a second, what
/// a burst of handshakes has freed stays with a broker that then falls idle.
const PURGE_DELAY: (libmimalloc_sys::mi_option_t, std::ffi::c_long) = (15, 10);

fn main() -> std::process::ExitCode {
    #[expect(unsafe_code, reason = "mimalloc has no safe way to set an option")]
    // SAFETY: it only writes to a table of options, and no other thread runs yet.
    unsafe {
        libmimalloc_sys::mi_option_set_default(PURGE_DELAY.0, PURGE_DELAY.1);
    }
    coapost::run()
}
