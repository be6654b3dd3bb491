//! The `coapost` command. It parses arguments, reads and writes files, calls `admin` or `client`, and prints.
//!
//! Results go to stdout and everything else to stderr. `command` dispatches to one module for each family of
//! commands, and `exit` turns their errors into exit codes.

mod arguments;
mod audit;
mod backup;
mod bench;
mod client;
mod command;
mod config;
mod context;
mod demo;
mod device;
mod exit;
mod files;
mod globals;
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

pub use self::command::run;
