//! `tollmesh balance`: buys, shows and closes a prepaid balance at a gateway.

use std::io::{self, Write as _};
use std::process::ExitCode;

use anyhow::Context as _;
use tollmesh_payments::client::{BalanceKey, Usd};

use crate::paying::{Cost, EXIT_CODES, PayArgs, Payer, note};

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
    /// Print the dollars that are left
    Show(PayArgs),
    /// End the key, and print the dollars that became its buyer's credit
    Close(PayArgs),
}

fn key(payer: &Payer) -> anyhow::Result<&BalanceKey> {
    payer
        .balance_key
        .as_ref()
        .context("there is no balance key; set TOLLMESH_BALANCE_KEY, or give --balance-key")
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let payer;
    let line = match args.command {
        Command::Buy { usd, paying } => {
            payer = paying.payer()?;
            payer.client.buy_balance(&payer.gateway, usd).await.map(|(key, receipt)| {
                payer.show_cost(Cost::new(receipt.as_ref(), Some(usd), None));
                key.to_string()
            })
        }
        Command::Show(paying) => {
            payer = paying.payer()?;
            payer.client.balance(&payer.gateway, key(&payer)?).await.map(|usd| usd.to_string())
        }
        Command::Close(paying) => {
            payer = paying.payer()?;
            payer.client.close_balance(&payer.gateway, key(&payer)?).await.map(|usd| usd.to_string())
        }
    };
    match line {
        // A key that was paid for is shown only once, so it must not be lost with standard output.
        Ok(line) => writeln!(io::stdout(), "{line}").inspect_err(|_| note(&line))?,
        Err(error) => return Ok(payer.report(&error).into()),
    }
    Ok(ExitCode::SUCCESS)
}
