//! Keys that spend a balance only up to a limit, for a program or an agent that should not have all of it.

use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderValue, Method};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tollmesh_core::money::Usd;
use url::Url;

use super::balance::answer;
use super::balance_key::BalanceKey;
use super::error::Error;
use super::purchase::Client;
use super::request::Request;

/// How often a key's limit starts afresh, by the calendar in UTC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Period {
    Day,
    Month,
}

/// The terms of a key that is to be made.
#[derive(Clone, Debug)]
pub struct NewKey {
    name: String,
    limit: Usd,
    per: Option<Period>,
    routes: Option<Vec<String>>,
}

impl NewKey {
    /// A key that can spend `limit` in its whole life, on any route.
    pub fn new(name: impl Into<String>, limit: Usd) -> Self {
        Self { name: name.into(), limit, per: None, routes: None }
    }

    #[must_use]
    pub fn per(self, period: Period) -> Self {
        Self { per: Some(period), ..self }
    }

    /// Allows a route, such as `POST /proxy` or `/t/weather`. The key then pays for no others.
    #[must_use]
    pub fn route(mut self, route: impl Into<String>) -> Self {
        self.routes.get_or_insert_default().push(route.into());
        self
    }
}

/// A key with a limit, without its secret.
#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
pub struct KeySummary {
    pub id: u64,
    pub name: String,
    pub limit_usd: Usd,
    pub per: Option<Period>,
    /// `None` if it pays for any route.
    pub routes: Option<Vec<String>>,
    /// In the current period.
    pub spent_usd: Usd,
    pub left_usd: Usd,
    /// These two are in RFC 3339.
    pub resets_at: Option<String>,
    pub created_at: String,
}

/// In each of these, `owner` is the key that the balance was bought with.
impl Client {
    /// The gateway shows the new key only this once.
    pub async fn create_key(
        &self,
        gateway: &Url,
        owner: &BalanceKey,
        new: &NewKey,
    ) -> Result<(BalanceKey, KeySummary), Error> {
        #[derive(Deserialize)]
        struct Created {
            key: String,
        }
        let body = json!({"name": new.name, "limit_usd": new.limit.to_string(), "per": new.per, "routes": new.routes});
        let request = Request::to_gateway(Method::POST, gateway, "/balance/keys")
            .header(CONTENT_TYPE, HeaderValue::from_static("application/json"))
            .body(body.to_string());
        let reply = self.ask(&request, Some(&(AUTHORIZATION, owner.header()))).await?;
        let key = answer::<Created>(&reply)?.key.parse();
        let key =
            key.map_err(|why: &str| Error::Gateway { status: reply.status, message: why.to_owned() })?;
        Ok((key, answer(&reply)?))
    }

    /// The balance's keys with limits, oldest first.
    pub async fn keys(&self, gateway: &Url, owner: &BalanceKey) -> Result<Vec<KeySummary>, Error> {
        #[derive(Deserialize)]
        struct Listing {
            keys: Vec<KeySummary>,
        }
        let request = Request::to_gateway(Method::GET, gateway, "/balance/keys");
        Ok(self.ask_as::<Listing>(&request, owner).await?.keys)
    }

    /// Ends a key, and returns it as it was.
    pub async fn revoke_key(&self, gateway: &Url, owner: &BalanceKey, id: u64) -> Result<KeySummary, Error> {
        self.ask_as(&Request::to_gateway(Method::DELETE, gateway, &format!("/balance/keys/{id}")), owner)
            .await
    }

    async fn ask_as<T: DeserializeOwned>(&self, request: &Request, owner: &BalanceKey) -> Result<T, Error> {
        answer(&self.ask(request, Some(&(AUTHORIZATION, owner.header()))).await?)
    }
}
