//! The `meshgate` command: one file for each subcommand, and what they share.

mod air;
mod check;
mod error;
mod init;
mod manual;
mod options;
mod output;
mod table;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};

use error::{Error, Result};

/// Runs the command line of this process.
pub fn main() -> ExitCode {
    let Cli { global, command } = Cli::parse();
    command.run(&global).map_or_else(Error::report, |()| ExitCode::SUCCESS)
}

/// A mesh router that joins LoRa, BLE and QUIC links into one network
#[derive(Parser)]
#[command(name = "meshgate", version, max_term_width = 100, after_help = AFTER_HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    global: Global,
}

const AFTER_HELP: &str = "\
Start with `meshgate demo` to see a mesh, or `meshgate init` to set up a node.

Exit status: 0 done; 1 failed; 2 bad usage or configuration; 3 no route, or not delivered.";

/// Options that every command accepts.
#[derive(Args)]
#[command(next_help_heading = "Global options")]
struct Global {
    /// The node's configuration [default: meshgate.toml here, in the user's configuration folder,
    /// or in /etc/meshgate]
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Another daemon: the path of its socket, HOST:PORT, or https://HOST:PORT
    #[arg(long, global = true, value_name = "ADDRESS")]
    admin: Option<String>,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    Init(init::Init),
    Check(check::Check),
    /// Emulate LoRa modems on ptys, for real daemons to use
    Air(air::Args),
    Completions(manual::Completions),
    Manual(manual::Manual),
}

impl Command {
    fn run(self, global: &Global) -> Result {
        match self {
            Self::Init(command) => command.run(global),
            Self::Check(command) => block_on(command.run(global)),
            Self::Air(args) => block_on(air::run(args, global)),
            Self::Completions(command) => command.run(),
            Self::Manual(command) => command.run(),
        }
    }
}

/// Runs an asynchronous command on this thread.
fn block_on(command: impl Future<Output = Result>) -> Result {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(command);
    // A read of standard input cannot be cancelled, and must not keep the process alive.
    runtime.shutdown_background();
    result
}

/// Catches SIGINT and SIGTERM from now on, and resolves at the first of them.
fn stop_signal() -> Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};

    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
