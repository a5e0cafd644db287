use std::process::ExitCode;

use clap::Parser;
use tollmesh_gateway::admin::{balances, payments};
use tollmesh_gateway::daemon::{self, RunArgs};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The Tollmesh coordinator: a gateway that is paid per request with x402
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Serve until SIGTERM or SIGINT
    Run(RunArgs),
    /// List, export and resolve the running daemon's payments
    Payments(payments::Args),
    /// List and close the running daemon's prepaid balances
    Balances(balances::Args),
}

fn main() -> ExitCode {
    let command = Command::parse();
    daemon::main(async {
        match command {
            Command::Run(args) => run(args).await?,
            Command::Payments(args) => payments::run(args).await?,
            Command::Balances(args) => balances::run(args).await?,
        }
        Ok(ExitCode::SUCCESS)
    })
}

async fn run(args: RunArgs) -> anyhow::Result<()> {
    let (_, config, kind) = args.load(&[])?;
    let stop = daemon::stop_signal()?;
    let gateway = tollmesh_coordinator::start(config, kind).await?;
    if args.json {
        println!(r#"{{"url":"http://{}"}}"#, gateway.address);
    }
    stop.await;
    gateway.stop().await
}
