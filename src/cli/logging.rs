//! Sets up the log, which goes to stderr as text or as JSON.

use std::io::IsTerminal;

use anyhow::{Context, anyhow};
use clap::ValueEnum;
use serde::Deserialize;
use tracing_subscriber::{
    filter::{LevelFilter, Targets},
    layer::SubscriberExt,
    util::SubscriberInitExt,
};

/// The value of `--log-format`.
#[derive(Clone, Copy, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    Text,
    Json,
}

/// Starts the log for the whole process, so it can be called only once. Only coapost's own events are written,
/// because those of a dependency could hold the values of an SQL query.
pub fn start(format: Format, level: &str) -> anyhow::Result<()> {
    let level: LevelFilter =
        level.parse().map_err(|_| anyhow!("unknown log level {level:?}; use error, warn, info or debug"))?;
    let registry = tracing_subscriber::registry().with(Targets::new().with_target("coapost", level));
    let layer = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    let started = match format {
        Format::Text => registry.with(layer.with_ansi(std::io::stderr().is_terminal())).try_init(),
        Format::Json => registry.with(layer.json().flatten_event(true)).try_init(),
    };
    started.context("cannot start the log")
}
