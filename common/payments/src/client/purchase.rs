//! The client, and the steps of a purchase: ask, choose an offer, sign once, and repeat until there is an answer.

use std::collections::HashMap;
use std::time::Duration;

use http::header::RETRY_AFTER;
use http::{HeaderMap, HeaderName, HeaderValue};
use parking_lot::Mutex;
use reqwest::Response;
use tokio::time::{Instant, sleep};
use tollmesh_core::money::Usd;
use tollmesh_core::outbound::headers::MAX_USD;
use tollmesh_core::payment::RefusalKind;
use tollmesh_program::http_client;
use url::{Origin, Url};

use super::balance_key::BalanceKey;
use super::budget::{Budget, Reservation};
use super::charge::Charge;
use super::error::{Error, REPLY_BYTES_MAX};
use super::kept_balance::KeptBalance;
use super::offer::{self, Quote};
use super::payer::Payer;
use super::request::{Reply, Request};
use super::scheme::Scheme;
use super::sent_payment::SentPayment;
use super::spending::SpendingFile;
use super::tariff::Tariff;
use super::token::Token;
use super::watcher::ReadError;
use crate::wallet::Wallet;

/// Longer than a gateway takes to verify, settle and wait for an upstream.
pub(super) const READ_TIMEOUT: Duration = Duration::from_secs(120);
/// Longer than a target's default `timeout`.
const SLOW_READ_TIMEOUT: Duration = Duration::from_secs(660);
/// What a call took from a balance.
const COST_USD: HeaderName = HeaderName::from_static("x-tollmesh-cost-usd");
const PAUSE_MIN: Duration = Duration::from_millis(100);
const PAUSE_MAX: Duration = Duration::from_secs(10);

/// A header that can move money: a payment, or a balance's key.
pub(super) type Credential = (HeaderName, HeaderValue);

type Listener = Box<dyn Fn(&str) + Send + Sync>;

/// What sets one pool of connections apart from another.
#[derive(PartialEq, Eq, Hash)]
struct PoolKind {
    is_loopback: bool,
    is_plain: bool,
    may_be_slow: bool,
}

/// Share one between tasks, by reference or in an `Arc`, and they share its budget.
pub struct Client {
    pub(super) payer: Payer,
    pub(super) max_price: Usd,
    pub(super) budget: Budget,
    pub(super) patience: Duration,
    /// By their ids.
    #[cfg(feature = "evm")]
    pub(super) channels: Mutex<HashMap<[u8; 32], std::sync::Arc<super::channel::Channel>>>,
    /// The ids of the channels on which each seller has been paid.
    #[cfg(feature = "evm")]
    pub(super) channels_by_seller: Mutex<HashMap<Origin, Vec<[u8; 32]>>>,
    pub(super) balance: Option<(Origin, BalanceKey)>,
    pub(super) kept: Option<KeptBalance>,
    /// The prices of the last gateway that was used as a forward proxy, and when they were read.
    pub(super) tariff: tokio::sync::Mutex<Option<(Url, Instant, Tariff)>>,
    is_balance_only: bool,
    listener: Option<Listener>,
    pools: Mutex<HashMap<PoolKind, reqwest::Client>>,
    /// The last ICP nonce. Held for a whole ICP purchase, as each approval replaces the one before.
    icp_nonce: tokio::sync::Mutex<u64>,
}

/// A request's own `x-tollmesh-max-usd` lowers `max_price`, however it is paid for.
pub(super) fn limit_for(headers: &HeaderMap, max_price: Usd) -> Result<Usd, Error> {
    let Some(value) = headers.get(MAX_USD) else { return Ok(max_price) };
    let limit =
        dollars(value).ok_or_else(|| Error::CannotPay(format!("{MAX_USD} is not an amount of dollars")))?;
    Ok(limit.min(max_price))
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
            kept: None,
            tariff: tokio::sync::Mutex::default(),
            is_balance_only: false,
            listener: None,
            pools: Mutex::default(),
            #[cfg(feature = "evm")]
            channels: Mutex::default(),
            #[cfg(feature = "evm")]
            channels_by_seller: Mutex::default(),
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
    /// low, though not when the key has reached a limit of its own. `max_price` and `budget` limit the balance too.
    #[must_use]
    pub fn balance_key(self, gateway: &Url, key: BalanceKey) -> Self {
        Self { balance: Some((gateway.origin(), key)), ..self }
    }

    /// A call that the balance key does not pay for is refused, and the wallet never pays in its place.
    #[must_use]
    pub fn balance_only(self) -> Self {
        Self { is_balance_only: true, ..self }
    }

    /// Tells `listener`, in a sentence, what the client is waiting for, and of each deposit into a kept balance.
    #[must_use]
    pub fn on_notice(self, listener: impl Fn(&str) + Send + Sync + 'static) -> Self {
        Self { listener: Some(Box::new(listener)), ..self }
    }

    pub(super) fn notify(&self, notice: &str) {
        self.listener.iter().for_each(|listener| listener(notice));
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
        let keyed = request.with_write_key();
        let sent = keyed.as_ref().unwrap_or(request);
        let max_price = limit_for(&request.headers, self.max_price)?;
        let reply = match (self.key_for(&request.url), self.kept_for(request)) {
            (None, Some(kept)) => Box::pin(self.pay_from_kept(kept, sent, max_price)).await?,
            (key, _) => {
                self.purchase(sent, key.map(|key| key.credential_for(request)).as_ref(), max_price).await?
            }
        };
        if !reply.asks_to_repeat() {
            request.write_key.retire();
        }
        Ok(reply)
    }

    pub(super) fn key_for(&self, url: &Url) -> Option<&BalanceKey> {
        self.balance.as_ref().filter(|(origin, _)| *origin == url.origin()).map(|(_, key)| key)
    }

    fn kept_for(&self, request: &Request) -> Option<&KeptBalance> {
        let is_wanted = self.payer.scheme == Scheme::Exact && request.balance_credential().is_none();
        self.kept.as_ref().filter(|kept| is_wanted && kept.gateway.origin() == request.url.origin())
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
        let reply = self.ask_unpaid(request, bearer, max_price).await?;
        match reply.is_challenge() {
            true => self.pay(request, &reply, bearer.is_some(), max_price).await,
            false => Ok(reply),
        }
    }

    /// Answers a challenge from the wallet.
    pub(super) async fn pay(
        &self,
        request: &Request,
        challenge: &Reply,
        had_key: bool,
        max_price: Usd,
    ) -> Result<Reply, Error> {
        // A key's limit would mean nothing if the wallet paid in its place.
        let is_wallet_barred =
            had_key && (self.is_balance_only || challenge.is_refusal(RefusalKind::KeyLimitReached));
        let chosen = match is_wallet_barred {
            true => Err(Error::Refused(offer::refusal(challenge))),
            false => Quote::choose(challenge, &self.payer),
        };
        let mut quote = match chosen {
            Ok(quote) => quote,
            Err(error) => {
                // The balance may have been stopped by a limit, and then the wallet's trouble is not the cause.
                if had_key {
                    self.check_limits(offer::lowest_price(challenge, &self.payer.tokens), max_price).await?;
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
        refuse_if_abandoned(request)?;
        if !request.can_be_charged() {
            // A gateway knows a repeat by its payment.
            quote.identify();
        }
        let (header, _turn) = self.sign_payment(&quote).await?;
        reservation.charge(quote.price);
        let receipt_in = |reply: &Reply| quote.receipt(reply, self.payer.wallet.address());
        self.send_payment(request, SentPayment::new(header, quote.price), receipt_in).await
    }

    /// Hold the guard until the payment has had its answer.
    pub(super) async fn sign_payment(
        &self,
        quote: &Quote,
    ) -> Result<(Credential, Option<tokio::sync::MutexGuard<'_, u64>>), Error> {
        let mut icp_nonce = match quote.token.network.starts_with("icp:") {
            true => Some(self.icp_nonce.lock().await),
            false => None,
        };
        let header = self.payer.payment(quote, icp_nonce.as_deref_mut()).await;
        Ok((header.map_err(|why| Error::CannotPay(why.0))?, icp_nonce))
    }

    /// Fails if a limit of ours forbids this price, or if the price is not known and the budget is spent.
    pub(super) async fn check_limits(&self, price: Option<Usd>, max_price: Usd) -> Result<(), Error> {
        self.reserve(price.unwrap_or(Usd::micros(1)), max_price).await.map(drop)
    }

    pub(super) async fn reserve(&self, price: Usd, max_price: Usd) -> Result<Reservation<'_>, Error> {
        if price > max_price {
            return Err(Error::TooExpensive { price, max_price });
        }
        self.budget.reserve(price).await
    }

    /// Waits out another caller's pending payment for the same request, since its reply will be free.
    /// Nothing else is repeated: no payment ties a second call to the first, so a balance could pay twice.
    pub(super) async fn ask_unpaid(
        &self,
        request: &Request,
        bearer: Option<&Credential>,
        max_price: Usd,
    ) -> Result<Reply, Error> {
        let (mut backoff, mut has_told) = (Backoff::within(self.patience), false);
        loop {
            let reply = match bearer {
                Some(bearer) => self.ask_with_balance(request, bearer, max_price).await?,
                None => self.ask(request, None).await?,
            };
            if reply.gateway_code().as_deref() != Some("settlement_pending") || request.is_abandoned() {
                return Ok(reply);
            }
            if !std::mem::replace(&mut has_told, true) {
                let reason = reply.error_field("error").unwrap_or_default();
                self.notify(&format!(
                    "waiting for up to {} s, with nothing paid so far: {reason}",
                    self.patience.as_secs()
                ));
            }
            if !backoff.wait(Some(&reply)).await {
                return Ok(reply);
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
        let (response, cost, limit) = self.start_with_balance(request, bearer, max_price).await?;
        let unreported_debit = Some(limit).filter(|limit| cost.is_none() && *limit != Usd::ZERO);
        let reply = read_reply(request, response, true).await;
        let reply = reply.map_err(|error| error.costing(Charge::new(None, unreported_debit, cost)))?;
        Ok(Reply { balance_cost: cost, unreported_debit, ..reply })
    }

    /// Also returns what it cost, if the gateway said, and the most that it could.
    async fn start_with_balance(
        &self,
        request: &Request,
        bearer: &Credential,
        max_price: Usd,
    ) -> Result<(Response, Option<Usd>, Usd), Error> {
        let mut reservation = self.budget.reserve_up_to(limit_for(&request.headers, max_price)?).await?;
        refuse_if_abandoned(request)?;
        let limit = reservation.amount();
        let mut limited = request.clone();
        limited.headers.insert(MAX_USD, limit.to_string().try_into().expect("a number is a valid header"));

        reservation.assume_charged();
        let response = match self.start(&limited, Some(bearer)).await {
            Err(error @ Error::Unreachable(_)) => {
                reservation.charge(Usd::ZERO);
                return Err(error);
            }
            started => started.map_err(|error| error.costing(Charge::NoReceipt(limit)))?,
        };
        let head = Reply::head_of(&response);
        let took_nothing = head.status.is_client_error() && !head.is_relayed()
            || head.says_nothing_was_taken()
            || !request.can_be_charged();
        let cost = head.headers.get(COST_USD).and_then(dollars).or(took_nothing.then_some(Usd::ZERO));
        reservation.charge(cost.unwrap_or(limit));
        Ok((response, cost, limit))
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
        let http = self.pool(request).map_err(failed)?;
        let call = http.request(request.method.clone(), request.url.clone()).headers(headers);
        call.body(request.body.clone()).send().await.map_err(failed)
    }

    fn pool(&self, request: &Request) -> reqwest::Result<reqwest::Client> {
        let server = &request.url;
        let kind = PoolKind {
            is_loopback: http_client::is_loopback(server),
            is_plain: server.scheme() == "http",
            may_be_slow: request.may_be_slow(),
        };
        if let Some(pool) = self.pools.lock().get(&kind) {
            return Ok(pool.clone());
        }
        let timeout = if kind.may_be_slow { SLOW_READ_TIMEOUT } else { READ_TIMEOUT };
        let pool = http_client::client_for(server).read_timeout(timeout).build()?;
        Ok(self.pools.lock().entry(kind).or_insert(pool).clone())
    }
}

fn refuse_if_abandoned(request: &Request) -> Result<(), Error> {
    match request.is_abandoned() {
        true => Err(Error::CannotPay("the caller left before it was paid for".to_owned())),
        false => Ok(()),
    }
}

fn dollars(value: &HeaderValue) -> Option<Usd> {
    value.to_str().ok()?.parse().ok()
}

fn transport_error(error: reqwest::Error, had_credential: bool) -> Error {
    match !had_credential || error.is_connect() || error.is_builder() {
        true => Error::Unreachable(http_client::cause(error)),
        false => Error::broken(http_client::cause(error), false),
    }
}

pub(super) async fn read_reply(
    request: &Request,
    mut response: Response,
    had_credential: bool,
) -> Result<Reply, Error> {
    let watcher = request.watcher.as_ref().filter(|_| response.status().is_success());
    let body = match watcher {
        Some(watcher) => watcher.read(&mut response, REPLY_BYTES_MAX).await,
        None => {
            let body = http_client::read_body(&mut response, REPLY_BYTES_MAX).await;
            body.map_err(ReadError::Transport).and_then(|body| body.ok_or(ReadError::TooLarge))
        }
    };
    let body = body.map_err(|error| match error {
        ReadError::Transport(error) => transport_error(error, had_credential),
        ReadError::TooLarge if !had_credential => Error::ReplyTooLarge,
        ReadError::TooLarge => Error::broken(Error::ReplyTooLarge.to_string(), true),
        ReadError::Changed => Error::broken("the reply broke off, and its repeat has other bytes", true),
    })?;
    Ok(Reply::new(response.status(), std::mem::take(response.headers_mut()), body.into()))
}

pub(super) struct Backoff {
    started: Instant,
    pub patience: Duration,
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
