//! Finds and loads the identities that the load generator connects with.

use std::{
    fs,
    path::{self, Path, PathBuf},
};

use crate::{client, dtls::ClientCredentials, pki::IdentityDir};

/// The credentials of one simulated device.
pub struct Identity {
    /// The name of the identity's directory, which replaces `{device}` in the URL.
    pub name: Vec<u8>,
    pub credentials: ClientCredentials,
}

/// Loads up to `limit` identities. Each of `paths` is an identity directory, or a directory of those.
pub fn load_identities(paths: &[PathBuf], limit: usize) -> anyhow::Result<Vec<Identity>> {
    paths.iter().flat_map(|path| identity_directories(path)).take(limit).map(load).collect()
}

/// Lists the identity directories in `path` by name. If `path` is one itself, or holds none, the result is `path`
/// alone, so that loading it says what is wrong.
fn identity_directories(path: &Path) -> Vec<PathBuf> {
    let mut children = Vec::new();
    if let Ok(entries) = fs::read_dir(path) {
        children.extend(entries.flatten().map(|entry| entry.path()).filter(|child| is_identity(child)));
    }
    if is_identity(path) || children.is_empty() {
        return vec![path.to_owned()];
    }
    children.sort();
    children
}

fn is_identity(directory: &Path) -> bool {
    ["cert.pem", "key.pem", "psk.key"].iter().any(|file| directory.join(file).exists())
}

fn load(directory: PathBuf) -> anyhow::Result<Identity> {
    let credentials = client::credentials(&IdentityDir(directory.clone()))?;
    let name = path::absolute(directory)?.file_name().unwrap_or_default().as_encoded_bytes().into();
    Ok(Identity { name, credentials })
}
