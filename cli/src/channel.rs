//! `tollmesh channel`: lists and closes a wallet's channels at a gateway.

use std::io::{self, Write as _};
use std::process::ExitCode;

use tollmesh_program::{plain, print_table};

use crate::paying::{EXIT_CODES, PayArgs, note};

#[derive(clap::Args)]
#[command(after_help = EXIT_CODES)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Print the wallet's channels at the gateway, in dollars
    List(PayArgs),
    /// Have all that is left in them sent back to the wallet
    Close(PayArgs),
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    match args.command {
        Command::List(paying) => {
            let payer = paying.payer()?;
            let channels = match payer.client.channels(&payer.gateway).await {
                Ok(channels) => channels.into_iter(),
                Err(error) => return Ok(payer.report(&error).into()),
            };
            let rows = channels.map(|it| [it.id, it.network, it.charged.to_string(), it.left.to_string()]);
            print_table(["id", "network", "charged", "left"], &rows.collect::<Vec<_>>())?;
        }
        Command::Close(paying) => {
            let payer = paying.payer()?;
            let refunds = match payer.client.close_channels(&payer.gateway).await {
                Ok(refunds) => refunds,
                Err(error) => return Ok(payer.report(&error).into()),
            };
            if refunds.is_empty() {
                note("no channel has anything left to refund");
            }
            for refund in refunds {
                let transaction = plain(&refund.transaction.unwrap_or_default());
                writeln!(
                    io::stdout(),
                    "refunded ${} on {}: transaction {transaction}",
                    refund.usd,
                    refund.network
                )?;
            }
        }
    }
    Ok(ExitCode::SUCCESS)
}
