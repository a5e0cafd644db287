//! Checks one network's table, and fills in its defaults.

use std::path::PathBuf;
use std::time::Duration;

use alloy::primitives::Address;
use tollmesh_core::money::{Amount, Price, Rate, Usd};
use tollmesh_core::payment::{Asset, MoneyKind};
use tollmesh_payments::network::{Builtin, Family, Network, builtin, network_id};
use tollmesh_payments::{evm, icp};
use url::Url;

use super::file::{ConfigError, NetworkConfig, PaymentsConfig};
use super::table::{FacilitatorPlan, Table};
use crate::pricing::{Prices, Pricing};

/// What Coinbase's facilitator charges for a settlement. On a live network, any facilitator is taken to.
const LIVE_FACILITATOR_FEE: Usd = Usd::micros(1000);
/// Two signatures, and the priority fee that x402's own client sets.
const SOLANA_FEE_LAMPORTS: u128 = 10_001;
/// Keeps the challenge header small.
const TOKEN_NAME_BYTES_MAX: usize = 64;

pub(crate) enum Mode {
    Sandbox,
    Facilitator(Box<FacilitatorPlan>),
    Chain,
}

#[derive(Clone)]
pub(crate) struct ChainPlan {
    /// There is at least one.
    pub rpc_urls: Vec<Url>,
    /// Only where we settle by ourselves.
    pub key_file: Option<PathBuf>,
    pub payout_key_file: Option<PathBuf>,
    pub confirmations: u64,
    pub reprice_after: Duration,
    pub max_fee_wei: u128,
    pub max_gas: u64,
    pub wallet_factories: Vec<Address>,
    pub max_priority_fee_lamports: u64,
}

/// What the gas token of a live network is taken to be worth. These are set high, so that fees are overstated.
fn fee_token_usd(network: &str) -> Option<Usd> {
    Some(Usd::dollars(match network {
        "eip155:1" | "eip155:10" | "eip155:8453" | "eip155:42161" => 5000,
        "eip155:137" => 1,
        "eip155:43114" => 60,
        "solana:5eykt4UsFv8P8NJdTREpY1vzqKqZKvdp" => 300,
        _ => return None,
    }))
}

impl NetworkConfig {
    fn network_id(&self) -> Option<&str> {
        self.network.as_deref().map(|text| network_id(text.trim()))
    }

    pub(super) fn family(&self) -> Option<Family> {
        Family::of_network(self.network_id()?)
    }

    pub(super) fn known_family(&self, table: &Table, name: &str) -> Result<Family, ConfigError> {
        let example =
            format!("a network such as {:?}", name.parse().unwrap_or(Family::Evm).test_network().id);
        let id = self.network_id().ok_or_else(|| table.missing("network", &example))?;
        self.family().ok_or_else(|| table.error("network", format!("is {id:?}; expected {example}")))
    }

    fn builtin(&self) -> Option<&'static Builtin> {
        builtin(self.network_id()?)
    }

    fn settle(&self) -> Option<String> {
        self.settle.as_deref().map(|text| text.trim().to_ascii_lowercase())
    }

    /// A network that we do not know counts as live until its table says otherwise.
    pub(super) fn is_play_money(&self) -> bool {
        match self.builtin() {
            Some(known) => !known.live,
            None => self.test_network.unwrap_or_else(|| self.settle().as_deref() == Some("sandbox")),
        }
    }

    pub(super) fn kind(&self, table: &Table, mode: &Mode) -> Result<MoneyKind, ConfigError> {
        if self.test_network.is_some_and(|test| test != self.is_play_money()) {
            return Err(table.error("test_network", "contradicts the built-in network; leave it out"));
        }
        match (mode, self.is_play_money()) {
            (Mode::Sandbox, true) => Ok(MoneyKind::Sandbox),
            (Mode::Sandbox, false) => Err(table.error(
                "settle",
                "is \"sandbox\" on a live network, where callers would sign for real money; use a test network",
            )),
            (_, true) => Ok(MoneyKind::Test),
            (_, false) => Ok(MoneyKind::Live),
        }
    }

    pub(super) fn check_family_keys(&self, table: &Table, family: Family) -> Result<(), ConfigError> {
        let keys = [
            ("token_name", Family::Evm, self.token_name.is_some()),
            ("token_version", Family::Evm, self.token_version.is_some()),
            ("confirmations", Family::Evm, self.confirmations.is_some()),
            ("reprice_after", Family::Evm, self.reprice_after.is_some()),
            ("max_fee_gwei", Family::Evm, self.max_fee_gwei.is_some()),
            ("max_gas", Family::Evm, self.max_gas.is_some()),
            ("wallet_factories", Family::Evm, self.wallet_factories.is_some()),
            ("schemes", Family::Evm, self.schemes.is_some()),
            ("minimum_deposit", Family::Evm, self.minimum_deposit.is_some()),
            ("withdraw_delay", Family::Evm, self.withdraw_delay.is_some()),
            ("upto_exposure", Family::Evm, self.upto_exposure.is_some()),
            ("max_priority_fee_lamports", Family::Solana, self.max_priority_fee_lamports.is_some()),
        ];
        match keys.into_iter().find(|&(_, owner, set)| set && owner != family) {
            Some((key, owner, _)) => {
                Err(table.error(key, format!("belongs only in the table of a network of the {owner} family")))
            }
            None => Ok(()),
        }
    }

    pub(super) fn network(&self, table: &Table, family: Family) -> Result<Network, ConfigError> {
        let id = self.network_id().unwrap_or_default();
        let pay_to = self.pay_to.as_deref().ok_or_else(|| table.missing("pay_to", family.address_form()))?;
        let pay_to = table.address("pay_to", family, pay_to)?;
        let token = self.token(table, family, id)?;
        if pay_to == token {
            return Err(table.error("pay_to", "is the token's own address; expected your wallet's"));
        }

        let known = self.builtin().filter(|known| known.token == token);
        let decimals = (self.decimals.or(known.map(|known| known.decimals)))
            .ok_or_else(|| table.missing("decimals", "the token's decimal places, such as 6"))?;
        if let Some(known) = known.filter(|known| known.decimals != decimals) {
            return Err(
                table.error("decimals", format!("is {decimals}, but this token has {}", known.decimals))
            );
        }
        let pegged = known.is_some_and(|known| known.pegged).then_some(Usd::dollars(1));
        let worth = (self.usd_per_token.or(pegged))
            .ok_or_else(|| table.missing("usd_per_token", "what one token is worth, such as \"1\""))?;
        let rate = Rate::new(decimals, table.positive("usd_per_token", worth)?)
            .ok_or_else(|| table.error("decimals", format!("is {decimals}; expected at most 18")))?;
        let token_name = match self.token_name.as_deref().or(known.map(|known| known.token_name)) {
            None if family == Family::Evm => {
                return Err(table.missing("token_name", "the name in the token's EIP-712 domain"));
            }
            name => name.unwrap_or_default(),
        };
        let token_version = self.token_version.as_deref().unwrap_or("2");
        for (key, text) in [("token_name", token_name), ("token_version", token_version)] {
            if text.len() > TOKEN_NAME_BYTES_MAX {
                return Err(table.error(key, format!("is longer than {TOKEN_NAME_BYTES_MAX} bytes")));
            }
        }

        Ok(Network {
            family,
            name: self.name.as_deref().or(self.builtin().map(|known| known.name)).unwrap_or(id).to_owned(),
            asset: Asset { network: id.to_owned(), token },
            decimals,
            token_name: token_name.to_owned(),
            token_version: token_version.to_owned(),
            rate,
            pay_to,
        })
    }

    pub(super) fn pricing(
        &self,
        table: &Table,
        top: &PaymentsConfig,
        price: Usd,
        network: &Network,
        mode: &Mode,
    ) -> Result<Pricing, ConfigError> {
        let is_live = !self.is_play_money();
        let pays_fees =
            matches!(mode, Mode::Chain) || (self.payout_key_file.is_some() && !matches!(mode, Mode::Sandbox));
        let worth = match self.fee_token_usd.or(fee_token_usd(network.id()).filter(|_| is_live)) {
            // An ICP ledger takes its fee from the payer, in the token itself.
            _ if !pays_fees || network.family == Family::Icp => Usd::ZERO,
            Some(worth) if is_live => table.positive("fee_token_usd", worth)?,
            Some(worth) => worth,
            None if is_live => {
                return Err(table.missing(
                    "fee_token_usd",
                    "what one of the network's gas tokens is worth, such as \"5000\"",
                ));
            }
            None => Usd::ZERO,
        };
        let fee_token = Rate::new(if network.family == Family::Solana { 9 } else { 18 }, worth);
        let fixed_fee = match (mode, network.family) {
            (Mode::Facilitator(_), _) => self.facilitator_fee.or(top.facilitator_fee).unwrap_or(if is_live {
                LIVE_FACILITATOR_FEE
            } else {
                Usd::ZERO
            }),
            (Mode::Chain, Family::Solana) => {
                fee_token.and_then(|rate| rate.usd(Amount::new(SOLANA_FEE_LAMPORTS))).unwrap_or_default()
            }
            (Mode::Chain | Mode::Sandbox, _) => Usd::ZERO,
        };
        let request = table.positive("request_price", self.request_price.unwrap_or(price))?;
        let pricing = Pricing::new(
            network.rate,
            Prices { request, minimum: self.minimum_charge },
            fee_token,
            fixed_fee,
            top.node_percent,
        );
        if pricing.due(Price::Request).is_none() {
            return Err(table.error("request_price", "is more than this token can express"));
        }
        if pricing.would_lose_money() {
            let message = format!(
                "leaves less than the ${fixed_fee} that each settlement costs; raise it, or leave it out so that offers cover the fee"
            );
            return Err(table.error("minimum_charge", message));
        }
        Ok(pricing)
    }

    fn token(&self, table: &Table, family: Family, id: &str) -> Result<String, ConfigError> {
        let named = self.asset.as_deref().map(|text| table.address("asset", family, text)).transpose()?;
        if let Some(ledger) = icp::ledger_of(id).map(|ledger| ledger.to_text()) {
            return match named {
                Some(named) if named != ledger => {
                    Err(table
                        .error("asset", format!("is {named}, but the network names the ledger {ledger}")))
                }
                _ => Ok(ledger),
            };
        }
        named
            .or(self.builtin().map(|known| known.token.to_owned()))
            .ok_or_else(|| table.missing("asset", &format!("the token's address, as {id} is not built in")))
    }

    pub(super) fn mode(&self, table: &Table, shared: Option<&FacilitatorPlan>) -> Result<Mode, ConfigError> {
        const MODES: &str = "\"chain\", \"facilitator\" or \"sandbox\"";
        let own = table.facilitator(
            self.facilitator_url.as_ref(),
            &self.facilitator_headers,
            self.facilitator_key_file.as_ref(),
        )?;
        match (self.settle().as_deref(), own.or(shared.cloned())) {
            (Some("chain"), _) => Ok(Mode::Chain),
            (Some("sandbox"), _) => Ok(Mode::Sandbox),
            (Some("facilitator"), Some(plan)) => Ok(Mode::Facilitator(Box::new(plan))),
            (Some("facilitator"), None) => {
                Err(table.missing("facilitator_url", "the facilitator's base URL"))
            }
            (Some(other), _) => Err(table.error("settle", format!("is {other:?}; expected {MODES}"))),
            (None, Some(plan)) if self.key_file.is_none() => Ok(Mode::Facilitator(Box::new(plan))),
            (None, _) => Err(table.missing("settle", MODES)),
        }
    }

    pub(super) fn chain(&self, table: &Table, mode: &Mode) -> Result<Option<ChainPlan>, ConfigError> {
        let settles = matches!(mode, Mode::Chain);
        let rpc_urls = match (&self.rpc_url[..], mode) {
            (_, Mode::Sandbox) => return Ok(None),
            ([], _) if !settles && self.payout_key_file.is_none() => return Ok(None),
            ([], _) => return Err(table.missing("rpc_url", "the URL of a node of this chain")),
            ([_, _, ..], _) if self.family() == Some(Family::Icp) => {
                return Err(table.error(
                    "rpc_url",
                    "is a list; expected one URL, as ICP's boundary nodes fail over by themselves",
                ));
            }
            (urls, _) => urls.iter().map(|url| table.url("rpc_url", url)).collect::<Result<_, _>>()?,
        };
        if settles && self.key_file.is_none() {
            return Err(
                table.missing("key_file", "the key that submits payments; `tollmesh wallet new` makes one")
            );
        }
        let mut wallet_factories = Vec::new();
        for text in self.wallet_factories.iter().flatten() {
            wallet_factories.extend(evm::address(&table.address("wallet_factories", Family::Evm, text)?));
        }
        let max_fee_gwei = table.positive("max_fee_gwei", self.max_fee_gwei.unwrap_or(100))?;
        Ok(Some(ChainPlan {
            rpc_urls,
            key_file: self.key_file.clone().filter(|_| settles),
            payout_key_file: self.payout_key_file.clone(),
            confirmations: table.positive("confirmations", self.confirmations.unwrap_or(1))?.into(),
            reprice_after: self.reprice_after.unwrap_or(Duration::from_secs(15)),
            max_fee_wei: u128::from(max_fee_gwei) * 1_000_000_000,
            max_gas: table.positive("max_gas", self.max_gas.unwrap_or(500_000))?.into(),
            wallet_factories,
            max_priority_fee_lamports: self.max_priority_fee_lamports.unwrap_or(10_000).into(),
        }))
    }
}
