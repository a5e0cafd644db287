use std::process::ExitCode;

use clap::Parser;
use tollmesh_gateway::admin::MoneyCommand;
use tollmesh_gateway::daemon::{self, RunArgs};
use tollmesh_node::commands::{self, init, join, status};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A Tollmesh node: it works for a coordinator, or is a gateway of its own, or both
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Write a config and a key, to work for a coordinator
    Init(init::Args),
    /// Show the coordinator's join price, ask, and pay it
    Join(join::Args),
    /// Serve until SIGTERM or SIGINT
    Run(RunArgs),
    /// Show what the coordinator says of this node, and its earnings
    Status(status::Args),
    /// End this node's registration. The join price is not returned
    Leave(status::LeaveArgs),
    #[command(flatten)]
    Money(MoneyCommand),
}

fn main() -> ExitCode {
    let command = Command::parse();
    daemon::main(async {
        match command {
            Command::Init(args) => init::run(args).await?,
            Command::Join(args) => join::run(args).await?,
            Command::Run(args) => commands::run(args).await?,
            Command::Status(args) => status::show(args).await?,
            Command::Leave(args) => status::leave(args).await?,
            Command::Money(command) => command.run().await?,
        }
        Ok(ExitCode::SUCCESS)
    })
}
