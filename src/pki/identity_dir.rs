//! A device's identity on disk.

use std::{
    fs::{self, DirBuilder, File, OpenOptions},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use openssl::x509::X509;
use zeroize::Zeroizing;

use super::{
    files::{read_certificates, read_key_pair},
    issue::KeyPair,
};
use crate::{model::identity::Secret, util::text};

/// The largest file with a PSK identity or a pre-shared key. A larger one is refused.
const MAX_PSK_FILE_BYTES: usize = 1024;

/// The directory with what a device needs to connect: `cert.pem`, `key.pem` and `ca.pem`, or `psk-identity` and
/// `psk.key`. `coapost device add` writes it, and clients read it.
pub struct IdentityDir(pub PathBuf);

/// One file of an identity, held in memory.
pub struct IdentityFile {
    /// The file's name within the directory.
    pub name: &'static str,
    pub content: Secret,
}

impl IdentityDir {
    /// Whether the device connects with a pre-shared key. If it has a private key as well, that one is used.
    pub fn has_psk(&self) -> bool {
        self.0.join("psk.key").exists() && !self.0.join("key.pem").exists()
    }

    /// Returns the device's key with its certificate, and the CAs that the device trusts for the broker.
    pub fn read_certificate(&self) -> anyhow::Result<(KeyPair, Vec<X509>)> {
        let pair = read_key_pair(&self.0.join("cert.pem"), &self.0.join("key.pem"))?;
        Ok((pair, read_certificates(&self.0.join("ca.pem"))?))
    }

    /// Returns the PSK identity and the key, each without the line end that an editor may have added.
    pub fn read_psk(&self) -> anyhow::Result<(Vec<u8>, Secret)> {
        let read = |name| text::read_file(&self.0.join(name), MAX_PSK_FILE_BYTES).map(Zeroizing::new);
        Ok((read("psk-identity")?.trim().into(), Secret::new(read("psk.key")?.trim().into())))
    }

    /// Writes all of `files` or none. No file is replaced, and only its owner can read a key.
    pub fn write(&self, files: &[IdentityFile]) -> anyhow::Result<WrittenFiles> {
        let cannot_write = |path: &Path| format!("cannot write {}", path.display());
        DirBuilder::new()
            .recursive(true)
            .mode(0o755)
            .create(&self.0)
            .with_context(|| cannot_write(&self.0))?;
        let mut written = WrittenFiles { paths: vec![] };
        for IdentityFile { name, content } in files {
            let path = self.0.join(name);
            let is_key = name.contains("key");
            if !is_key
                && text::read_bytes(&path, content.expose().len())
                    .is_ok_and(|existing| existing == content.expose())
            {
                continue;
            }
            ensure!(!path.exists(), "{} exists and is not overwritten; choose another --out", path.display());
            let mode = if is_key { 0o600 } else { 0o644 };
            let file = OpenOptions::new().write(true).create_new(true).mode(mode).open(&path);
            let mut file = file.with_context(|| cannot_write(&path))?;
            written.paths.push(path.clone());
            file.write_all(content.expose()).with_context(|| cannot_write(&path))?;
        }
        Ok(written)
    }
}

/// The files that [`IdentityDir::write`] has created. They are removed on drop, so that a credential which was not
/// committed leaves nothing behind. Call [`Self::sync`] before the commit and [`Self::keep`] after it.
pub struct WrittenFiles {
    paths: Vec<PathBuf>,
}

impl WrittenFiles {
    /// Flushes the files and their directory to disk, so that a crash cannot lose the key of a committed credential.
    pub fn sync(&self) -> io::Result<()> {
        for path in self.paths.iter().map(PathBuf::as_path).chain(self.directory()) {
            File::open(path)?.sync_all()?;
        }
        Ok(())
    }

    pub fn keep(mut self) {
        self.paths.clear();
    }

    fn directory(&self) -> Option<&Path> {
        self.paths.first()?.parent()
    }
}

impl Drop for WrittenFiles {
    fn drop(&mut self) {
        for path in &self.paths {
            let _ = fs::remove_file(path);
        }
        if let Some(directory) = self.directory() {
            // This succeeds only if the directory holds nothing else.
            let _ = fs::remove_dir(directory);
        }
    }
}
