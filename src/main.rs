//! The `coapost` command. This file only sets up the allocator, and leaves the rest to [`coapost::run`].

/// mimalloc serves Rust's allocations, and also replaces the C library's `malloc`, in which OpenSSL would spend a
/// tenth of each handshake.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The number of mimalloc's option `mi_option_purge_delay`.
const PURGE_DELAY_OPTION: libmimalloc_sys::mi_option_t = 15;
/// How long mimalloc keeps freed memory before it returns it to the operating system. With the default of a second,
/// the memory that a burst of handshakes has freed stays with a broker that then falls idle.
const PURGE_DELAY_MS: std::ffi::c_long = 10;

fn main() -> std::process::ExitCode {
    #[expect(unsafe_code, reason = "mimalloc has no safe way to set an option")]
    // SAFETY: the call only writes to mimalloc's table of options, and no other thread runs yet.
    unsafe {
        libmimalloc_sys::mi_option_set_default(PURGE_DELAY_OPTION, PURGE_DELAY_MS);
    }
    coapost::run()
}
