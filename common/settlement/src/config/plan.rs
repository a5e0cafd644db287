//! Checks the `[payments]` table and fills in its defaults.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::time::Duration;

use alloy::primitives::Address;
use http::{HeaderMap, HeaderName, HeaderValue};
use tollmesh_core::money::{Amount, Price, Rate, Usd};
use tollmesh_core::payment::{Asset, MoneyKind};
use tollmesh_payments::network::{Builtin, Family, Network, builtin, canonical_address, network_id};
use tollmesh_payments::{evm, icp};
use url::Url;

use super::file::{ConfigError, NetworkConfig, PaymentsConfig};
use super::placeholder::is_placeholder;
use super::schemes::SchemesPlan;
use crate::pricing::{Prices, Pricing};

const REQUEST_PRICE: Usd = Usd::micros(1000);
/// What Coinbase's facilitator charges for a settlement. On a live network, any facilitator is taken to.
const LIVE_FACILITATOR_FEE: Usd = Usd::micros(1000);
/// Two signatures, and the priority fee that x402's own client sets.
const SOLANA_FEE_LAMPORTS: u128 = 10_001;
/// Two Ethereum blocks. A slower settlement is answered 503, and goes on.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(25);
/// Keeps the challenge header small.
const TOKEN_NAME_BYTES_MAX: usize = 64;

pub(crate) struct Plan {
    pub kind: MoneyKind,
    pub settle_timeout: Duration,
    pub payees: Vec<String>,
    pub blocked_payers: BTreeSet<String>,
    pub rails: Vec<RailPlan>,
}

pub(crate) struct RailPlan {
    /// The name of its table.
    pub name: String,
    pub network: Network,
    pub pricing: Pricing,
    /// No other seller is paid at our address, so every transfer to it is ours.
    pub is_exclusive: bool,
    pub mode: Mode,
    pub chain: Option<ChainPlan>,
    pub schemes: SchemesPlan,
}

pub(crate) enum Mode {
    Sandbox,
    Facilitator(Box<FacilitatorPlan>),
    Chain,
}

#[derive(Clone, PartialEq)]
pub(crate) struct FacilitatorPlan {
    pub url: Url,
    pub headers: HeaderMap,
    pub key_file: Option<PathBuf>,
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

/// A table's name, for its errors.
struct Table(String);

impl Table {
    fn of(name: &str) -> Self {
        Self(format!("payments.{name}"))
    }

    fn error(&self, key: &str, message: impl Into<String>) -> ConfigError {
        ConfigError { table: self.0.clone(), key: Some(key.to_owned()), message: message.into() }
    }

    fn missing(&self, key: &str, expected: &str) -> ConfigError {
        self.error(key, format!("is missing; expected {expected}"))
    }

    fn address(&self, key: &str, family: Family, text: &str) -> Result<String, ConfigError> {
        let expected = family.address_form();
        // The text is not repeated, as it may be a private key that was pasted in the wrong place.
        let address = family.address(text).ok_or_else(|| self.error(key, format!("is not {expected}")))?;
        if family == Family::Evm && evm::fails_checksum(text) {
            return Err(
                self.error(key, format!("is {text:?}, which fails its EIP-55 checksum; is it mistyped?"))
            );
        }
        if ["0x0000000000000000000000000000000000000000", "2vxsx-fae", "aaaaa-aa"].contains(&&*address) {
            return Err(self.error(key, format!("is {address}, which belongs to nobody")));
        }
        Ok(address)
    }

    fn url(&self, key: &str, url: &Url) -> Result<Url, ConfigError> {
        match url.scheme() {
            "http" | "https" => Ok(url.clone()),
            other => Err(self.error(key, format!("has the scheme {other:?}; expected an http or https URL"))),
        }
    }

    fn facilitator(
        &self,
        url: Option<&Url>,
        headers: &BTreeMap<String, String>,
        key_file: Option<&PathBuf>,
    ) -> Result<Option<FacilitatorPlan>, ConfigError> {
        let Some(url) = url else {
            if headers.is_empty() && key_file.is_none() {
                return Ok(None);
            }
            return Err(self.missing("facilitator_url", "a URL in the same table as its credentials"));
        };
        let mut plan = FacilitatorPlan {
            url: self.url("facilitator_url", url)?,
            headers: HeaderMap::new(),
            key_file: key_file.cloned(),
        };
        for (name, value) in headers {
            let (Ok(name), Ok(mut value)) =
                (HeaderName::try_from(name.trim()), HeaderValue::try_from(value.trim()))
            else {
                return Err(
                    self.error("facilitator_headers", format!("has {name:?}, which is no valid header"))
                );
            };
            value.set_sensitive(true);
            plan.headers.insert(name, value);
        }
        Ok(Some(plan))
    }

    fn positive<T: Default + PartialEq>(&self, key: &str, value: T) -> Result<T, ConfigError> {
        if value == T::default() { Err(self.error(key, "is 0; expected more than 0")) } else { Ok(value) }
    }
}

impl PaymentsConfig {
    pub(crate) fn plan(&self) -> Result<Plan, ConfigError> {
        let top = Table("payments".to_owned());
        let price = top.positive("request_price", self.request_price.unwrap_or(REQUEST_PRICE))?;
        let facilitator = top.facilitator(
            self.facilitator_url.as_ref(),
            &self.facilitator_headers,
            self.facilitator_key_file.as_ref(),
        )?;
        let mut rails: Vec<RailPlan> = Vec::new();
        let mut first: Option<(&str, MoneyKind)> = None;
        for (name, config) in &self.networks {
            let table = Table::of(name);
            let family = config.known_family(&table, name)?;
            config.check_family_keys(&table, family)?;
            let network = config.network(&table, family)?;
            let mode = config.mode(&table, facilitator.as_ref())?;
            let kind = config.kind(&table, &mode)?;
            let (other, other_kind) = *first.get_or_insert((name, kind));
            if kind != other_kind {
                let key = if [kind, other_kind].contains(&MoneyKind::Sandbox) { "settle" } else { "network" };
                let message = format!("takes {kind} money, but payments.{other} takes {other_kind} money");
                return Err(table.error(key, format!("{message}; a store holds one kind")));
            }
            if kind == MoneyKind::Live && is_placeholder(family, &network.pay_to) {
                let message = format!(
                    "is {}, an example or burn address, so real money paid to it would be lost; expected \
                     your own wallet's address, which `tollmesh wallet new --chain {family}` makes",
                    network.pay_to
                );
                return Err(table.error("pay_to", message));
            }
            if let Some(other) = rails.iter().find(|other| other.network.id() == network.id()) {
                return Err(table.error(
                    "network",
                    format!("is also that of payments.{}; expected one table for each network", other.name),
                ));
            }
            let pricing = config.pricing(&table, self, price, &network, &mode)?;
            let (name, is_exclusive) = (name.clone(), config.exclusive_pay_to);
            let chain = config.chain(&table, &mode)?;
            let schemes = config.schemes(&network, matches!(mode, Mode::Sandbox) || chain.is_some());

            rails.push(RailPlan {
                name,
                chain,
                schemes: schemes.map_err(|(key, message)| table.error(key, message))?,
                network,
                pricing,
                is_exclusive,
                mode,
            });
        }
        // The sort is stable, so within a family they stay in the order of their names.
        rails.sort_by_key(|rail| Family::ALL.iter().position(|family| *family == rail.network.family));
        let blocked = self.blocked_payers.iter().map(|text| canonical_address(text));
        let blocked_payers = blocked
            .collect::<Option<_>>()
            .ok_or_else(|| top.error("blocked_payers", "has an entry that is no address"))?;
        let Some((_, kind)) = first else {
            let message =
                "names no network; add a table such as [payments.evm], [payments.solana] or [payments.icp]";
            return Err(ConfigError { table: top.0, key: None, message: message.to_owned() });
        };
        let payees = self.facilitate_for.iter().map(|text| payee(&top, text, &rails));
        let payees = payees.collect::<Result<_, _>>()?;
        Ok(Plan {
            kind,
            settle_timeout: self.settle_timeout.unwrap_or(SETTLE_TIMEOUT),
            payees,
            blocked_payers,
            rails,
        })
    }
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

fn payee(top: &Table, text: &str, rails: &[RailPlan]) -> Result<String, ConfigError> {
    const KEY: &str = "facilitate_for";
    let address = canonical_address(text).ok_or_else(|| top.error(KEY, "has an entry that is no address"))?;
    let settles = |rail: &&RailPlan| {
        !matches!(rail.mode, Mode::Facilitator(_)) && rail.network.family.address(&address).is_some()
    };
    let rail = rails.iter().find(settles).ok_or_else(|| {
        top.error(KEY, format!("has {address}, but no network of its family has settle = \"chain\""))
    })?;
    // Otherwise a payment meant for us could be settled past our journal, and buy nothing.
    if rail.network.pay_to == address {
        return Err(
            top.error(KEY, format!("has {address}, our own pay_to; expected other sellers' addresses"))
        );
    }
    top.address(KEY, rail.network.family, text)
}

impl NetworkConfig {
    fn network_id(&self) -> Option<&str> {
        self.network.as_deref().map(|text| network_id(text.trim()))
    }

    pub(super) fn family(&self) -> Option<Family> {
        Family::of_network(self.network_id()?)
    }

    fn known_family(&self, table: &Table, name: &str) -> Result<Family, ConfigError> {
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

    fn kind(&self, table: &Table, mode: &Mode) -> Result<MoneyKind, ConfigError> {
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

    fn check_family_keys(&self, table: &Table, family: Family) -> Result<(), ConfigError> {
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

    fn network(&self, table: &Table, family: Family) -> Result<Network, ConfigError> {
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

    fn pricing(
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

    fn mode(&self, table: &Table, shared: Option<&FacilitatorPlan>) -> Result<Mode, ConfigError> {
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

    fn chain(&self, table: &Table, mode: &Mode) -> Result<Option<ChainPlan>, ConfigError> {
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
