//! The client, and the steps of a purchase: ask, choose an offer, sign once, and repeat until there is an answer.

use std::collections::HashMap;
use std::time::Duration;

use http::header::{AUTHORIZATION, RETRY_AFTER};
use http::{HeaderName, HeaderValue, StatusCode};
use parking_lot::Mutex;
use reqwest::Response;
use tokio::time::{Instant, sleep};
use tollmesh_core::money::Usd;
use tollmesh_program::http_client;
use url::{Origin, Url};

use super::balance_key::BalanceKey;
use super::budget::{Budget, Reservation};
use super::error::{Error, REPLY_BYTES_MAX};
use super::offer::{self, Quote};
use super::payer::Payer;
use super::request::{Reply, Request};
use super::scheme::Scheme;
use super::spending::SpendingFile;
use super::token::Token;
use crate::wallet::Wallet;

/// Longer than a gateway takes to verify, settle and wait for an upstream.
pub(super) const READ_TIMEOUT: Duration = Duration::from_secs(120);
/// The most that a call may take from a balance.
const MAX_USD: HeaderName = HeaderName::from_static("x-tollmesh-max-usd");
/// What a call took from a balance.
const COST_USD: HeaderName = HeaderName::from_static("x-tollmesh-cost-usd");
const PAUSE_MIN: Duration = Duration::from_millis(100);
const PAUSE_MAX: Duration = Duration::from_secs(10);

/// A header that can move money: a payment, or a balance's key.
pub(super) type Credential = (HeaderName, HeaderValue);

/// Share one between tasks, by reference or in an `Arc`, and they share its budget.
pub struct Client {
    pub(super) payer: Payer,
    pub(super) max_price: Usd,
    pub(super) budget: Budget,
    pub(super) patience: Duration,
    /// By their ids.
    #[cfg(feature = "evm")]
    pub(super) channels: Mutex<HashMap<[u8; 32], std::sync::Arc<super::channel::Channel>>>,
    balance: Option<(Origin, BalanceKey)>,
    /// By whether the URL is loopback, and whether it is plain HTTP.
    pools: Mutex<HashMap<(bool, bool), reqwest::Client>>,
    /// The last ICP nonce. Held for a whole ICP purchase, as each approval replaces the one before.
    icp_nonce: tokio::sync::Mutex<u64>,
}

impl Client {
    /// Pays at most $0.10 a request, with no limit on the total.
    pub fn new(wallet: Wallet) -> Self {
        Self {
            payer: Payer::new(wallet),
            max_price: Usd::micros(100_000),
            budget: Budget::default(),
            patience: Duration::from_secs(600),

            balance: None,
            pools: Mutex::default(),
            #[cfg(feature = "evm")]
            channels: Mutex::default(),
            icp_nonce: tokio::sync::Mutex::default(),
        }
    }

    #[must_use]
    pub fn max_price(self, max_price: Usd) -> Self {
        Self { max_price, ..self }
    }

    /// Limits the sum of all payments sent and of all debits from a balance. A payment that is refused
    /// or not needed still counts, because whoever holds a signed payment can settle it later.
    #[must_use]
    pub fn budget(mut self, budget: Usd) -> Self {
        self.budget.limit = Some(budget);
        self
    }

    /// Holds the budget against the total in this file, which each payment joins before it is signed.
    #[must_use]
    pub fn spending_file(mut self, file: SpendingFile) -> Self {
        self.budget.file = Some(file);
        self
    }

    /// How long to keep repeating a request whose outcome is unknown. The default, 10 minutes, is as
    /// long as a gateway keeps a payment's answer.
    #[must_use]
    pub fn patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// Pays only on this network, given as a CAIP-2 id or an x402 v1 name.
    #[must_use]
    pub fn network(mut self, network: &str) -> Self {
        self.payer.network = Some(crate::network::network_id(network.trim()).to_owned());
        self
    }

    /// Pays in this scheme where a seller offers it. On a channel, the budget counts what vouchers allow the seller to
    /// claim, and not the deposit, which stays the wallet's.
    #[must_use]
    pub fn scheme(mut self, scheme: Scheme) -> Self {
        self.payer.scheme = scheme;
        self
    }

    /// The node to ask in place of the network's public one. On EVM, only `upto` asks one.
    #[must_use]
    pub fn rpc_url(mut self, url: Url) -> Self {
        self.payer.rpc_url = Some(url);
        self
    }

    /// Also pays in this token. What an unknown token is worth is never taken from a seller.
    #[must_use]
    pub fn token(mut self, token: Token) -> Self {
        self.payer.tokens.insert(0, token);
        self
    }

    /// Pays this gateway, and no other, from a prepaid balance, and from the wallet when that is too
    /// low. `max_price` and `budget` limit the balance too.
    #[must_use]
    pub fn balance_key(self, gateway: &Url, key: BalanceKey) -> Self {
        Self { balance: Some((gateway.origin(), key)), ..self }
    }

    /// The sum of this client's payments and debits, including what calls under way have reserved.
    pub fn spent(&self) -> Usd {
        self.budget.spent()
    }

    /// Sends the request, and pays if it is challenged. Any final answer but a 402 is `Ok`.
    ///
    /// A write with no idempotency key gets a random one. The request keeps that key until it has had a
    /// final answer, so sending it again after an error is a retry, and after an answer a new write.
    pub async fn send(&self, request: &Request) -> Result<Reply, Error> {
        let balance = self.balance.as_ref().filter(|(origin, _)| *origin == request.url.origin());
        let bearer = balance.map(|(_, key)| (AUTHORIZATION, key.header()));
        let keyed = request.with_write_key();
        let reply = self.purchase(keyed.as_ref().unwrap_or(request), bearer.as_ref(), self.max_price).await?;
        if !reply.asks_to_repeat() {
            request.write_key.retire();
        }
        Ok(reply)
    }

    pub(super) async fn purchase(
        &self,
        request: &Request,
        bearer: Option<&Credential>,
        max_price: Usd,
    ) -> Result<Reply, Error> {
        // A key that the caller put in a header is held to the same limits as the client's own.
        let callers = request.balance_credential();
        let bearer = bearer.or(callers.as_ref());
        let challenge = self.ask_unpaid(request, bearer, max_price).await?;
        if challenge.status != StatusCode::PAYMENT_REQUIRED {
            return Ok(challenge);
        }
        let quote = match Quote::choose(&challenge, &self.payer) {
            Ok(quote) => quote,
            Err(error) => {
                // The balance may have been stopped by a limit, and then the wallet's trouble is not the cause.
                if let Some(price) = bearer.and_then(|_| offer::lowest_price(&challenge, &self.payer.tokens))
                {
                    drop(self.reserve(price, max_price).await?);
                }
                return Err(error);
            }
        };
        #[cfg(feature = "evm")]
        if let Scheme::Channel { deposit } = quote.scheme {
            if quote.price > max_price {
                return Err(Error::TooExpensive { price: quote.price, max_price });
            }
            return Box::pin(self.pay_by_voucher(request, &quote, deposit)).await;
        }
        let reservation = self.reserve(quote.price, max_price).await?;
        let mut icp_nonce = match quote.token.network.starts_with("icp:") {
            true => Some(self.icp_nonce.lock().await),
            false => None,
        };
        let payment = self
            .payer
            .payment(&quote, icp_nonce.as_deref_mut())
            .await
            .map_err(|why| Error::CannotPay(why.0))?;
        reservation.charge(quote.price);

        let mut reply = self.ask_paid(request, &payment).await?;
        if reply.status == StatusCode::PAYMENT_REQUIRED {
            return Err(Error::Refused(offer::refusal(&reply)));
        }
        reply.receipt = quote.receipt(&reply, self.payer.wallet.address());
        reply.payment_sent = Some(quote.price);
        Ok(reply)
    }

    async fn reserve(&self, price: Usd, max_price: Usd) -> Result<Reservation<'_>, Error> {
        if price > max_price {
            return Err(Error::TooExpensive { price, max_price });
        }
        self.budget.reserve(price).await
    }

    /// Waits out another caller's pending payment for the same request, since its reply will be free.
    /// Nothing else is repeated: no payment ties a second call to the first, so a balance could pay twice.
    async fn ask_unpaid(
        &self,
        request: &Request,
        bearer: Option<&Credential>,
        max_price: Usd,
    ) -> Result<Reply, Error> {
        let mut backoff = Backoff::within(self.patience);
        loop {
            let reply = match bearer {
                Some(bearer) => self.ask_with_balance(request, bearer, max_price).await?,
                None => self.ask(request, None).await?,
            };
            let is_pending = reply.error_field("code").as_deref() == Some("settlement_pending");
            if !is_pending || !backoff.wait(Some(&reply)).await {
                return Ok(reply);
            }
        }
    }

    async fn ask_paid(&self, request: &Request, payment: &Credential) -> Result<Reply, Error> {
        let mut backoff = Backoff::within(self.patience);
        loop {
            let (reason, reply) = match self.ask(request, Some(payment)).await {
                Ok(reply) if reply.asks_to_repeat() => {
                    (reply.error_field("error").unwrap_or_else(|| reply.status.to_string()), Some(reply))
                }
                Err(Error::Unreachable(reason) | Error::Unresolved(reason)) => (reason, None),
                answer => return answer,
            };
            if !backoff.wait(reply.as_ref()).await {
                return Err(Error::Unresolved(reason));
            }
        }
    }

    /// A balance pays with no challenge, so the price is not known in advance. We reserve the most that the
    /// call may take, tell the gateway that limit, and give back the rest once it has told us the cost.
    async fn ask_with_balance(
        &self,
        request: &Request,
        bearer: &Credential,
        max_price: Usd,
    ) -> Result<Reply, Error> {
        let callers_limit = request.headers.get(MAX_USD).map(|value| {
            dollars(value).ok_or_else(|| Error::CannotPay(format!("{MAX_USD} is not an amount of dollars")))
        });
        let limit = callers_limit.transpose()?.map_or(max_price, |limit| limit.min(max_price));
        let mut reservation = self.budget.reserve_up_to(limit).await?;
        let limit = reservation.amount();
        let mut limited = request.clone();
        limited.headers.insert(MAX_USD, limit.to_string().try_into().expect("a number is a valid header"));

        reservation.assume_charged();
        let response = match self.start(&limited, Some(bearer)).await {
            Err(error @ Error::Unreachable(_)) => {
                reservation.charge(Usd::ZERO);
                return Err(error);
            }
            started => started?,
        };
        let took_nothing = response.status().is_client_error() || !request.can_be_charged();
        let cost = response.headers().get(COST_USD).and_then(dollars).or(took_nothing.then_some(Usd::ZERO));
        reservation.charge(cost.unwrap_or(limit));
        Ok(Reply { balance_cost: cost, ..read_reply(request, response, true).await? })
    }

    pub(super) async fn ask(
        &self,
        request: &Request,
        credential: Option<&Credential>,
    ) -> Result<Reply, Error> {
        read_reply(request, self.start(request, credential).await?, credential.is_some()).await
    }

    /// Sends the request, and returns when the head of its answer has arrived.
    pub(super) async fn start(
        &self,
        request: &Request,
        credential: Option<&Credential>,
    ) -> Result<Response, Error> {
        let failed = |error| transport_error(error, credential.is_some());
        let mut headers = request.headers.clone();
        headers.extend(credential.cloned());
        let http = self.pool(&request.url).map_err(failed)?;
        let call = http.request(request.method.clone(), request.url.clone()).headers(headers);
        call.body(request.body.clone()).send().await.map_err(failed)
    }

    fn pool(&self, url: &Url) -> reqwest::Result<reqwest::Client> {
        let kind = (http_client::is_loopback(url), url.scheme() == "http");
        if let Some(pool) = self.pools.lock().get(&kind) {
            return Ok(pool.clone());
        }
        let pool = http_client::client_for(url).read_timeout(READ_TIMEOUT).build()?;
        Ok(self.pools.lock().entry(kind).or_insert(pool).clone())
    }
}

fn dollars(value: &HeaderValue) -> Option<Usd> {
    value.to_str().ok()?.parse().ok()
}

fn transport_error(error: reqwest::Error, had_credential: bool) -> Error {
    match !had_credential || error.is_connect() || error.is_builder() {
        true => Error::Unreachable(http_client::cause(error)),
        false => Error::Unresolved(http_client::cause(error)),
    }
}

pub(super) async fn read_reply(
    request: &Request,
    mut response: Response,
    had_credential: bool,
) -> Result<Reply, Error> {
    let watcher = request.watcher.as_ref().filter(|_| response.status().is_success());
    let follow = |so_far: &[u8]| watcher.iter().for_each(|watcher| watcher.lock().follow(so_far));
    let body = http_client::watch_body(&mut response, REPLY_BYTES_MAX, follow).await;
    let body = body.map_err(|error| transport_error(error, had_credential))?.ok_or(Error::ReplyTooLarge)?;
    Ok(Reply::new(response.status(), std::mem::take(response.headers_mut()), body.into()))
}

pub(super) struct Backoff {
    started: Instant,
    patience: Duration,
    next: Duration,
}

impl Backoff {
    pub fn within(patience: Duration) -> Self {
        Self { started: Instant::now(), patience, next: PAUSE_MIN }
    }

    /// False once patience has run out.
    pub async fn wait(&mut self, reply: Option<&Reply>) -> bool {
        let asked =
            reply.and_then(|reply| reply.headers.get(RETRY_AFTER)?.to_str().ok()?.trim().parse().ok());
        let pause = asked.map_or(self.next, Duration::from_secs).clamp(PAUSE_MIN, PAUSE_MAX);
        self.next = (self.next * 2).min(PAUSE_MAX);
        let left = self.patience.saturating_sub(self.started.elapsed());
        sleep(pause.min(left)).await;
        !left.is_zero()
    }
}
