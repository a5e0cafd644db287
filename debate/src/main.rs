//! The `tollmesh-debate` program: it parses the command line and calls the library.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use tollmesh_debate::{Config, Server, command};
use tollmesh_program::address::parse_socket_address;
use tollmesh_program::admin::Backup;
use tollmesh_program::{Completions, ConfigFile, Signals};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The Tollmesh debate server: several models argue a question, behind OpenAI's chat API and four others
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Serve until SIGTERM or SIGINT
    Run(RunArgs),
    /// Create and change the running server's accounts, and issue their session tokens
    Account(command::Args),
    /// Move a stopped server's store from its data folder into its database
    MoveStore(RunArgs),
    /// Check a config and its keys, and change nothing
    Check(RunArgs),
    /// Copy the running server's store to a file
    Backup(Backup),
    /// Make a data folder from a backup
    Restore {
        /// A file that `backup` wrote
        backup: PathBuf,
        #[command(flatten)]
        server: RunArgs,
    },
    /// Let a stopped server start without its lost sealing key, which ends all session tokens and webhook secrets
    ResetSecrets(RunArgs),
    /// Print a script of completions for a shell
    Completions(Completions),
}

#[derive(clap::Args)]
struct RunArgs {
    /// The TOML config file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Listen here, whatever the config says
    #[arg(long, value_name = "ADDR", value_parser = parse_socket_address)]
    listen: Option<SocketAddr>,
    /// Keep accounts and debates here, whatever the config says
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Keep them in this PostgreSQL database, whatever the config says
    #[arg(long, value_name = "URL", env = "TOLLMESH_DATABASE_URL", hide_env_values = true)]
    database_url: Option<String>,
    /// Print one line of JSON once ready
    #[arg(long)]
    json: bool,
}

fn main() -> ExitCode {
    let command = Command::parse();
    tollmesh_program::main(async {
        match command {
            Command::Run(args) => run(args).await?,
            Command::MoveStore(args) => tollmesh_debate::move_store(&load(&args)?).await?,
            Command::Check(args) => load(&args).map(|_| println!("config: ok"))?,
            Command::Backup(backup) => backup.run().await?,
            Command::Restore { backup, server } => tollmesh_debate::restore(&backup, &load(&server)?).await?,
            Command::ResetSecrets(args) => tollmesh_debate::reset_secrets(&load(&args)?).await?,
            Command::Completions(shell) => shell.print::<Command>()?,
            Command::Account(args) => command::run(args).await?,
        }
        Ok(ExitCode::SUCCESS)
    })
}

/// Reads and checks the config file, and then applies the flags that override it.
fn load(args: &RunArgs) -> anyhow::Result<Config> {
    let file = ConfigFile::open(&args.config)?;
    let mut config: Config = file.read(|_| true)?;
    config.prepare(&file, "")?;
    config.listen = args.listen.unwrap_or(config.listen);
    config.data_dir = args.data_dir.clone().unwrap_or(config.data_dir);
    // Parsed here and not by clap, whose error message would print the URL with its password.
    if let Some(url) = &args.database_url {
        config.database_url = Some(url.parse().map_err(|why| anyhow::anyhow!("--database-url: {why}"))?);
    }
    Ok(config)
}

async fn run(args: RunArgs) -> anyhow::Result<()> {
    let config = load(&args)?;
    let signals = Signals::catch()?;
    let server = Server::start(config).await?;
    if args.json {
        println!(r#"{{"url":"{}"}}"#, server.url());
    }
    signals.until_stop(|| server.reload()).await;
    server.stop().await
}
