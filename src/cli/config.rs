//! The configuration file.
//!
//! A setting comes from its flag, else from the environment, else from this file. clap merges the first two, and
//! whoever uses a setting falls back on [`Config`].

use std::{
    net::SocketAddr,
    num::NonZeroU8,
    path::{self, Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, anyhow, ensure};
use serde::{Deserialize, Deserializer, de::Error};

use super::{arguments, globals::Globals, logging};
use crate::{model::host_port::HostPort, server::RemoteDirectory, store::postgres::Location, util::text};

/// The size of the largest configuration file. A larger one is an error.
const MAX_FILE_BYTES: usize = 1 << 20;

/// The settings in the file. Each key is the name of a flag, and underscores may stand for its hyphens.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Config {
    /// The absolute path of the file that the settings came from, if there is one.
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
    pub kafka_advertise: Option<HostPort>,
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
    /// Reads the file, or returns the defaults if none is named. Relative paths in the file start from the
    /// file's directory.
    pub fn load(file: Option<&Path>) -> anyhow::Result<Self> {
        let Some(file) = file.filter(|file| !file.as_os_str().is_empty()) else { return Ok(Self::default()) };
        let source = text::read_file(file, MAX_FILE_BYTES)?;
        let mut config: Self =
            toml::from_str(&source).map_err(|error| describe_error(file, &source, &error))?;
        let directory = file.with_file_name("");
        for path in config.paths_mut() {
            ensure!(
                !path.as_os_str().is_empty(),
                "{}: a path is empty; fill it in or remove its line",
                file.display()
            );
            *path = directory.join(&*path);
        }
        config.file = Some(path::absolute(file)?);
        Ok(config)
    }

    /// Works out where the database and the master key are, from the global flags, this file and the defaults.
    pub fn location(&self, flags: &Globals) -> anyhow::Result<Location> {
        let data_dir = match flags.data_dir.as_ref().or(self.data_dir.as_ref()) {
            Some(directory) => path::absolute(directory)?,
            None => default_data_dir()?,
        };
        let master_key_file = flags.master_key_file.clone().or_else(|| self.master_key_file.clone());
        let database_url =
            flags.database_url.clone().filter(|url| !url.is_empty()).or_else(|| self.database_url.clone());
        let file_names_database = database_url == self.database_url;
        Ok(Location {
            url_config_file: if file_names_database { self.file.clone() } else { None },
            master_key_file: master_key_file.unwrap_or_else(|| data_dir.join("master.key")),
            database_url,
            data_dir,
        })
    }

    /// Every path that the file sets.
    fn paths_mut(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let settings = [
            &mut self.data_dir,
            &mut self.master_key_file,
            &mut self.cert,
            &mut self.key,
            &mut self.register_identity,
            &mut self.nats_ca,
            &mut self.nats_cert,
            &mut self.nats_key,
            &mut self.nats_credentials,
        ];
        settings.into_iter().flatten()
    }
}

fn default_data_dir() -> anyhow::Result<PathBuf> {
    if nix::unistd::geteuid().is_root() {
        return Ok("/var/lib/coapost".into());
    }
    let directories = directories::BaseDirs::new().context("there is no home directory; give --data-dir")?;
    Ok(directories.data_dir().join("coapost"))
}

/// Names the line of an error in the file, with a hint if the mistake is a common one. The line itself is not
/// shown, since it may hold a password.
fn describe_error(file: &Path, source: &str, error: &toml::de::Error) -> anyhow::Error {
    let before_error = error.span().and_then(|span| source.get(..span.start)).unwrap_or_default();
    let line = 1 + before_error.matches('\n').count();
    let hint =
        text::toml_paste_hint(source, before_error.len()).map(|hint| format!("; {hint}")).unwrap_or_default();
    anyhow!("{}:{line}: {}{hint}", file.display(), error.message().trim())
}

/// Reads a setting with the parser of its flag. The file may give a string, a number, or a list of those.
fn parse_list<'de, D: Deserializer<'de>, T>(
    deserializer: D,
    parse: fn(&str) -> Result<T, String>,
) -> Result<Vec<T>, D::Error> {
    let items = match toml::Value::deserialize(deserializer)? {
        toml::Value::Array(items) => items,
        single => vec![single],
    };
    let parse_item = |item: &toml::Value| match item.as_str() {
        Some(text) => parse(text),
        None => parse(&item.to_string()),
    };
    items.iter().map(parse_item).collect::<Result<_, _>>().map_err(D::Error::custom)
}

/// Like [`parse_list`], for a flag that cannot be repeated.
fn parse_one<'de, D: Deserializer<'de>, T>(
    deserializer: D,
    parse: fn(&str) -> Result<T, String>,
) -> Result<Option<T>, D::Error> {
    let mut items = parse_list(deserializer, parse)?;
    if items.len() == 1 { Ok(items.pop()) } else { Err(D::Error::custom("expected one value")) }
}

// `deserialize_with` takes the name of a function, so each kind of value has one below.

fn addresses<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<SocketAddr>, D::Error> {
    parse_list(deserializer, arguments::parse_listen)
}

fn hosts<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    parse_list(deserializer, arguments::parse_host)
}

/// As in the flag, one string may hold several URLs that are separated by commas.
fn urls<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    let strings = parse_list(deserializer, |text| Ok(text.to_owned()))?;
    Ok(strings.iter().flat_map(|text| text.split(',')).map(String::from).collect())
}

fn node<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<NonZeroU8>, D::Error> {
    parse_one(deserializer, arguments::parse_node)
}

fn address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<SocketAddr>, D::Error> {
    parse_one(deserializer, arguments::parse_address)
}

fn host_and_port<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<HostPort>, D::Error> {
    parse_one(deserializer, arguments::parse_host_and_port)
}

fn directory<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<RemoteDirectory>, D::Error> {
    parse_one(deserializer, str::parse)
}

fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    parse_one(deserializer, arguments::parse_duration)
}

fn size<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    parse_one(deserializer, arguments::parse_size)
}
