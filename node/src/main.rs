use std::process::ExitCode;

use clap::Parser;
use tollmesh_gateway::admin::MoneyCommand;
use tollmesh_gateway::admin::books::{self, RestoreArgs};
use tollmesh_gateway::daemon::{self, RunArgs};
use tollmesh_node::Membership;
use tollmesh_node::commands::{self, init, join, log, status};
use tollmesh_program::Completions;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A Tollmesh node: it works for a coordinator, or is a gateway of its own, or both
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Write a config and a key, to work for a coordinator
    Init(init::Args),
    /// Show the coordinator's terms and join price, ask, and pay it
    Join(join::Args),
    /// Serve until SIGTERM or SIGINT, and reload on SIGHUP
    Run(RunArgs),
    /// Show what the coordinator says of this node, and its earnings
    Status(status::Args),
    /// Search the last 30 days of what left this address
    Log(log::Args),
    /// End this node's registration. The join price is not returned
    Leave(status::LeaveArgs),
    /// Check a config, its keys and its chains, and change nothing
    Check(RunArgs),
    /// Make a data folder from a backup
    Restore(RestoreArgs),
    #[command(flatten)]
    Money(MoneyCommand),
    /// Print a script of completions for a shell
    Completions(Completions),
}

fn main() -> ExitCode {
    let command = Command::parse();
    daemon::main(async {
        match command {
            Command::Init(args) => init::run(args).await?,
            Command::Join(args) => join::run(args).await?,
            Command::Run(args) => commands::run(args).await?,
            Command::Status(args) => status::show(args).await?,
            Command::Log(args) => log::run(args)?,
            Command::Leave(args) => status::leave(args).await?,
            Command::Check(args) => commands::check(args).await?,
            Command::Restore(args) => {
                let (_, config, kind) = args.daemon.load(&[Membership::TABLE])?;
                books::restore(&args.backup, &config, kind).await?
            }
            Command::Completions(shell) => shell.print::<Command>()?,
            Command::Money(command) => command.run().await?,
        }
        Ok(ExitCode::SUCCESS)
    })
}
