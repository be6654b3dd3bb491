//! Writes a file so that a reader, even after a crash, finds either the old content or all of the new content.

use std::{
    fs::{self, File, OpenOptions},
    io,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use data_encoding::HEXLOWER;

use super::random;

/// A file that is written under a temporary name, and that only its owner may read.
///
/// Call [`Self::create`], write to `file`, and then call [`Self::finish`]. Dropping the value before that removes
/// the temporary file and leaves the target as it was.
pub struct AtomicFile {
    pub file: File,
    temporary: PathBuf,
    path: PathBuf,
}

impl AtomicFile {
    /// Creates the temporary file beside `path`, so that the later rename stays within one file system.
    pub fn create(path: &Path) -> io::Result<Self> {
        let path = std::path::absolute(path)?;
        let temporary = path.with_extension(HEXLOWER.encode(&random::bytes::<4>()));
        Ok(Self {
            file: OpenOptions::new().write(true).create_new(true).mode(0o600).open(&temporary)?,
            temporary,
            path,
        })
    }

    /// The directory that holds both the temporary file and the target.
    pub fn directory(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    /// Syncs the file, renames it over the target, and syncs the directory so that the rename is durable too.
    pub fn finish(self) -> io::Result<()> {
        self.file.sync_all()?;
        fs::rename(&self.temporary, &self.path)?;
        File::open(self.directory())?.sync_all()
    }
}

impl Drop for AtomicFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.temporary);
    }
}
