//! Checks the `[payments]` table and fills in its defaults.

use std::collections::BTreeSet;
use std::time::Duration;

use tollmesh_core::money::Usd;
use tollmesh_core::payment::MoneyKind;
use tollmesh_payments::network::{Family, Network, canonical_address};

use super::file::{ConfigError, PaymentsConfig};
use super::network::{ChainPlan, Mode};
use super::placeholder::is_placeholder;
use super::schemes::SchemesPlan;
use super::table::Table;
use crate::pricing::Pricing;

const REQUEST_PRICE: Usd = Usd::micros(1000);
/// Two Ethereum blocks. A slower settlement is answered 503, and goes on.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(25);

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
