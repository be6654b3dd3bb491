//! Where the NATS servers are, and what the broker shows them and trusts.

use std::{fmt, path::PathBuf};

use anyhow::{Context, bail, ensure};
use openssl::{
    ssl::{SslConnector, SslMethod, SslVersion},
    x509::store::X509StoreBuilder,
};
use percent_encoding::percent_decode_str;
use url::{Host, Url};
use zeroize::Zeroizing;

use super::credentials::Credentials;
use crate::pki::{self, present};

const PORT: u16 = 4222;
/// A URL may hold a password, so it is not repeated.
const FORM: &str = "write --nats as nats://HOST:PORT or tls://HOST:PORT, with USER:PASSWORD@ or TOKEN@ before the host \
    if it needs one; percent-encode any of , / ? # % in those";

#[derive(Default)]
pub struct Files {
    /// In place of the system's CAs.
    pub ca: Option<PathBuf>,
    pub certificate_and_key: Option<(PathBuf, PathBuf)>,
    pub credentials: Option<PathBuf>,
}

pub struct Access {
    pub(super) servers: Vec<Server>,
    pub(super) tls: SslConnector,
    pub(super) credentials: Option<Credentials>,
}

#[derive(Clone)]
pub struct Server {
    pub host: String,
    pub port: u16,
    /// What its certificate has to be for.
    pub name: String,
    pub needs_tls: bool,
    /// A user with a password, or a token.
    pub login: Option<(Zeroizing<String>, Option<Zeroizing<String>>)>,
}

impl Access {
    /// If any of them asks for TLS, all servers need it.
    pub fn new(urls: &[String], files: &Files) -> anyhow::Result<Self> {
        let mut servers: Vec<Server> =
            urls.iter().map(|url| Server::parse(url).context(FORM)).collect::<Result<_, _>>()?;
        let needs_tls = files.ca.is_some()
            || files.certificate_and_key.is_some()
            || servers.iter().any(|server| server.needs_tls);
        servers.iter_mut().for_each(|server| server.needs_tls = needs_tls);
        let mut tls = SslConnector::builder(SslMethod::tls_client())?;
        tls.set_min_proto_version(Some(SslVersion::TLS1_2))?;
        if let Some(file) = &files.ca {
            let mut trusted = X509StoreBuilder::new()?;
            pki::read_certificates(file)?
                .into_iter()
                .try_for_each(|certificate| trusted.add_cert(certificate))?;
            tls.set_cert_store(trusted.build());
        }
        if let Some((certificate, key)) = &files.certificate_and_key {
            present(&mut tls, &pki::read_key_pair(certificate, key)?)
                .context("OpenSSL cannot use --nats-cert")?;
        }
        let credentials = files.credentials.as_deref().map(Credentials::read).transpose()?;
        ensure!(
            credentials.is_none() || servers.iter().all(|server| server.login.is_none()),
            "give either --nats-credentials or a user in the URL"
        );
        Ok(Self { servers, tls: tls.build(), credentials })
    }
}

impl Server {
    fn parse(text: &str) -> anyhow::Result<Self> {
        let url =
            Url::parse(&format!("{}{}", if text.contains("://") { "" } else { "nats://" }, text.trim()))?;
        if !matches!(
            (url.scheme(), url.path(), url.query(), url.fragment()),
            ("nats" | "tls", "" | "/", None, None)
        ) {
            bail!("it has another scheme, or something after the port");
        }
        let host = match url.host().context("it names no host")? {
            Host::Ipv6(address) => address.to_string(),
            other => other.to_string(),
        };
        let decode = |text| Zeroizing::new(percent_decode_str(text).decode_utf8_lossy().into_owned());
        let login =
            (!url.username().is_empty()).then(|| (decode(url.username()), url.password().map(decode)));
        Ok(Self {
            name: host.clone(),
            host,
            port: url.port().unwrap_or(PORT),
            needs_tls: url.scheme() == "tls",
            login,
        })
    }

    /// Another server of its cluster. It names those before it has proved anything, so they need its own name.
    pub fn peer(&self, address: &str) -> Option<Self> {
        Self::parse(address).ok().map(|Self { host, port, .. }| Self { host, port, ..self.clone() })
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port, .. } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_may_leave_out_its_scheme_and_its_port() {
        for (url, shown, needs_tls, login) in [
            ("nats.example.org", "nats.example.org:4222", false, ""),
            (" TLS://a%40b:p%2Cq@[::1]:1/ ", "[::1]:1", true, "a@b p,q"),
            ("nats://token@10.0.0.1:2", "10.0.0.1:2", false, "token"),
        ] {
            let server = Server::parse(url).unwrap();
            let parts =
                server.login.iter().flat_map(|(user, password)| [Some(user), password.as_ref()]).flatten();
            assert_eq!(parts.map(|part| part.as_str()).collect::<Vec<_>>().join(" "), login);
            assert_eq!((&*server.to_string(), server.needs_tls), (shown, needs_tls));
        }
        for url in ["", "ws://host", "nats://u:secret/x@host", "nats://host/path", "nats://u:secret@host:x"] {
            let error = Access::new(&[url.into()], &Files::default()).err().unwrap();
            assert!(!format!("{error:#}").contains("secret"), "{error:#}");
        }
    }
}
