//! `tollmesh balance`: buys, tops up, shows and closes a prepaid balance at a gateway.

mod keys;

use std::io::{self, Write as _};
use std::process::ExitCode;

use tollmesh_payments::client::Charge;
use tollmesh_payments::client::Usd;
use tollmesh_program::plain;

use crate::paying::{EXIT_CODES, PayArgs, note};

#[derive(clap::Args)]
#[command(after_help = EXIT_CODES)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Pay once from the wallet, and print a key for TOLLMESH_BALANCE_KEY
    Buy {
        /// Dollars, from 0.01 to 1000
        usd: Usd,
        #[command(flatten)]
        paying: PayArgs,
    },
    /// Add to the balance, from the wallet that bought it, and print the dollars that it holds
    TopUp {
        /// Dollars, from 0.01 to 1000
        usd: Usd,
        #[command(flatten)]
        paying: PayArgs,
    },
    /// Print the balance's entries, newest first
    Statement(StatementArgs),
    /// Credit the wallet with the balances that it bought and never used, as when a key never arrived
    Recover(PayArgs),
    /// Make, list and revoke keys that spend the balance only up to a limit
    #[command(subcommand)]
    Keys(keys::Command),
    /// Print the dollars that are left
    Show(PayArgs),
    /// End the balance and all its keys, and print the dollars that became its buyer's credit
    Close(PayArgs),
}

#[derive(clap::Args)]
struct StatementArgs {
    /// From this date or time on
    #[arg(long, value_name = "DATE")]
    since: Option<String>,
    /// Up to this date or time, which is left out
    #[arg(long, value_name = "DATE")]
    until: Option<String>,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    paying: PayArgs,
}

/// It holds one page at a time.
async fn print_statement(args: StatementArgs) -> anyhow::Result<ExitCode> {
    let (payer, mut cursor, mut out) = (args.paying.payer()?, None, io::stdout());
    loop {
        let query = [
            ("since", args.since.as_deref()),
            ("until", args.until.as_deref()),
            ("cursor", cursor.as_deref()),
            ("limit", Some("1000")),
        ];
        let query: Vec<_> = query.into_iter().filter_map(|(name, value)| Some((name, value?))).collect();
        let page = match payer.client.statement(&payer.gateway, payer.require_balance_key()?, &query).await {
            Ok(page) => page,
            Err(error) => return Ok(payer.report(&error).into()),
        };
        if !args.json && cursor.is_none() {
            writeln!(out, "{:26}{:12}{:>14}  {:12}{:16}route", "time", "kind", "usd", "run", "key")?;
        }
        for entry in &page.entries {
            let [time, kind, key, route, host] = ["time", "kind", "key_name", "route", "host"]
                .map(|name| plain(entry[name].as_str().unwrap_or_default()));
            let (usd, run) = (
                entry["usd"].as_f64().unwrap_or_default(),
                entry["run"].as_u64().map(|run| run.to_string()).unwrap_or_default(),
            );
            match args.json {
                true => writeln!(out, "{entry}")?,
                false => writeln!(
                    out,
                    "{}",
                    format!("{time:26}{kind:12}{usd:>14}  {run:12}{key:15} {route} {host}").trim_end()
                )?,
            }
        }
        cursor = page.next;
        if cursor.is_none() {
            return Ok(ExitCode::SUCCESS);
        }
    }
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let payer;
    let line = match args.command {
        Command::Buy { usd, paying } => {
            payer = paying.payer()?;
            payer.client.buy_balance(&payer.gateway, usd).await.map(|(key, receipt)| {
                payer.show_cost(Charge::new(receipt.as_ref(), Some(usd), None));
                key.to_string()
            })
        }
        Command::TopUp { usd, paying } => {
            payer = paying.payer()?;
            payer.client.top_up(&payer.gateway, payer.require_balance_key()?, usd).await.map(
                |(left, receipt)| {
                    payer.show_cost(Charge::new(receipt.as_ref(), Some(usd), None));
                    left.to_string()
                },
            )
        }
        Command::Statement(args) => return print_statement(args).await,
        Command::Keys(command) => return keys::run(command).await,
        Command::Recover(paying) => {
            payer = paying.payer()?;
            payer.client.recover_balances(&payer.gateway).await.map(|usd| usd.to_string())
        }
        Command::Show(paying) => {
            payer = paying.payer()?;
            payer
                .client
                .balance(&payer.gateway, payer.require_balance_key()?)
                .await
                .map(|usd| usd.to_string())
        }
        Command::Close(paying) => {
            payer = paying.payer()?;
            payer
                .client
                .close_balance(&payer.gateway, payer.require_balance_key()?)
                .await
                .map(|usd| usd.to_string())
        }
    };
    match line {
        // A key that was paid for is shown only once, so it must not be lost with standard output.
        Ok(line) => writeln!(io::stdout(), "{line}").inspect_err(|_| note(&line))?,
        Err(error) => return Ok(payer.report(&error).into()),
    }
    Ok(ExitCode::SUCCESS)
}
