//! The tokens that a client may pay in.

use std::str::FromStr;

use tollmesh_core::money::{Amount, Rate, Usd};

use crate::network::{BUILTIN, Family, network_id};
use crate::wire::Terms;

/// Above any limit, and low enough that sums of prices never overflow.
const PRICE_MAX: Usd = Usd::dollars(u32::MAX);

/// A token that a client may pay in, and what it is worth to the payer.
#[derive(Clone, Debug)]
pub struct Token {
    pub(super) family: Family,
    pub(super) network: String,
    pub(super) address: String,
    pub(super) decimals: u8,
    rate: Rate,
}

impl Token {
    /// `None` if the network or the address is malformed, or the token is worth nothing.
    pub fn new(network: &str, address: &str, decimals: u8, usd_per_token: Usd) -> Option<Self> {
        let network = network_id(network.trim());
        let family = Family::of_network(network)?;
        let rate = Rate::new(decimals, usd_per_token)?;
        Some(Self { family, network: network.to_owned(), address: family.address(address)?, decimals, rate })
    }

    pub(super) fn is_offered_in(&self, terms: &Terms<'_>) -> bool {
        let (network, asset) = (network_id(&terms.network), terms.asset.as_deref().unwrap_or_default());
        self.network == network && self.family.names_token(asset, &self.address, network)
    }

    pub(super) fn worth(&self, amount: Amount) -> Usd {
        self.rate.usd(amount).map_or(PRICE_MAX, |price| price.min(PRICE_MAX))
    }

    #[cfg(feature = "evm")]
    pub(super) fn amount(&self, usd: Usd) -> Option<Amount> {
        self.rate.amount(usd)
    }

    pub(super) fn built_in() -> Vec<Self> {
        let pegged = BUILTIN.iter().filter(|known| known.pegged);
        pegged.filter_map(|known| Self::new(known.id, known.token, known.decimals, Usd::dollars(1))).collect()
    }
}

/// `NETWORK,ADDRESS,DECIMALS,USD_PER_TOKEN`.
impl FromStr for Token {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let [network, address, decimals, usd] = text.split(',').collect::<Vec<_>>()[..] else {
                return None;
            };
            Self::new(network, address, decimals.trim().parse().ok()?, usd.parse().ok()?)
        };
        parse().ok_or("expected NETWORK,ADDRESS,DECIMALS,USD_PER_TOKEN")
    }
}
