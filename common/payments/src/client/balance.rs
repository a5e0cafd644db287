//! Prepaid balances: one payment buys a key, which then pays with no challenge and no settlement.

use http::Method;
use http::header::AUTHORIZATION;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tollmesh_core::money::Usd;
use url::Url;

use super::balance_key::BalanceKey;
use super::error::Error;
use super::purchase::Client;
use super::request::{Receipt, Reply, Request};

#[derive(Deserialize)]
struct Left {
    balance_usd: Usd,
}

#[derive(Deserialize)]
pub(super) struct Closed {
    pub credited_usd: Usd,
}

#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
pub struct Statement {
    /// Each is a JSON object, whose fields are in `docs/ledger.md`.
    pub entries: Vec<serde_json::Value>,
    /// The `cursor` of the next page, if there is one.
    pub next: Option<String>,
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

    /// Adds to a balance, from the wallet that bought it. Returns what it holds now.
    /// Naming the amount lifts `max_price` up to it; the budget still holds.
    pub async fn top_up(
        &self,
        gateway: &Url,
        key: &BalanceKey,
        usd: Usd,
    ) -> Result<(Usd, Option<Receipt>), Error> {
        let mut request = Request::to_gateway(Method::POST, gateway, &format!("/balance/top-up?usd={usd}"));
        request.headers.insert("x-tollmesh-key", key.header());
        let reply = self.purchase(&request, None, self.max_price.max(usd)).await?;
        Ok((answer::<Left>(&reply)?.balance_usd, reply.receipt))
    }

    /// Turns the balances that this wallet bought and never used into its credit, and returns their sum.
    /// It signs a payment to prove the wallet, which the gateway does not settle.
    pub async fn recover_balances(&self, gateway: &Url) -> Result<Usd, Error> {
        let reply = self
            .purchase(&Request::to_gateway(Method::POST, gateway, "/balance/recover"), None, self.max_price)
            .await?;
        Ok(answer::<Closed>(&reply)?.credited_usd)
    }

    /// One page of a balance's entries, newest first. `query` may have `since`, `until`, `limit` and `cursor`.
    pub async fn statement(
        &self,
        gateway: &Url,
        key: &BalanceKey,
        query: &[(&str, &str)],
    ) -> Result<Statement, Error> {
        let route = url::form_urlencoded::Serializer::for_suffix(
            "/balance/entries?".to_owned(),
            "/balance/entries?".len(),
        )
        .extend_pairs(query)
        .finish();
        answer(
            &self
                .ask(&Request::to_gateway(Method::GET, gateway, &route), Some(&(AUTHORIZATION, key.header())))
                .await?,
        )
    }

    /// What is left behind a key.
    pub async fn balance(&self, gateway: &Url, key: &BalanceKey) -> Result<Usd, Error> {
        Ok(answer::<Left>(&self.ask_about(Method::GET, gateway, key).await?)?.balance_usd)
    }

    /// Ends a key. Returns what was left, which is now its buyer's credit at that gateway.
    pub async fn close_balance(&self, gateway: &Url, key: &BalanceKey) -> Result<Usd, Error> {
        Ok(answer::<Closed>(&self.ask_about(Method::DELETE, gateway, key).await?)?.credited_usd)
    }

    async fn ask_about(&self, method: Method, gateway: &Url, key: &BalanceKey) -> Result<Reply, Error> {
        self.ask(&Request::to_gateway(method, gateway, "/balance"), Some(&(AUTHORIZATION, key.header())))
            .await
    }
}
