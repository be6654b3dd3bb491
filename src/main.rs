//! The `coapost` command.

/// It also stands in for the C library's allocator, in which OpenSSL spends a tenth of each handshake.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    coapost::run()
}
