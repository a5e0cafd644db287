use std::process::ExitCode;

use clap::Parser;
use tollmesh_gateway::admin::{balances, payments};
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
    /// List, export and resolve the running daemon's payments
    Payments(payments::Args),
    /// List and close the running daemon's prepaid balances
    Balances(balances::Args),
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
            Command::Payments(args) => payments::run(args).await?,
            Command::Balances(args) => balances::run(args).await?,
        }
        Ok(ExitCode::SUCCESS)
    })
}
