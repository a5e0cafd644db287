mod balance;
mod channel;
mod debate;
mod dev;
mod fetch;
mod mcp;
mod paying;
mod proxy;
mod sell;
mod wallet;
mod ws;

use std::process::ExitCode;

use clap::Parser;
use tollmesh_gateway::daemon;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Tollmesh: a proxy that is paid per request with x402, and runs each request once
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Run a whole network on this machine, with play money
    Dev(Box<dev::Args>),
    /// Sell an API that you run, at a price for each call
    Sell(Box<sell::Args>),
    /// Send a request through a gateway, and pay for it
    Fetch(Box<fetch::Args>),
    /// Run a proxy on this machine that pays for any program's requests, within a budget
    Proxy(Box<proxy::Args>),
    /// Run one command behind such a proxy
    Exec(Box<proxy::exec::Args>),
    /// Buy a WebSocket session, and pipe standard input and output through it
    Ws(Box<ws::Args>),
    /// Buy a debate among several models, and watch it happen
    Debate(Box<debate::Args>),
    /// Give an agent paid tools over MCP, within a budget
    Mcp(Box<mcp::Args>),
    /// Make, import and show wallets
    Wallet(wallet::Args),
    /// Buy, show and close a prepaid balance
    Balance(Box<balance::Args>),
    /// List and close the wallet's payment channels
    Channel(Box<channel::Args>),
    /// Print a script of completions for a shell
    Completions(tollmesh_program::Completions),
}

fn main() -> ExitCode {
    let (command, umask) = (Command::parse(), proxy::exec::current_umask());
    daemon::main(async {
        match command {
            Command::Dev(args) => dev::run(*args).await,
            Command::Sell(args) => sell::run(*args).await,
            Command::Fetch(args) => fetch::run(*args).await,
            Command::Proxy(args) => proxy::run(*args).await,
            Command::Exec(args) => proxy::exec::run(*args, umask).await,
            Command::Ws(args) => ws::run(*args).await,
            Command::Debate(args) => debate::run(*args).await,
            Command::Mcp(args) => mcp::run(*args).await,
            Command::Completions(shell) => shell.print::<Command>().map(|()| ExitCode::SUCCESS),
            Command::Wallet(args) => wallet::run(args).await,
            Command::Balance(args) => balance::run(*args).await,
            Command::Channel(args) => channel::run(*args).await,
        }
    })
}
