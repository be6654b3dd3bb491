//! The [`Context`] that `command` creates once and passes to the handler of the subcommand.

use tokio::sync::OnceCell;

use super::{config::Config, globals::Globals, terminal::Terminal};
use crate::{
    admin::Operator,
    library::local::operator_name,
    store::postgres::{Location, Store},
};

/// The options, the configuration file, the terminal and the store of one run of the command.
///
/// The store is opened on first use, because opening it may start a PostgreSQL server, which many commands do not
/// need. [`Context::close`] has to be called at the end.
pub struct Context {
    pub config: Config,
    pub terminal: Terminal,
    globals: Globals,
    store: OnceCell<Store>,
}

impl Context {
    pub fn new(globals: Globals, config: Config) -> Self {
        let terminal = Terminal { json: globals.json, yes: globals.yes };
        Self { config, terminal, globals, store: OnceCell::new() }
    }

    /// Where the database and the master key are, according to the options and the configuration file.
    pub fn location(&self) -> anyhow::Result<Location> {
        self.config.location(&self.globals)
    }

    pub async fn store(&self) -> anyhow::Result<&Store> {
        self.store.get_or_try_init(|| async { Store::open(&self.location()?).await }).await
    }

    /// The user who runs this command, as the first argument for a use case of `admin`. This opens the store.
    pub async fn operator(&self) -> anyhow::Result<Operator<'_>> {
        Ok(Operator::new(self.store().await?, operator_name()))
    }

    /// Closes the store if a command has opened it.
    pub async fn close(&self) {
        if let Some(store) = self.store.get() {
            store.close().await;
        }
    }
}
