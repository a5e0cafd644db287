//! The wallet and the balance behind the tools, and their budget.

use std::path::PathBuf;
use std::sync::OnceLock;

use serde_json::json;
use tollmesh_core::digest::Hasher;
use tollmesh_gateway::respond::dollars;
use tollmesh_payments::client::{BalanceKey, Charge, Client, Error, Reply, Request, SpendingFile, Usd};
use url::Url;

use super::Outcome;
use crate::paying::WalletArgs;
use crate::wallet::config_folder;

pub struct Spending {
    args: WalletArgs,
    balance_key: Option<BalanceKey>,
    budget: Usd,
    spending_file: Option<PathBuf>,
    opened: OnceLock<OpenWallet>,
}

struct OpenWallet {
    client: Client,
    /// `None` if there is only a balance.
    address: Option<String>,
    spending: SpendingFile,
}

impl Spending {
    pub fn new(args: WalletArgs, budget: Usd, spending_file: Option<PathBuf>) -> anyhow::Result<Self> {
        Ok(Self { balance_key: args.balance_key()?, args, budget, spending_file, opened: OnceLock::new() })
    }

    pub fn gateway(&self) -> &Url {
        &self.args.gateway
    }

    /// Looks for the key until there is one, so that making it needs no restart.
    fn open(&self) -> Result<&OpenWallet, String> {
        if let Some(opened) = self.opened.get() {
            return Ok(opened);
        }
        let key = &self.args.key;
        let (wallet, address, name) = match (key.is_missing(), &self.balance_key) {
            (false, _) => {
                let wallet =
                    key.require().map_err(|error| format!("The wallet cannot be used: {error:#}"))?;
                let address = wallet.address().to_owned();
                (Some(wallet), Some(address.clone()), address)
            }
            (true, Some(balance_key)) => {
                let digest = Hasher::new("spending file").part(balance_key.to_string()).finish();
                (None, None, format!("balance-{digest}"))
            }
            (true, None) => {
                return Err(format!(
                    "There is no wallet, and nothing was paid. Ask the user to run `{}`, and to fund the address that it \
                     prints; under `tollmesh dev` it needs no funds. Then call again.",
                    key.command_to_make()
                ));
            }
        };
        let usual = || Some(config_folder()?.join(format!("spending/{name}.json")));
        let path = self.spending_file.clone().or_else(usual);
        let spending =
            SpendingFile::new(path.ok_or("There is no home directory; the user must give --spending-file.")?);
        let client = self
            .args
            .client(wallet, self.balance_key.clone())
            .budget(self.budget)
            .spending_file(spending.clone());
        Ok(self.opened.get_or_init(|| OpenWallet { client, address, spending }))
    }

    fn spent_and_left(&self) -> Result<(Usd, Usd), String> {
        let spent = self.open()?.spending.total().map_err(|error| error.to_string())?;
        Ok((spent, self.budget.minus(spent).unwrap_or_default()))
    }

    pub async fn spending(&self) -> Outcome {
        let (spent, left) = self.spent_and_left()?;
        let mut report = json!({
            "address": self.open()?.address,
            "budget_usd": dollars(self.budget),
            "spent_usd": dollars(spent),
            "left_usd": dollars(left),
            "max_price_usd": dollars(self.args.max_price),
        });
        if let Some(key) = &self.balance_key {
            // For a key with a limit, the gateway gives no more than what is left of that.
            report["balance_usd"] =
                self.open()?.client.balance(self.gateway(), key).await.ok().map(dollars).into();
        }
        Ok(vec![report.to_string()])
    }

    /// A sentence on what a call cost.
    pub fn cost(&self, charge: &Charge) -> String {
        let paid = match charge {
            Charge::Wallet(receipt) => format!("Paid ${}", receipt.usd),
            Charge::Balance(usd) => format!("Paid ${usd} from the balance"),
            Charge::NoReceipt(usd) => {
                format!("A payment of ${usd} was sent, with no receipt, so it may have been taken")
            }
            Charge::NotPaid => "Nothing was paid".into(),
        };
        match self.spent_and_left() {
            Ok((_, left)) => format!("{paid}; ${left} of the budget is left."),
            Err(_) => format!("{paid}."),
        }
    }

    pub async fn send(&self, request: &Request) -> Result<Reply, String> {
        let opened = self.open()?;
        opened.client.send(request).await.map_err(|error| {
            let advice = match (&error, &opened.address) {
                (Error::OverBudget { .. }, _) => " Only the user can raise --budget, so do not try again.".into(),
                (Error::TooExpensive { .. }, _) => " Only the user can raise --max-price.".into(),
                (Error::Refused(_), _) if self.balance_key.is_some() => {
                    " Only the user can add money, or give a key with a higher limit.".into()
                }
                (Error::Refused(_), Some(address)) => format!(" The user may need to fund the wallet, {address}."),
                (Error::Unreachable(_), _) => format!(
                    " Ask the user whether {} is running; `tollmesh dev` starts a local one.",
                    self.gateway().origin().ascii_serialization()
                ),
                (Error::Unresolved(_), _) => {
                    " It may have taken effect, and a repeat may pay and take effect again. Ask the user first.".into()
                }
                _ => String::new(),
            };
            format!("Failed: {error}. {}{advice}", self.cost(&error.charge()))
        })
    }
}
