//! Prepaid balances: one payment buys a key, which then pays with no challenge and no settlement.

use std::fmt;
use std::str::FromStr;

use http::header::AUTHORIZATION;
use http::{HeaderValue, Method};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tollmesh_core::money::Usd;
use url::Url;

use super::{Client, Error, Receipt, Reply, Request};

/// Whoever holds one can spend its balance, so only `Display` shows it.
#[derive(Clone, PartialEq, Eq)]
pub struct BalanceKey(String);

impl BalanceKey {
    pub(super) fn header(&self) -> HeaderValue {
        let mut bearer =
            HeaderValue::try_from(format!("Bearer {}", self.0)).expect("checked when it was read");
        bearer.set_sensitive(true);
        bearer
    }
}

impl FromStr for BalanceKey {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim_start_matches('\u{feff}').trim();
        let is_secret =
            |rest: &str| !rest.is_empty() && rest.bytes().all(|byte| byte.is_ascii_alphanumeric());
        match text.strip_prefix("tm_").is_some_and(is_secret) {
            true => Ok(Self(text.to_owned())),
            false => Err("a balance key is tm_ and then letters and digits"),
        }
    }
}

impl fmt::Display for BalanceKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl fmt::Debug for BalanceKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BalanceKey").finish_non_exhaustive()
    }
}

pub(super) fn answer<T: DeserializeOwned>(reply: &Reply) -> Result<T, Error> {
    let body = serde_json::from_slice(&reply.body).ok().filter(|_| reply.status.is_success());
    body.ok_or_else(|| Error::Gateway {
        status: reply.status,
        message: reply
            .error_field("error")
            .unwrap_or_else(|| "that is not a Tollmesh gateway's answer".to_owned()),
    })
}

impl Client {
    /// Pays from the wallet. Naming the amount lifts `max_price` up to it; the budget still holds.
    pub async fn buy_balance(&self, gateway: &Url, usd: Usd) -> Result<(BalanceKey, Option<Receipt>), Error> {
        #[derive(Deserialize)]
        struct Bought {
            key: String,
        }
        let request = Request::to_gateway(Method::POST, gateway, &format!("/balance?usd={usd}"));
        let reply = self.purchase(&request, None, self.max_price.max(usd)).await?;
        let key = answer::<Bought>(&reply)?.key.parse();
        let key =
            key.map_err(|why: &str| Error::Gateway { status: reply.status, message: why.to_owned() })?;
        Ok((key, reply.receipt))
    }

    /// What is left behind a key.
    pub async fn balance(&self, gateway: &Url, key: &BalanceKey) -> Result<Usd, Error> {
        #[derive(Deserialize)]
        struct Left {
            balance_usd: Usd,
        }
        Ok(answer::<Left>(&self.ask_about(Method::GET, gateway, key).await?)?.balance_usd)
    }

    /// Ends a key. Returns what was left, which is now its buyer's credit at that gateway.
    pub async fn close_balance(&self, gateway: &Url, key: &BalanceKey) -> Result<Usd, Error> {
        #[derive(Deserialize)]
        struct Closed {
            credited_usd: Usd,
        }
        Ok(answer::<Closed>(&self.ask_about(Method::DELETE, gateway, key).await?)?.credited_usd)
    }

    async fn ask_about(&self, method: Method, gateway: &Url, key: &BalanceKey) -> Result<Reply, Error> {
        self.ask(&Request::to_gateway(method, gateway, "/balance"), Some(&(AUTHORIZATION, key.header())))
            .await
    }
}
