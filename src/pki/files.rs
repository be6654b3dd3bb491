//! Certificates and keys on disk, in whatever form a tool or an editor left them.

use std::{
    fs::{self, DirBuilder, OpenOptions},
    io::Write,
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use anyhow::{Context, bail, ensure};
use openssl::{
    pkey::{PKey, Private, Public},
    x509::{X509, X509Crl, X509Req},
};
use rustls_pki_types::pem::{PemObject, SectionKind};
use zeroize::Zeroizing;

use super::KeyPair;
use crate::{model::identity::Secret, util::text};

/// The largest certificate, key or request file.
const MAX_FILE_BYTES: usize = 1 << 20;
/// The largest file of revocation lists: over a million entries.
const MAX_CRL_BYTES: usize = 64 << 20;

/// The DER of each section of one of `kinds`. A file that is no PEM is taken as one DER object.
fn read_der(path: &Path, kinds: &[SectionKind], what: &str, limit: usize) -> anyhow::Result<Vec<Secret>> {
    let bytes = Zeroizing::new(text::read_bytes(path, limit)?);
    // The text around the sections may be in any code page.
    let text =
        Zeroizing::new(text::decode(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into()));
    if !text.contains("-----BEGIN ") {
        return Ok(vec![Secret::new(bytes.to_vec())]);
    }
    let trimmed = Zeroizing::new(text.lines().flat_map(|line| [line.trim(), "\n"]).collect::<String>());
    // Windows and Java label a request their own way.
    let trimmed = Zeroizing::new(trimmed.replace(" NEW CERTIFICATE REQUEST", " CERTIFICATE REQUEST"));
    if kinds.contains(&SectionKind::PrivateKey) && trimmed.contains("ENCRYPTED") {
        bail!("{} holds an encrypted key; decrypt it first", path.display());
    }
    let mut found = Vec::new();
    for section in <(SectionKind, Vec<u8>)>::pem_slice_iter(trimmed.as_bytes()) {
        let (kind, der) =
            section.ok().with_context(|| format!("{} has a damaged PEM section", path.display()))?;
        found.extend(Some(Secret::new(der)).filter(|_| kinds.contains(&kind)));
    }
    ensure!(!found.is_empty(), "{} holds no {what}", path.display());
    Ok(found)
}

/// One or more certificates, in the file's order.
pub fn read_certificates(path: &Path) -> anyhow::Result<Vec<X509>> {
    let parse = |der: &Secret| {
        X509::from_der(der.expose())
            .ok()
            .with_context(|| format!("{} is no certificate in PEM or DER", path.display()))
    };
    read_der(path, &[SectionKind::Certificate], "certificate", MAX_FILE_BYTES)?.iter().map(parse).collect()
}

/// The public key of a certificate request, which must be signed with it.
pub fn read_request(path: &Path) -> anyhow::Result<PKey<Public>> {
    let requests = read_der(path, &[SectionKind::Csr], "certificate request", MAX_FILE_BYTES)?;
    let request = requests.first().and_then(|der| X509Req::from_der(der.expose()).ok());
    let request =
        request.with_context(|| format!("{} is no certificate request in PEM or DER", path.display()))?;
    let key = request.public_key().ok().filter(|key| request.verify(key).unwrap_or(false));
    key.with_context(|| format!("the signature of the request {} does not verify", path.display()))
}

pub fn read_revocation_lists(path: &Path) -> anyhow::Result<Vec<X509Crl>> {
    let parse = |der: &Secret| {
        X509Crl::from_der(der.expose())
            .ok()
            .with_context(|| format!("{} is no revocation list in PEM or DER", path.display()))
    };
    read_der(path, &[SectionKind::Crl], "revocation list", MAX_CRL_BYTES)?.iter().map(parse).collect()
}

fn read_key(path: &Path) -> anyhow::Result<PKey<Private>> {
    let kinds = [SectionKind::PrivateKey, SectionKind::EcPrivateKey, SectionKind::RsaPrivateKey];
    let keys = read_der(path, &kinds, "private key", MAX_FILE_BYTES)?;
    let key = keys.first().and_then(|der| PKey::private_key_from_der(der.expose()).ok());
    key.with_context(|| format!("{} is no private key in PEM or DER", path.display()))
}

/// A key, the certificate for it, and whatever other certificates share that file.
pub fn read_key_pair(certificate: &Path, key: &Path) -> anyhow::Result<KeyPair> {
    let (mut chain, private) = (read_certificates(certificate)?, read_key(key)?);
    let own = chain.iter().position(|link| link.public_key().is_ok_and(|public| public.public_eq(&private)));
    let own =
        own.with_context(|| format!("{} is not the key of {}", key.display(), certificate.display()))?;
    Ok(KeyPair { certificate: chain.remove(own), chain, key: private })
}

/// What a device needs to connect: `cert.pem`, `key.pem` and `ca.pem`, or `psk-identity` and `psk.key`.
pub struct IdentityDir(pub PathBuf);

impl IdentityDir {
    pub fn has_psk(&self) -> bool {
        self.0.join("psk.key").exists() && !self.0.join("key.pem").exists()
    }

    /// The device's own pair, and the CAs that it trusts for the broker.
    pub fn read_certificate(&self) -> anyhow::Result<(KeyPair, Vec<X509>)> {
        let pair = read_key_pair(&self.0.join("cert.pem"), &self.0.join("key.pem"))?;
        Ok((pair, read_certificates(&self.0.join("ca.pem"))?))
    }

    /// The identity and the key, each without the line end that an editor may have added.
    pub fn read_psk(&self) -> anyhow::Result<(Vec<u8>, Secret)> {
        let read = |name| text::read_file(&self.0.join(name), 1024).map(Zeroizing::new);
        Ok((read("psk-identity")?.trim().into(), Secret::new(read("psk.key")?.trim().into())))
    }

    /// Writes all of `files` or none. It replaces nothing, and only its owner can read a key.
    pub fn write(&self, files: &[(&'static str, Secret)]) -> anyhow::Result<WrittenFiles> {
        let cannot = |path: &Path| format!("cannot write {}", path.display());
        DirBuilder::new().recursive(true).mode(0o755).create(&self.0).with_context(|| cannot(&self.0))?;
        let mut written = WrittenFiles(vec![]);
        for (name, content) in files {
            let path = self.0.join(name);
            let is_key = name.contains("key");
            if !is_key && fs::read(&path).is_ok_and(|existing| existing == content.expose()) {
                continue;
            }
            ensure!(!path.exists(), "{} exists and is not overwritten; choose another --out", path.display());
            let mode = if is_key { 0o600 } else { 0o644 };
            let file = OpenOptions::new().write(true).create_new(true).mode(mode).open(&path);
            let mut file = file.with_context(|| cannot(&path))?;
            written.0.push(path.clone());
            file.write_all(content.expose()).with_context(|| cannot(&path))?;
        }
        Ok(written)
    }
}

/// Files that are removed again unless they are kept.
pub struct WrittenFiles(Vec<PathBuf>);

impl WrittenFiles {
    /// Puts them on disk. That comes before their credential is committed.
    pub fn sync(&self) -> std::io::Result<()> {
        let directory = self.0.first().and_then(|path| path.parent());
        self.0
            .iter()
            .map(PathBuf::as_path)
            .chain(directory)
            .try_for_each(|path| fs::File::open(path)?.sync_all())
    }

    pub fn keep(mut self) {
        self.0.clear();
    }
}

impl Drop for WrittenFiles {
    fn drop(&mut self) {
        self.0.iter().for_each(|path| drop(fs::remove_file(path)));
        // This succeeds only for a directory that is now empty.
        self.0
            .first()
            .and_then(|path| path.parent())
            .into_iter()
            .for_each(|directory| drop(fs::remove_dir(directory)));
    }
}
