//! Reads the files that admin commands are given, since `admin` itself takes only bytes.

use std::path::Path;

use crate::{admin::Upload, pki, util::text};

/// Reads a file of at most `limit` bytes. If that fails, the use case reports the error when it needs the file.
pub fn upload(path: &Path, limit: usize) -> Upload {
    Upload::new(path.display().to_string(), text::read_bytes(path, limit))
}

/// Reads a file of certificates, or a certificate request.
pub fn upload_certificates(path: &Path) -> Upload {
    upload(path, pki::MAX_FILE_BYTES)
}
