//! The `coapost` command: arguments in, results on stdout, everything else on stderr.

mod backup;
mod bench;
mod client;
mod config;
mod demo;
mod device;
mod group;
mod logging;
mod policy;
mod records;
mod serve;
mod status;
mod stream;
mod tenant;
mod terminal;
mod topic;

use std::{path::PathBuf, process::ExitCode};

use clap::{Args, CommandFactory, Parser, Subcommand};

use self::{config::Config, terminal::Terminal};
use crate::{
    library::{Error, ErrorKind},
    model::{identity::check_name, path::TopicPath},
    store::postgres::database::Store,
};

/// A secure multi-tenant publish/subscribe broker for CoAP.
#[derive(Parser)]
#[command(
    name = "coapost",
    version,
    max_term_width = 110,
    after_help = "Exit codes: 0 success, 1 a refusal or a \"no\", 2 bad usage or a failure to run."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    globals: Globals,
}

#[derive(Args)]
#[command(next_help_heading = "Global options")]
struct Globals {
    /// Where the private database and the master key are [default: the user's data directory, or
    /// /var/lib/coapost for root]
    #[arg(long, global = true, env = "COAPOST_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// A PostgreSQL to use instead of the private one
    #[arg(long, global = true, env = "COAPOST_DATABASE_URL", hide_env_values = true, value_name = "URL")]
    database_url: Option<String>,
    /// The key that encrypts what is secret in the database [default: master.key in the data directory]
    #[arg(long, global = true, env = "COAPOST_MASTER_KEY_FILE", value_name = "FILE")]
    master_key_file: Option<PathBuf>,
    /// A TOML file with settings; flags and the environment beat it
    #[arg(long, global = true, env = "COAPOST_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print results as JSON
    #[arg(long, global = true)]
    json: bool,
    /// Do not ask before removing, revoking or rolling back
    #[arg(long, short, global = true)]
    yes: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Run the broker
    Serve(Box<serve::Serve>),
    /// Manage tenants, their limits and their CAs
    #[command(subcommand)]
    Tenant(tenant::Command),
    /// Manage devices and their credentials
    #[command(subcommand)]
    Device(device::Command),
    /// Manage who may do what
    #[command(subcommand)]
    Policy(policy::Command),
    /// Manage topics without a device's identity
    #[command(subcommand)]
    Topic(topic::Command),
    /// Manage streams, which keep every publish for backends
    #[command(subcommand)]
    Stream(stream::Command),
    #[command(flatten)]
    Client(client::Command),
    /// Manage the groups whose members seal and open payloads
    #[command(subcommand)]
    Group(group::Command),
    /// Show running brokers, their load, and each tenant's use of its quotas
    Status {
        /// Only this tenant
        tenant: Option<String>,
    },
    /// List administrative changes and refusals, oldest first
    Audit(status::Audit),
    #[command(flatten)]
    Backup(backup::Command),
    /// Put load on a broker, or on any CoAP server that creates resources on PUT, and measure it
    Bench(bench::Bench),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages
    #[command(hide = true)]
    ManPages { directory: PathBuf },
}

/// What every command is given. The store is opened by the first that asks for it.
struct Context {
    globals: Globals,
    config: Config,
    terminal: Terminal,
    store: tokio::sync::OnceCell<Store>,
}

impl Context {
    async fn store(&self) -> anyhow::Result<&Store> {
        self.store
            .get_or_try_init(|| async { Store::open(&self.config.location(&self.globals)?).await })
            .await
    }
}

/// Runs the `coapost` command with this process's arguments, and returns its exit code.
pub fn run() -> ExitCode {
    let Err(error) = execute(Cli::parse()) else { return ExitCode::SUCCESS };
    if error.is::<terminal::ReaderGone>() {
        return ExitCode::SUCCESS;
    }
    let error = Error(error);
    let message = error.to_string();
    if !message.is_empty() {
        terminal::remark(&format!("error: {message}"));
    }
    ExitCode::from(if matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Other) { 2 } else { 1 })
}

fn execute(Cli { command, globals }: Cli) -> anyhow::Result<()> {
    let config = Config::load(globals.config.as_deref())?;
    let runtime = match &command {
        Command::Serve(serve) => {
            serve.start_logging(&config).map(|()| tokio::runtime::Builder::new_multi_thread())?
        }
        _ => logging::start(logging::Format::Text, "warn")
            .map(|()| tokio::runtime::Builder::new_current_thread())?,
    };
    let runtime = { runtime }.enable_all().build()?;
    let context = Context {
        terminal: Terminal { json: globals.json, yes: globals.yes },
        globals,
        config,
        store: Default::default(),
    };
    let outcome = runtime.block_on(async {
        let outcome = match command {
            Command::Serve(serve) => serve.run(&context).await,
            Command::Tenant(command) => command.run(&context).await,
            Command::Device(command) => command.run(&context).await,
            Command::Policy(command) => command.run(&context).await,
            Command::Topic(command) => command.run(&context).await,
            Command::Stream(command) => command.run(&context).await,
            Command::Status { tenant } => status::show(&context, tenant.as_deref()).await,
            Command::Audit(audit) => audit.run(&context).await,
            Command::Bench(bench) => bench.run(&context.terminal).await,
            Command::Backup(command) => command.run(&context).await,
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "coapost", &mut script);
                terminal::write_out(&script)
            }
            Command::ManPages { directory } => Ok(clap_mangen::generate_to(Cli::command(), directory)?),
            Command::Group(command) => command.run(&context.terminal).await,
            Command::Client(command) => command.run(&context.terminal).await,
        };
        if let Some(store) = context.store.get() {
            store.close().await;
        }
        outcome
    });
    runtime.shutdown_background();
    outcome
}

/// For the name of a tenant, a device or a role that is about to be stored.
fn new_name(name: &str) -> Result<String, String> {
    if name.trim() != name {
        return Err(format!("the name {name:?} begins or ends with white space"));
    }
    check_name(name).map(|()| name.to_owned())
}

/// A topic as it stands in a rule or in a URL's path: `a/b` or `/ps/a/b`.
fn parse_topic(text: &str) -> Result<TopicPath, String> {
    let below =
        text.strip_prefix("/ps").filter(|rest| rest.is_empty() || rest.starts_with('/')).unwrap_or(text);
    TopicPath::parse(below.strip_prefix('/').unwrap_or(below)).map_err(|error| error.to_string())
}
