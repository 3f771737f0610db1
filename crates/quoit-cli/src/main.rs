//! The `quoit` command.
//!
//! Results go to stdout; progress, logs and errors go to stderr.

#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "this crate does I/O")]

mod exit;
mod keys;
mod logging;
mod output;
mod target;
mod text;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::exit::Outcome;

/// A replicated, transactional key/value store with pub/sub
#[derive(Parser)]
#[command(name = "quoit", version)]
#[command(after_help = "Exit status: 0 done, 1 failed or not found, 2 bad usage.\n\
                        RUST_LOG sets the log filter, such as `debug` or `quoit=debug,warn`.")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Print a key's value
    Get(keys::Get),
    /// Set a key's value
    Put(keys::Put),
    /// Remove a key
    Delete(keys::Delete),
    /// List keys and their values in order
    Scan(keys::Scan),
}

impl Command {
    fn run(self) -> Outcome {
        match self {
            Self::Get(command) => block_on(command.run()),
            Self::Put(command) => block_on(command.run()),
            Self::Delete(command) => block_on(command.run()),
            Self::Scan(command) => block_on(command.run()),
        }
    }
}

/// Runs a command that needs tokio.
fn block_on(command: impl Future<Output = Outcome>) -> Outcome {
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(command);
    // A name lookup or a read of stdin may still be blocked.
    runtime.shutdown_background();
    outcome
}

fn main() -> ExitCode {
    let command = Cli::parse().command;
    exit::report(logging::start("warn").and_then(|()| command.run()))
}
