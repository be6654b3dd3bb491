//! The top level of the command line: parses the arguments, starts the runtime and dispatches to a command.
//!
//! The doc comments on clap's types, here and in each command's file, are the text of `--help`.

use std::{path::PathBuf, process::ExitCode};

use clap::{CommandFactory, Parser, Subcommand};
use tokio::runtime;

use super::{
    audit, backup, bench, client, config::Config, context::Context, device, exit, globals::Globals, group,
    logging, policy, serve, status, stream, tenant, terminal, topic,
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
    Audit(audit::Audit),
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

/// Runs the `coapost` command with this process's arguments, and returns its exit code.
pub fn run() -> ExitCode {
    exit::report(execute(Cli::parse()))
}

fn execute(Cli { command, globals }: Cli) -> anyhow::Result<()> {
    let config = Config::load(globals.config.as_deref())?;
    // Only the broker has work for more than one thread.
    let mut builder = if let Command::Serve(serve) = &command {
        serve.start_logging(&config)?;
        runtime::Builder::new_multi_thread()
    } else {
        logging::start(logging::Format::Text, "warn")?;
        runtime::Builder::new_current_thread()
    };
    let runtime = builder.enable_all().build()?;
    let context = Context::new(globals, config);
    let outcome = runtime.block_on(async {
        let outcome = dispatch(command, &context).await;
        context.close().await;
        outcome
    });
    runtime.shutdown_background();
    outcome
}

async fn dispatch(command: Command, context: &Context) -> anyhow::Result<()> {
    match command {
        Command::Serve(serve) => serve.run(context).await,
        Command::Tenant(command) => command.run(context).await,
        Command::Device(command) => command.run(context).await,
        Command::Policy(command) => command.run(context).await,
        Command::Topic(command) => command.run(context).await,
        Command::Stream(command) => command.run(context).await,
        Command::Status { tenant } => status::show(context, tenant.as_deref()).await,
        Command::Audit(audit) => audit.run(context).await,
        Command::Bench(bench) => bench.run(&context.terminal).await,
        Command::Backup(command) => command.run(context).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "coapost", &mut script);
            terminal::write_out(&script)
        }
        Command::ManPages { directory } => Ok(clap_mangen::generate_to(Cli::command(), directory)?),
        Command::Group(command) => command.run(&context.terminal).await,
        Command::Client(command) => command.run(&context.terminal).await,
    }
}
