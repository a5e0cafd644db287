//! The `tollmesh-debate account` command: it sends one action to the running server's admin socket, and
//! prints the answer.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tollmesh_program::admin::Daemon;
use tollmesh_program::print_table;

use super::plans;

const TOKEN_TTL_DEFAULT: &str = "30d";
const TOKEN_TTL_MAX: Duration = Duration::from_secs(3_660 * 86_400);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    daemon: Daemon,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand, Serialize, Deserialize)]
pub(super) enum Action {
    /// Create an account, and print a session token for it
    Create {
        email: String,
        #[arg(long, default_value = plans::FREE)]
        plan: String,
        /// Its display name
        #[arg(long)]
        name: Option<String>,
        /// How long the token lasts
        #[arg(long, value_name = "TIME", default_value = TOKEN_TTL_DEFAULT, value_parser = parse_ttl)]
        expires_in: Duration,
    },
    /// List the accounts
    List,
    /// Change an account
    Set {
        /// Its id or email address
        account: String,
        #[arg(long)]
        plan: Option<String>,
        /// Its own cap on monthly credits; 0 removes it
        #[arg(long, value_name = "CREDITS")]
        seat_cap: Option<u64>,
        /// Refuse all its credentials, and end its running debates
        #[arg(long, conflicts_with = "enable")]
        disable: bool,
        #[arg(long)]
        enable: bool,
        /// End every session token that this server has issued for it
        #[arg(long)]
        sign_out: bool,
    },
    /// Print a new session token
    Token {
        /// Its id or email address
        account: String,
        /// How long the token lasts
        #[arg(long, value_name = "TIME", default_value = TOKEN_TTL_DEFAULT, value_parser = parse_ttl)]
        expires_in: Duration,
    },
    /// Add to an account's balance, or take from it with a negative amount
    Credit {
        /// Its id or email address
        account: String,
        #[arg(allow_negative_numbers = true)]
        usd: String,
        /// Shown in its transactions
        #[arg(long, default_value = "Adjustment")]
        note: String,
    },
}

fn parse_ttl(text: &str) -> Result<Duration, &'static str> {
    let ttl = humantime::parse_duration(&text.trim().to_ascii_lowercase()).ok();
    ttl.filter(|ttl| !ttl.is_zero() && *ttl <= TOKEN_TTL_MAX)
        .ok_or("expected a time such as \"12h\" or \"30d\", of at most ten years")
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let answer: Value = args.daemon.ask("/account", &args.action).await?;
    if args.json {
        println!("{answer}");
        return Ok(());
    }
    if !matches!(args.action, Action::Token { .. }) {
        let columns = ["id", "email", "plan", "status", "balance_usd", "credits_used"];
        let cell = |value: &Value| match value {
            Value::String(text) => text.clone(),
            Value::Null => String::new(),
            other => other.to_string(),
        };
        let accounts = answer.as_array().map_or(std::slice::from_ref(&answer), Vec::as_slice);
        let rows: Vec<_> = accounts.iter().map(|account| columns.map(|name| cell(&account[name]))).collect();
        print_table(["ID", "EMAIL", "PLAN", "STATUS", "BALANCE USD", "CREDITS USED"], &rows)?;
    }
    match (&args.action, answer["token"].as_str()) {
        (Action::Create { .. }, Some(token)) => println!("\nSession token:\n{token}"),
        (_, Some(token)) => println!("{token}"),
        (_, None) => {}
    }
    Ok(())
}
