//! A private file that gets its name only when it is whole and on disk.

use std::{
    fs::{self, File, OpenOptions},
    io,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use data_encoding::HEXLOWER;

use super::random;

/// Dropped unfinished, it leaves nothing.
pub struct AtomicFile {
    pub file: File,
    temporary: PathBuf,
    path: PathBuf,
}

impl AtomicFile {
    pub fn create(path: &Path) -> io::Result<Self> {
        let path = std::path::absolute(path)?;
        let temporary = path.with_extension(HEXLOWER.encode(&random::bytes::<4>()));
        Ok(Self {
            file: OpenOptions::new().write(true).create_new(true).mode(0o600).open(&temporary)?,
            temporary,
            path,
        })
    }

    pub fn directory(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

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
