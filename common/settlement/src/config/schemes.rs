//! Checks the keys that say which schemes a network takes, and on what terms.

use std::time::Duration;

use tollmesh_core::money::{Amount, Usd};
use tollmesh_payments::evm::channel::WITHDRAW_DELAYS;
use tollmesh_payments::network::Network;

use super::file::{NetworkConfig, SCHEMES};

#[derive(Clone, Copy)]
pub(crate) struct SchemesPlan {
    pub has_exact: bool,
    pub has_upto: bool,
    pub has_channels: bool,
    pub minimum_deposit: Amount,
    pub withdraw_delay: Duration,
    pub upto_exposure: Amount,
}

impl NetworkConfig {
    /// The error is a key, and what is wrong with it.
    pub(super) fn schemes(
        &self,
        network: &Network,
        has_chain: bool,
    ) -> Result<SchemesPlan, (&'static str, String)> {
        let names: Vec<String> = match &self.schemes {
            Some(names) => names.iter().map(|name| name.trim().to_ascii_lowercase()).collect(),
            None => vec![SCHEMES[0].to_owned()],
        };
        let expected = format!("expected one or more of {SCHEMES:?}");
        match names.iter().find(|name| !SCHEMES.contains(&name.as_str())) {
            Some(name) => return Err(("schemes", format!("has {name:?}; {expected}"))),
            None if names.is_empty() => return Err(("schemes", format!("is empty; {expected}"))),
            None => {}
        }
        let [has_exact, has_upto, has_channels] =
            SCHEMES.map(|scheme| names.iter().any(|name| name == scheme));
        if (has_upto || has_channels) && !has_chain {
            let why = "upto and batch-settlement need to read the chain, even through a facilitator";
            return Err(("rpc_url", format!("is missing; {why}")));
        }
        let withdraw_delay = self.withdraw_delay.unwrap_or(Duration::from_secs(86_400));
        if !WITHDRAW_DELAYS.contains(&withdraw_delay) {
            return Err(("withdraw_delay", "is out of range; expected 15 minutes to 30 days".into()));
        }
        let amount = |key, usd: Option<Usd>| {
            let amount =
                network.rate.amount(usd.unwrap_or(Usd::dollars(1))).filter(|amount| *amount != Amount::ZERO);
            amount.ok_or((key, "is 0; expected more than 0".to_owned()))
        };
        Ok(SchemesPlan {
            has_exact,
            has_upto,
            has_channels,
            minimum_deposit: amount("minimum_deposit", self.minimum_deposit)?,
            withdraw_delay,
            upto_exposure: amount("upto_exposure", self.upto_exposure)?,
        })
    }
}
