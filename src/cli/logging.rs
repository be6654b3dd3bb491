//! The log: text or JSON, on stderr.

use std::io::IsTerminal;

use anyhow::{Context, anyhow};
use clap::ValueEnum;
use serde::Deserialize;
use tracing_subscriber::{
    filter::{LevelFilter, Targets},
    layer::SubscriberExt,
    util::SubscriberInitExt,
};

#[derive(Clone, Copy, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    Text,
    Json,
}

/// Only coapost's own lines are written: a library's could hold a query's values.
pub fn start(format: Format, level: &str) -> anyhow::Result<()> {
    let level: LevelFilter =
        level.parse().map_err(|_| anyhow!("unknown log level {level:?}; use error, warn, info or debug"))?;
    let registry = tracing_subscriber::registry().with(Targets::new().with_target("coapost", level));
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    match format {
        Format::Text => registry.with(lines.with_ansi(std::io::stderr().is_terminal())).try_init(),
        Format::Json => registry.with(lines.json().flatten_event(true)).try_init(),
    }
    .context("cannot start the log")
}
