//! What every command that pays a gateway shares: its flags, its receipts and its exit codes.

use std::io::{self, Write as _};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::anyhow;
use tollmesh_payments::client::{BalanceKey, Client, Error, Receipt, Usd, Wallet};
use url::Url;

use crate::wallet::{ChainArgs, KeyArgs};

pub const EXIT_CODES: &str = "Exit codes:
  0  success
  1  a key or a file cannot be used
  2  the command line is wrong
  3  the price is above --max-price or --budget, and was not paid
  4  the wallet cannot pay, or its payment was refused
  5  a payment was sent, and its outcome is unknown
  6  the gateway answered with an error
  7  the gateway cannot be reached";

#[derive(Clone, Copy)]
pub enum Exit {
    Limit = 3,
    Unpaid = 4,
    Unresolved = 5,
    Gateway = 6,
    Unreachable = 7,
    UsedUp = 8,
    /// As in `curl --fail`.
    Status = 22,
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(exit as u8)
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Paying")]
pub struct PayArgs {
    /// The most that the wallet pays in all
    #[arg(long, value_name = "USD")]
    budget: Option<Usd>,
    /// A prepaid balance, which pays before the wallet does; best given in the environment
    #[arg(long, env = "TOLLMESH_BALANCE_KEY", hide_env_values = true, value_name = "KEY")]
    balance_key: Option<String>,
    #[command(flatten)]
    wallet: WalletArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Paying")]
pub struct WalletArgs {
    /// The gateway's base URL
    #[arg(long, env = "TOLLMESH_GATEWAY", default_value = "http://127.0.0.1:8402", value_name = "URL")]
    #[arg(value_parser = gateway)]
    pub gateway: Url,
    /// The most that the wallet pays at once, in dollars
    #[arg(long, env = "TOLLMESH_MAX_PRICE", default_value = "0.10", value_name = "USD")]
    pub max_price: Usd,
    /// How long to keep sending one payment again while its outcome is unknown
    #[arg(long, default_value_t = 600, value_name = "SECONDS")]
    patience: u32,
    #[command(flatten)]
    pub key: KeyArgs,
    #[command(flatten)]
    chain: ChainArgs,
}

impl WalletArgs {
    pub fn client(&self, wallet: Wallet) -> Client {
        self.chain
            .client(wallet)
            .max_price(self.max_price)
            .patience(Duration::from_secs(self.patience.into()))
    }
}

fn gateway(text: &str) -> Result<Url, &'static str> {
    let url = with_scheme(text).parse::<Url>().ok();
    url.filter(|url| matches!(url.scheme(), "http" | "https")).ok_or("expected an http or https URL")
}

/// As in curl, a URL with no scheme is http.
pub fn with_scheme(url: &str) -> String {
    let url = url.trim();
    let has_scheme = url.split_once("://").is_some_and(|(scheme, _)| !scheme.contains(['/', '?', '#']));
    if has_scheme { url.to_owned() } else { format!("http://{url}") }
}

pub struct Payer {
    pub client: Client,
    pub gateway: Url,
    pub balance_key: Option<BalanceKey>,
    pub has_wallet: bool,
}

impl PayArgs {
    pub fn payer(self) -> anyhow::Result<Payer> {
        // Parsed here, since clap would repeat a mistyped key in its error.
        let balance_key = self.balance_key.filter(|key| !key.is_empty()).map(|key| key.parse::<BalanceKey>());
        let balance_key = balance_key.transpose().map_err(|why| anyhow!("--balance-key is wrong: {why}"))?;
        let (args, wallet) = (&self.wallet, self.wallet.key.load()?);
        let has_wallet = wallet.is_some();
        // A sandbox gives any key play money, and a stored reply is free.
        let mut client = args.client(wallet.unwrap_or_else(|| Wallet::generate(args.key.family())));
        if let Some(budget) = self.budget {
            client = client.budget(budget);
        }
        if let Some(key) = &balance_key {
            client = client.balance_key(&args.gateway, key.clone());
        }
        Ok(Payer { client, gateway: self.wallet.gateway, balance_key, has_wallet })
    }
}

impl Payer {
    /// Explains an error on standard error.
    pub fn report(&self, error: &Error) -> Exit {
        note(&format!("error: {error}"));
        let exit = match error {
            Error::TooExpensive { .. } | Error::OverBudget { .. } => Exit::Limit,
            Error::CannotPay(_) | Error::Refused(_) => Exit::Unpaid,
            Error::Unresolved(_) => Exit::Unresolved,
            Error::Unreachable(_) => Exit::Unreachable,
            _ => Exit::Gateway,
        };
        match exit {
            Exit::Unpaid if !self.has_wallet => {
                note("There is no key to pay with; `tollmesh wallet new` makes one.")
            }
            Exit::Unreachable => {
                note(&format!(
                    "The gateway is {}; see --gateway.",
                    self.gateway.origin().ascii_serialization()
                ));
            }
            _ => {}
        }
        exit
    }

    /// Says on standard error what a successful call cost.
    pub fn show_receipt(&self, receipt: Option<&Receipt>) {
        note(&match receipt {
            Some(Receipt { usd, network, payer, transaction: Some(transaction), .. }) => {
                format!("paid ${usd} on {network} from {payer}: transaction {transaction}")
            }
            Some(Receipt { usd, network, payer, .. }) => {
                format!("paid ${usd} on {network} from the credit of {payer}")
            }
            None if self.balance_key.is_some() => {
                "the wallet paid nothing: free, or from the balance".to_owned()
            }
            None => "free: nothing was paid".to_owned(),
        });
    }
}

/// A line on standard error. A gateway's words in it cannot steer the terminal.
pub fn note(line: &str) {
    let _ = writeln!(io::stderr(), "{}", line.replace(char::is_control, " "));
}
