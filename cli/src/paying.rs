//! What every command that pays a gateway shares: its flags, its receipts and its exit codes.

use std::io::{self, Write as _};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::anyhow;
use tollmesh_payments::client::{BalanceKey, Charge, Client, Error, Scheme, Usd, Wallet, gateway_url};
use url::Url;

use crate::wallet::{ChainArgs, KeyArgs};

pub const EXIT_CODES: &str = "Exit codes:
  0  success
  1  a key or a file cannot be used
  2  the command line is wrong
  3  the price is above --max-price or --budget, and was not paid
  4  the wallet cannot pay, or its payment was refused
  5  a payment was sent, and no whole answer came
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
    /// The most to pay in all, from the balance and the wallet together
    #[arg(long, value_name = "USD")]
    pub budget: Option<Usd>,
    #[command(flatten)]
    wallet: WalletArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Paying")]
pub struct WalletArgs {
    /// The gateway's base URL. Without a scheme it is https, unless it is on loopback
    #[arg(long, env = "TOLLMESH_GATEWAY", default_value = "http://127.0.0.1:8402", value_name = "URL")]
    #[arg(value_parser = gateway)]
    pub gateway: Url,
    /// The most to pay for one request, in dollars
    #[arg(long, env = "TOLLMESH_MAX_PRICE", default_value = "0.10", value_name = "USD")]
    pub max_price: Usd,
    /// A prepaid balance, which pays before the wallet does; best given in the environment
    #[arg(long, env = "TOLLMESH_BALANCE_KEY", hide_env_values = true, value_name = "KEY")]
    balance_key: Option<String>,
    /// How long to keep sending one payment again while its outcome is unknown
    #[arg(long, default_value_t = 600, value_name = "SECONDS")]
    patience: u32,
    /// How to pay on EVM, where the gateway offers it
    #[arg(long, env = "TOLLMESH_SCHEME", value_enum, ignore_case = true, default_value_t = SchemeName::Exact)]
    scheme: SchemeName,
    /// The dollars to put into a channel, or into the proxy's balance, whenever it runs out
    #[arg(long, env = "TOLLMESH_DEPOSIT", default_value = "1", value_name = "USD")]
    deposit: Usd,
    #[command(flatten)]
    pub key: KeyArgs,
    #[command(flatten)]
    chain: ChainArgs,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum SchemeName {
    /// One transfer for each request
    Exact,
    /// On a metered route, only what the request used
    Upto,
    /// A deposit in escrow, and then a signature for each request
    #[value(alias = "batch-settlement")]
    Channel,
}

impl WalletArgs {
    /// Parsed here, since clap would repeat a mistyped key in its error.
    pub fn balance_key(&self) -> anyhow::Result<Option<BalanceKey>> {
        let key = self.balance_key.as_deref().filter(|key| !key.is_empty()).map(str::parse);
        key.transpose().map_err(|why| anyhow!("--balance-key is wrong: {why}"))
    }

    /// With no wallet it makes a throwaway one: a sandbox gives any key play money, and a stored reply is free.
    pub fn client(&self, wallet: Option<Wallet>, balance_key: Option<BalanceKey>) -> Client {
        let timeout = Duration::from_secs(self.patience.into());
        let scheme = match self.scheme {
            SchemeName::Exact => Scheme::Exact,
            SchemeName::Upto => Scheme::Upto,
            SchemeName::Channel => Scheme::Channel { deposit: self.deposit },
        };
        let client = match wallet {
            Some(wallet) => self.chain.client(wallet),
            None => self.chain.client(Wallet::generate(self.key.family())).balance_only(),
        };
        let client = client.scheme(scheme).max_price(self.max_price).patience(timeout).on_notice(note);
        balance_key.into_iter().fold(client, |client, key| client.balance_key(&self.gateway, key))
    }
}

fn gateway(text: &str) -> Result<Url, &'static str> {
    gateway_url(text).ok_or("expected an http or https URL")
}

/// As in curl, an upstream's URL with no scheme is http.
pub fn with_scheme(url: &str) -> String {
    let url = url.trim();
    let has_scheme = url.split_once("://").is_some_and(|(scheme, _)| !scheme.contains(['/', '?', '#']));
    if has_scheme { url.to_owned() } else { format!("http://{url}") }
}

pub struct Payer {
    pub client: Client,
    pub gateway: Url,
    pub balance_key: Option<BalanceKey>,
    /// `None` if the wallet is a throwaway one.
    pub address: Option<String>,
}

impl PayArgs {
    pub fn deposit(&self) -> Usd {
        self.wallet.deposit
    }

    pub fn payer(&self) -> anyhow::Result<Payer> {
        let balance_key = self.wallet.balance_key()?;
        let (args, wallet) = (&self.wallet, self.wallet.key.load()?);
        let address = wallet.as_ref().map(|wallet| wallet.address().to_owned());
        let mut client = args.client(wallet, balance_key.clone());
        if let Some(budget) = self.budget {
            client = client.budget(budget);
        }
        Ok(Payer { client, gateway: self.wallet.gateway.clone(), balance_key, address })
    }
}

impl Payer {
    pub fn require_balance_key(&self) -> anyhow::Result<&BalanceKey> {
        let missing = || anyhow!("there is no balance key; set TOLLMESH_BALANCE_KEY, or give --balance-key");
        self.balance_key.as_ref().ok_or_else(missing)
    }

    /// Explains an error of a call to the gateway on standard error.
    pub fn report(&self, error: &Error) -> Exit {
        let exit = self.report_sellers(error);
        if matches!(exit, Exit::Unreachable) {
            note(&format!("The gateway is {}; see --gateway.", self.gateway.origin().ascii_serialization()));
        }
        exit
    }

    /// The same for any seller.
    pub fn report_sellers(&self, error: &Error) -> Exit {
        note(&format!("error: {error}"));
        let exit = match error {
            Error::TooExpensive { .. } | Error::OverBudget { .. } => Exit::Limit,
            Error::CannotPay(_) | Error::Refused(_) => Exit::Unpaid,
            Error::Unresolved(_) => Exit::Unresolved,
            Error::Unreachable(_) => Exit::Unreachable,
            _ => return Exit::Gateway,
        };
        note(&error.charge().to_string());
        if matches!(exit, Exit::Unpaid) && self.address.is_none() && self.balance_key.is_none() {
            note("There is no key to pay with; `tollmesh wallet new` makes one.");
        }
        exit
    }

    /// Says on standard error what a call that was answered cost.
    pub fn show_cost(&self, cost: Charge) {
        note(&format!("{}{cost}", if cost == Charge::NotPaid { "free: " } else { "" }));
    }
}

/// A line on standard error. A gateway's words in it cannot steer the terminal.
pub fn note(line: &str) {
    let _ = writeln!(io::stderr(), "{}", line.replace(char::is_control, " "));
}
