//! The options that every command accepts.

use std::path::PathBuf;

use clap::Args;

#[derive(Args)]
#[command(next_help_heading = "Global options")]
pub struct Globals {
    /// Where the private database and the master key are [default: the user's data directory, or
    /// /var/lib/coapost for root]
    #[arg(long, global = true, env = "COAPOST_DATA_DIR", value_name = "DIR")]
    pub data_dir: Option<PathBuf>,
    /// A PostgreSQL to use instead of the private one
    #[arg(long, global = true, env = "COAPOST_DATABASE_URL", hide_env_values = true, value_name = "URL")]
    pub database_url: Option<String>,
    /// The key that encrypts what is secret in the database [default: master.key in the data directory]
    #[arg(long, global = true, env = "COAPOST_MASTER_KEY_FILE", value_name = "FILE")]
    pub master_key_file: Option<PathBuf>,
    /// A TOML file with settings; flags and the environment beat it
    #[arg(long, global = true, env = "COAPOST_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Print results as JSON
    #[arg(long, global = true)]
    pub json: bool,
    /// Do not ask before removing, revoking or rolling back
    #[arg(long, short, global = true)]
    pub yes: bool,
}
