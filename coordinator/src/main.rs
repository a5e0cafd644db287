use std::process::ExitCode;

use clap::Parser;
use tollmesh_coordinator::{Coordinator, Settings, admin};
use tollmesh_gateway::admin::MoneyCommand;
use tollmesh_gateway::daemon::{self, RunArgs};
use tollmesh_gateway::journal;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The Tollmesh coordinator: a gateway that is paid per request with x402, and has nodes do the work
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Serve until SIGTERM or SIGINT
    Run(RunArgs),
    /// List, trust and remove the running daemon's nodes
    Nodes(admin::NodesArgs),
    /// Show what the running daemon owes, or pay it now
    Payouts(admin::PayoutsArgs),
    /// Move a stopped daemon's journal from its data folder into its database
    MoveJournal(RunArgs),
    #[command(flatten)]
    Money(MoneyCommand),
}

fn main() -> ExitCode {
    let command = Command::parse();
    daemon::main(async {
        match command {
            Command::Run(args) => run(args).await?,
            Command::Nodes(args) => admin::nodes(args).await?,
            Command::Payouts(args) => admin::payouts(args).await?,
            Command::MoveJournal(args) => {
                let (_, config, kind) = args.load(&Settings::TABLES)?;
                journal::move_to_database(&config, kind).await?
            }
            Command::Money(command) => command.run().await?,
        }
        Ok(ExitCode::SUCCESS)
    })
}

async fn run(args: RunArgs) -> anyhow::Result<()> {
    let (file, config, kind) = args.load(&Settings::TABLES)?;
    let settings = Settings::read(&file)?;
    let stop = daemon::stop_signal()?;
    let coordinator = Coordinator::start(config, settings, kind).await?;
    let gateway = &coordinator.gateway;
    if args.json {
        println!(r#"{{"url":"http://{}"}}"#, gateway.address);
    }
    stop.await;
    gateway.stop().await
}
