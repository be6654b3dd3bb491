//! Loads a device's DTLS credentials from its identity directory.

use anyhow::{Context, ensure};

use crate::{dtls::ClientCredentials, pki::IdentityDir};

/// Reads the directory's pre-shared key if it has one, and otherwise its certificate, key and trusted CAs.
pub fn credentials(directory: &IdentityDir) -> anyhow::Result<ClientCredentials> {
    let path = &directory.0;
    ensure!(
        path.is_dir(),
        "{} is no identity directory; `coapost device add --out` writes one",
        path.display()
    );
    let credentials = if directory.has_psk() {
        let (identity, key) = directory.read_psk()?;
        ClientCredentials::psk(&identity, key)
    } else {
        let (key_pair, trusted) = directory.read_certificate()?;
        ClientCredentials::certificate(&key_pair, &trusted)
    };
    credentials.with_context(|| format!("OpenSSL cannot use the identity in {}", path.display()))
}
