//! The configuration file, and where settings come from: a flag, else the environment, else the file.

use std::{
    net::SocketAddr,
    num::NonZeroU8,
    path::{self, Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, anyhow};
use serde::{Deserialize, Deserializer, de::Error};

use super::{Globals, logging, serve};
use crate::{server::RemoteDirectory, store::postgres::database::Location, util::text};

const MAX_FILE_BYTES: usize = 1 << 20;

/// Each key is the name of a flag. Underscores may stand for its hyphens.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Config {
    #[serde(skip)]
    file: Option<PathBuf>,
    #[serde(alias = "data_dir")]
    data_dir: Option<PathBuf>,
    #[serde(alias = "database_url")]
    database_url: Option<String>,
    #[serde(alias = "master_key_file")]
    master_key_file: Option<PathBuf>,
    #[serde(deserialize_with = "addresses")]
    pub listen: Vec<SocketAddr>,
    #[serde(deserialize_with = "hosts")]
    pub host: Vec<String>,
    #[serde(alias = "admin_listen", deserialize_with = "address")]
    pub admin_listen: Option<SocketAddr>,
    #[serde(alias = "kafka_listen", deserialize_with = "address")]
    pub kafka_listen: Option<SocketAddr>,
    #[serde(alias = "kafka_advertise", deserialize_with = "host_and_port")]
    pub kafka_advertise: Option<(String, u16)>,
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
    #[serde(alias = "register_with", deserialize_with = "directory")]
    pub register_with: Option<RemoteDirectory>,
    #[serde(alias = "register_identity")]
    pub register_identity: Option<PathBuf>,
    #[serde(deserialize_with = "urls")]
    pub nats: Vec<String>,
    #[serde(alias = "nats_ca")]
    pub nats_ca: Option<PathBuf>,
    #[serde(alias = "nats_cert")]
    pub nats_cert: Option<PathBuf>,
    #[serde(alias = "nats_key")]
    pub nats_key: Option<PathBuf>,
    #[serde(alias = "nats_credentials")]
    pub nats_credentials: Option<PathBuf>,
    #[serde(deserialize_with = "node")]
    pub node: Option<NonZeroU8>,
    pub demo: bool,
    #[serde(alias = "idle_timeout", deserialize_with = "duration")]
    pub idle_timeout: Option<Duration>,
    #[serde(alias = "max_sessions")]
    pub max_sessions: Option<usize>,
    #[serde(alias = "max_handshakes")]
    pub max_handshakes: Option<usize>,
    #[serde(alias = "max_handshakes_per_source")]
    pub max_handshakes_per_source: Option<usize>,
    #[serde(alias = "cache_size", deserialize_with = "size")]
    pub cache_size: Option<u64>,
    #[serde(alias = "socket_buffer", deserialize_with = "size")]
    pub socket_buffer: Option<u64>,
    #[serde(alias = "log_format")]
    pub log_format: Option<logging::Format>,
    #[serde(alias = "log_level")]
    pub log_level: Option<String>,
}

impl Config {
    /// Relative paths in the file start from the file's directory.
    pub fn load(file: Option<&Path>) -> anyhow::Result<Self> {
        let Some(file) = file.filter(|file| !file.as_os_str().is_empty()) else { return Ok(Self::default()) };
        let source = text::read_file(file, MAX_FILE_BYTES)?;
        // The line itself is not shown, since it may hold a password.
        let mut config: Self = toml::from_str(&source).map_err(|error| {
            let before = error.span().and_then(|span| source.get(..span.start)).unwrap_or_default();
            let fix =
                text::toml_slip(&source, before.len()).map(|fix| format!("; {fix}")).unwrap_or_default();
            anyhow!(
                "{}:{}: {}{fix}",
                file.display(),
                1 + before.matches('\n').count(),
                error.message().trim()
            )
        })?;
        let Self {
            data_dir,
            master_key_file,
            cert,
            key,
            register_identity,
            nats_ca,
            nats_cert,
            nats_key,
            nats_credentials,
            ..
        } = &mut config;
        let paths = [
            data_dir,
            master_key_file,
            cert,
            key,
            register_identity,
            nats_ca,
            nats_cert,
            nats_key,
            nats_credentials,
        ];
        for path in paths.into_iter().flatten() {
            anyhow::ensure!(
                !path.as_os_str().is_empty(),
                "{}: a path is empty; fill it in or remove its line",
                file.display()
            );
            *path = file.with_file_name("").join(&*path);
        }
        Ok(Self { file: Some(path::absolute(file)?), ..config })
    }

    pub fn location(&self, flags: &Globals) -> anyhow::Result<Location> {
        let data_dir = match flags.data_dir.as_ref().or(self.data_dir.as_ref()) {
            Some(directory) => path::absolute(directory)?,
            None if nix::unistd::geteuid().is_root() => "/var/lib/coapost".into(),
            None => directories::BaseDirs::new()
                .context("there is no home directory; give --data-dir")?
                .data_dir()
                .join("coapost"),
        };
        let master_key_file = flags.master_key_file.clone().or_else(|| self.master_key_file.clone());
        let database_url =
            flags.database_url.clone().filter(|url| !url.is_empty()).or_else(|| self.database_url.clone());
        Ok(Location {
            named_in: self.file.clone().filter(|_| database_url == self.database_url),
            master_key_file: master_key_file.unwrap_or_else(|| data_dir.join("master.key")),
            database_url,
            data_dir,
        })
    }
}

/// Such as `48h`, `30d` or `1h 30m`. A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let duration = text.trim().parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text));
    match duration {
        Ok(duration) if duration.as_secs() <= u32::MAX.into() => Ok(duration),
        Ok(_) => Err("that is longer than 136 years".into()),
        Err(error) => Err(format!("{error}; write a duration such as 90s, 48h or 30d")),
    }
}

/// A duration that is not 0.
pub fn parse_wait(text: &str) -> Result<Duration, String> {
    parse_duration(text).and_then(|duration| {
        if duration.is_zero() { Err("it must be longer than 0".into()) } else { Ok(duration) }
    })
}

/// Such as `4096`, `256KiB` or `10GB`.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let size = text.trim().parse::<bytesize::ByteSize>().map(|size| size.as_u64());
    size.ok()
        .filter(|size| i64::try_from(*size).is_ok())
        .ok_or_else(|| "write a size such as 4096, 256KiB or 10GB".into())
}

/// What a flag takes as text, the file takes as text, as a number or, where the flag repeats, as a list.
fn parse_each<'de, D: Deserializer<'de>, T>(
    from: D,
    parse: fn(&str) -> Result<T, String>,
) -> Result<Vec<T>, D::Error> {
    let items = match toml::Value::deserialize(from)? {
        toml::Value::Array(items) => items,
        one => vec![one],
    };
    let parse = |item: &toml::Value| parse(&item.as_str().map_or_else(|| item.to_string(), str::to_owned));
    items.iter().map(parse).collect::<Result<_, _>>().map_err(D::Error::custom)
}

fn parse_one<'de, D: Deserializer<'de>, T>(
    from: D,
    parse: fn(&str) -> Result<T, String>,
) -> Result<Option<T>, D::Error> {
    let mut items = parse_each(from, parse)?;
    if items.len() == 1 { Ok(items.pop()) } else { Err(D::Error::custom("expected one value")) }
}

fn addresses<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<SocketAddr>, D::Error> {
    parse_each(from, serve::parse_listen)
}

fn hosts<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<String>, D::Error> {
    parse_each(from, serve::parse_host)
}

/// As in the flag, commas part them too.
fn urls<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<String>, D::Error> {
    parse_each(from, |text| Ok(text.split(',').map(String::from).collect::<Vec<_>>()))
        .map(|lists| lists.concat())
}

fn node<'de, D: Deserializer<'de>>(from: D) -> Result<Option<NonZeroU8>, D::Error> {
    parse_one(from, serve::parse_node)
}

fn address<'de, D: Deserializer<'de>>(from: D) -> Result<Option<SocketAddr>, D::Error> {
    parse_one(from, serve::parse_address)
}

fn host_and_port<'de, D: Deserializer<'de>>(from: D) -> Result<Option<(String, u16)>, D::Error> {
    parse_one(from, serve::parse_host_and_port)
}

fn directory<'de, D: Deserializer<'de>>(from: D) -> Result<Option<RemoteDirectory>, D::Error> {
    parse_one(from, str::parse)
}

fn duration<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Duration>, D::Error> {
    parse_one(from, parse_duration)
}

fn size<'de, D: Deserializer<'de>>(from: D) -> Result<Option<u64>, D::Error> {
    parse_one(from, parse_size)
}
