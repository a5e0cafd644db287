//! `tollmesh balance keys`: makes, lists and revokes keys that spend the balance only up to a limit.

use std::io::{self, Write as _};
use std::process::ExitCode;

use serde_json::{Value, json};
use tollmesh_gateway::respond::dollars;
use tollmesh_payments::client::{KeySummary, NewKey, Period, Usd};
use tollmesh_program::print_table;

use crate::paying::{PayArgs, note};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a key, and print it. It is shown only this once
    Create {
        /// What statements call it
        name: String,
        /// The most that it can spend, in dollars
        #[arg(long, value_name = "USD")]
        limit: Usd,
        /// Start the limit afresh each day or month, in UTC. Without this, it is for the key's whole life
        #[arg(long, value_enum, ignore_case = true)]
        per: Option<PeriodName>,
        /// Pay only for this route and those below it, such as "POST /proxy" or /t/weather. It can be repeated
        #[arg(long = "route", value_name = "ROUTE")]
        routes: Vec<String>,
        #[command(flatten)]
        paying: PayArgs,
    },
    /// Print the keys, with what each has spent
    List {
        /// Print one JSON object a line
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        paying: PayArgs,
    },
    /// End a key
    Revoke {
        /// As `list` shows it
        id: u64,
        #[command(flatten)]
        paying: PayArgs,
    },
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum PeriodName {
    Day,
    Month,
}

pub async fn run(command: Command) -> anyhow::Result<ExitCode> {
    let payer;
    let printed = match command {
        Command::Create { name, limit, per, routes, paying } => {
            payer = paying.payer()?;
            let new = routes.into_iter().fold(NewKey::new(name, limit), NewKey::route);
            let new = match per {
                Some(PeriodName::Day) => new.per(Period::Day),
                Some(PeriodName::Month) => new.per(Period::Month),
                None => new,
            };
            payer.client.create_key(&payer.gateway, payer.require_balance_key()?, &new).await.map(
                |(key, made)| {
                    note(&format!("made key {}, which is shown only this once", made.id));
                    writeln!(io::stdout(), "{key}")
                },
            )
        }
        Command::List { json, paying } => {
            payer = paying.payer()?;
            payer.client.keys(&payer.gateway, payer.require_balance_key()?).await.map(|keys| match json {
                true => keys.iter().try_for_each(|key| writeln!(io::stdout(), "{}", as_json(key))),
                false => print_keys(&keys),
            })
        }
        Command::Revoke { id, paying } => {
            payer = paying.payer()?;
            let revoked = payer.client.revoke_key(&payer.gateway, payer.require_balance_key()?, id).await;
            revoked.map(|key| print_keys(&[key]))
        }
    };
    match printed {
        Ok(printed) => Ok(printed.map(|()| ExitCode::SUCCESS)?),
        Err(error) => Ok(payer.report(&error).into()),
    }
}

fn as_json(key: &KeySummary) -> Value {
    json!({
        "id": key.id,
        "name": key.name,
        "limit_usd": dollars(key.limit_usd),
        "per": key.per,
        "routes": key.routes,
        "spent_usd": dollars(key.spent_usd),
        "left_usd": dollars(key.left_usd),
        "resets_at": key.resets_at,
        "created_at": key.created_at,
    })
}

fn print_keys(keys: &[KeySummary]) -> io::Result<()> {
    let row = |key: &KeySummary| {
        [
            key.id.to_string(),
            key.name.clone(),
            key.limit_usd.to_string(),
            json!(key.per).as_str().unwrap_or("-").to_owned(),
            key.spent_usd.to_string(),
            key.left_usd.to_string(),
            key.routes.as_ref().map_or_else(|| "all".to_owned(), |routes| routes.join(", ")),
        ]
    };
    print_table(
        ["id", "name", "limit", "per", "spent", "left", "routes"],
        &keys.iter().map(row).collect::<Vec<_>>(),
    )
}
