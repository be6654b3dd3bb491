//! The settings for NATS: where its servers are, how the broker logs in, and which certificates it trusts.

use std::{fmt, path::PathBuf};

use anyhow::{Context, ensure};
use openssl::{
    ssl::{SslConnector, SslMethod, SslVersion},
    x509::store::X509StoreBuilder,
};
use percent_encoding::percent_decode_str;
use url::{Host, Url};
use zeroize::Zeroizing;

use super::credentials::NkeyCredentials;
use crate::pki::{self, present};

const DEFAULT_PORT: u16 = 4222;
/// The message for a URL that cannot be parsed. It does not quote the URL, which may hold a password.
const URL_HELP: &str = "write --nats as nats://HOST:PORT or tls://HOST:PORT, with USER:PASSWORD@ or TOKEN@ before the host \
    if it needs one; percent-encode any of , / ? # % in those";

/// The checked settings for NATS, with all files read. The command line makes this, and `NatsClient::connect` takes it.
pub struct NatsConfig {
    pub(super) servers: Vec<NatsServer>,
    pub(super) tls: SslConnector,
    pub(super) credentials: Option<NkeyCredentials>,
}

/// The files that the `--nats-...` flags name.
#[derive(Default)]
pub struct NatsFiles {
    /// The CAs to trust in place of the system's.
    pub ca: Option<PathBuf>,
    /// The client certificate and its private key.
    pub certificate_and_key: Option<(PathBuf, PathBuf)>,
    /// A `.creds` file, or a file with an NKey seed.
    pub credentials: Option<PathBuf>,
}

impl NatsConfig {
    /// Parses the servers' URLs and reads `files`. If any URL or file asks for TLS, then all servers have to use it.
    pub fn new(urls: &[String], files: &NatsFiles) -> anyhow::Result<Self> {
        let mut servers = Vec::new();
        for url in urls {
            servers.push(NatsServer::parse(url).context(URL_HELP)?);
        }
        let needs_tls = files.ca.is_some()
            || files.certificate_and_key.is_some()
            || servers.iter().any(|server| server.needs_tls);
        for server in &mut servers {
            server.needs_tls = needs_tls;
        }
        let tls = tls_connector(files)?;
        let credentials = files.credentials.as_deref().map(NkeyCredentials::read).transpose()?;
        ensure!(
            credentials.is_none() || servers.iter().all(|server| server.login.is_none()),
            "give either --nats-credentials or a user in the URL"
        );
        Ok(Self { servers, tls, credentials })
    }
}

fn tls_connector(files: &NatsFiles) -> anyhow::Result<SslConnector> {
    let mut connector = SslConnector::builder(SslMethod::tls_client())?;
    connector.set_min_proto_version(Some(SslVersion::TLS1_2))?;
    if let Some(file) = &files.ca {
        let mut trusted = X509StoreBuilder::new()?;
        for certificate in pki::read_certificates(file)? {
            trusted.add_cert(certificate)?;
        }
        connector.set_cert_store(trusted.build());
    }
    if let Some((certificate, key)) = &files.certificate_and_key {
        present(&mut connector, &pki::read_key_pair(certificate, key)?)
            .context("OpenSSL cannot use --nats-cert")?;
    }
    Ok(connector.build())
}

/// One NATS server, and how to connect to it. It is displayed as `HOST:PORT`, without the login.
#[derive(Clone)]
pub struct NatsServer {
    pub host: String,
    pub port: u16,
    /// The name that the server's certificate has to be valid for.
    pub tls_name: String,
    pub needs_tls: bool,
    pub login: Option<UrlLogin>,
}

/// What a URL has before its `@`.
#[derive(Clone)]
pub enum UrlLogin {
    Password { user: Zeroizing<String>, password: Zeroizing<String> },
    Token(Zeroizing<String>),
}

impl NatsServer {
    /// Describes another server of this one's cluster, from an address that this one has announced.
    ///
    /// The first announcement comes before TLS has authenticated anything, so the peer's certificate has to be
    /// valid for this server's `tls_name`, and not for the announced host.
    pub fn peer(&self, address: &str) -> Option<Self> {
        let Self { host, port, .. } = Self::parse(address).ok()?;
        Some(Self { host, port, ..self.clone() })
    }

    fn parse(text: &str) -> anyhow::Result<Self> {
        let default_scheme = if text.contains("://") { "" } else { "nats://" };
        let url = Url::parse(&format!("{default_scheme}{}", text.trim()))?;
        let ends_at_port =
            matches!(url.path(), "" | "/") && url.query().is_none() && url.fragment().is_none();
        ensure!(
            matches!(url.scheme(), "nats" | "tls") && ends_at_port,
            "it has another scheme, or something after the port"
        );
        let host = match url.host().context("it names no host")? {
            // `Host` would display this address in brackets.
            Host::Ipv6(address) => address.to_string(),
            other => other.to_string(),
        };
        let decode = |text| Zeroizing::new(percent_decode_str(text).decode_utf8_lossy().into_owned());
        let login = match (url.username(), url.password()) {
            ("", _) => None,
            (user, Some(password)) => {
                Some(UrlLogin::Password { user: decode(user), password: decode(password) })
            }
            (token, None) => Some(UrlLogin::Token(decode(token))),
        };
        Ok(Self {
            tls_name: host.clone(),
            host,
            port: url.port().unwrap_or(DEFAULT_PORT),
            needs_tls: url.scheme() == "tls",
            login,
        })
    }
}

impl fmt::Display for NatsServer {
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
        for (url, displayed, needs_tls, expected_login) in [
            ("nats.example.org", "nats.example.org:4222", false, ""),
            (" TLS://a%40b:p%2Cq@[::1]:1/ ", "[::1]:1", true, "a@b p,q"),
            ("nats://token@10.0.0.1:2", "10.0.0.1:2", false, "token"),
        ] {
            let server = NatsServer::parse(url).unwrap();
            let login = match &server.login {
                Some(UrlLogin::Password { user, password }) => {
                    format!("{} {}", user.as_str(), password.as_str())
                }
                Some(UrlLogin::Token(token)) => token.to_string(),
                None => String::new(),
            };
            assert_eq!(login, expected_login);
            assert_eq!(server.to_string(), displayed);
            assert_eq!(server.needs_tls, needs_tls);
        }
    }

    #[test]
    fn a_bad_url_is_refused_without_showing_its_password() {
        for url in ["", "ws://host", "nats://u:secret/x@host", "nats://host/path", "nats://u:secret@host:x"] {
            let error = NatsConfig::new(&[url.into()], &NatsFiles::default()).err().unwrap();
            assert!(!format!("{error:#}").contains("secret"), "{error:#}");
        }
    }
}
