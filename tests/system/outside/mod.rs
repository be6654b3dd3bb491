//! Clients from other projects, and installed copies of coapost. `make test` provides them all.

mod aiocoap;
mod deploy;
mod gnutls;
mod kafka;
mod libcoap;
pub mod mbedtls;
mod sealed;

use std::path::{Path, PathBuf};

/// Something that `make test` has built under the target directory.
fn built(name: &str) -> PathBuf {
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name(name);
    assert!(path.exists(), "{} is missing; `make test` builds it", path.display());
    path
}
