use std::process::ExitCode;

use axum::Router;
use clap::Parser;
use tollmesh_coordinator::{Coordinator, Settings, admin};
use tollmesh_gateway::admin::MoneyCommand;
use tollmesh_gateway::admin::books::{self, RestoreArgs};
use tollmesh_gateway::daemon::{self, RunArgs};
use tollmesh_gateway::reload;
use tollmesh_program::Completions;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The Tollmesh coordinator: a gateway that is paid per request with x402, and has nodes do the work
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Serve until SIGTERM or SIGINT, and reload on SIGHUP
    Run(RunArgs),
    /// List, trust and remove the running daemon's nodes
    Nodes(admin::NodesArgs),
    /// Move a stopped daemon's journal from its data folder into its database
    MoveJournal(RunArgs),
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
            Command::Run(args) => run(args).await?,
            Command::Nodes(args) => admin::nodes(args).await?,

            Command::MoveJournal(args) => {
                let (_, config, kind) = args.load(&Settings::TABLES)?;
                books::move_to_database(&config, kind).await?
            }
            Command::Check(args) => {
                let (file, mut config, kind) = args.load(&Settings::TABLES)?;
                let settings = Settings::read(&file)?;
                Coordinator::check(&settings)?;
                settings.apply_to(&mut config);
                tollmesh_gateway::check::run(&config, kind).await?
            }
            Command::Restore(args) => {
                let (_, config, kind) = args.daemon.load(&Settings::TABLES)?;
                books::restore(&args.backup, &config, kind).await?
            }
            Command::Completions(shell) => shell.print::<Command>()?,
            Command::Money(command) => command.run().await?,
        }
        Ok(ExitCode::SUCCESS)
    })
}

async fn run(args: RunArgs) -> anyhow::Result<()> {
    let (file, config, kind) = args.load(&Settings::TABLES)?;
    let settings = Settings::read(&file)?;
    let signals = daemon::Signals::catch()?;
    let (gateway, _) = Coordinator::start(config, settings, kind, Router::new()).await?;

    if args.json {
        println!(r#"{{"url":"{}://{}"}}"#, gateway.config.scheme(), gateway.address);
    }
    let reload = || {
        let (new, mut config) = args.read(&Settings::TABLES)?;
        Settings::read(&new)?.apply_to(&mut config);
        gateway.reload(&config, &new).map(|()| new)
    };
    signals.until_stop(|| reload::report(&file, reload())).await;
    gateway.stop().await
}
