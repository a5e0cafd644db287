//! Config files for daemons under test.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

use crate::Facilitator;

/// The network that tests pay on: Base Sepolia's id, though no test reaches that chain.
pub const NETWORK: &str = "eip155:84532";
/// Who is paid.
pub const PAY_TO: &str = "0x1111111111111111111111111111111111111111";
/// The default price of a request, in USDC's smallest unit.
pub const PRICE: u64 = 1000;

/// A TOML file, as dotted keys. The default one is empty.
#[derive(Clone, Default)]
pub struct Config(BTreeMap<String, String>);

impl Config {
    /// Loopback upstreams and no rate limit, with no network yet.
    pub fn loopback() -> Self {
        Self::default().set("upstream.allow_loopback", true).set("limits.requests_per_second", 0)
    }

    /// [`Config::loopback`], paid on [`NETWORK`] in the sandbox.
    pub fn sandbox() -> Self {
        Self::loopback()
            .set("payments.evm.network", NETWORK)
            .set("payments.evm.pay_to", PAY_TO)
            .set("payments.evm.settle", "sandbox")
    }

    /// [`Config::loopback`], paid on [`NETWORK`] through `facilitator`.
    pub fn with_facilitator(facilitator: &Facilitator) -> Self {
        Self::sandbox()
            .set("payments.evm.settle", "facilitator")
            .set("payments.facilitator_url", facilitator.url())
    }

    /// For a coordinator: it takes joins without a payout key, and its nodes may read harmless requests.
    #[must_use]
    pub fn with_plain_nodes(self) -> Self {
        self.set("payouts.manual", true).set("nodes.default_trust", "any")
    }

    /// Sets a string, number, boolean or array of those, which JSON and TOML spell alike.
    #[must_use]
    pub fn set(mut self, key: &str, value: impl Serialize) -> Self {
        self.0.insert(key.to_owned(), serde_json::to_string(&value).expect("a plain value"));
        self
    }

    /// Sets a table, or an array of them.
    #[must_use]
    pub fn set_tables(mut self, key: &str, value: impl Serialize) -> Self {
        self.0.insert(key.to_owned(), toml::Value::try_from(value).expect("no null").to_string());
        self
    }

    /// The same keys, inside `table`.
    #[must_use]
    pub fn under(self, table: &str) -> Self {
        Self(self.0.into_iter().map(|(key, value)| (format!("{table}.{key}"), value)).collect())
    }

    #[must_use]
    pub fn unset(mut self, key: &str) -> Self {
        self.0.remove(key);
        self
    }
}

impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(key, value)| writeln!(f, "{key} = {value}"))
    }
}
