//! A paying client: it answers a 402 with one payment, within limits, and never signs a second.
//!
//! ```no_run
//! use tollmesh_payments::client::{Client, Request, Wallet};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::new(Wallet::load("evm.key".as_ref())?).budget("0.50".parse()?);
//! let job = serde_json::json!({"target_url": "https://example.com/prices"});
//! let reply = client.send(&Request::proxy(&"http://127.0.0.1:8402".parse()?, &job)).await?;
//! println!("{} {:?}", reply.status, reply.receipt);
//! # Ok(())
//! # }
//! ```

mod balance;
mod holding;
mod offer;
mod request;
mod session;
mod sign;
mod spending;

use std::collections::HashMap;
use std::time::Duration;

use http::header::{AUTHORIZATION, RETRY_AFTER};
use http::{HeaderName, HeaderValue, StatusCode};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
pub use tollmesh_core::money::{Amount, NotDollars, Usd};
use url::{Origin, Url};

pub use self::balance::BalanceKey;
pub use self::holding::Holding;
use self::offer::Quote;
pub use self::offer::Token;
pub use self::request::{Receipt, Reply, Request};
pub use self::session::{Closed, Message, Session, SessionRequest};
pub use self::spending::SpendingFile;
pub use crate::network::Family;
pub use crate::wallet::{KeyError, Wallet};
use crate::web;

/// A gateway's largest default reply, in base64 inside JSON, with room to spare.
const REPLY_BYTES_MAX: usize = 256 << 20;
/// Longer than a gateway takes to verify, settle and wait for an upstream.
const SILENCE_MAX: Duration = Duration::from_secs(120);
const PAUSE_MIN: Duration = Duration::from_millis(100);
const PAUSE_MAX: Duration = Duration::from_secs(10);

/// A header that can move money: a payment, or a balance's key.
type Credential = (HeaderName, HeaderValue);

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No payment was sent.
    #[error("the gateway did not answer: {0}")]
    Unreachable(String),
    #[error("the price is ${price}, above the limit of ${max_price}")]
    TooExpensive { price: Usd, max_price: Usd },
    #[error("the price is ${price}, and only ${left} of the budget is left")]
    OverBudget { price: Usd, left: Usd },
    /// No offer suits this wallet, or its chain did not answer. No payment was sent.
    #[error("{0}")]
    CannotPay(String),
    #[error("the payment was refused: {0}")]
    Refused(String),
    /// A payment or a balance's key was sent, and money may have been taken.
    #[error("no answer came, and money may have moved: {0}")]
    Unresolved(String),
    #[error("the reply is larger than {REPLY_BYTES_MAX} bytes")]
    ReplyTooLarge,
    /// Only from the calls about balances and sessions; `send` returns such an answer as it is.
    #[error("the gateway answered {status}: {message}")]
    Gateway { status: StatusCode, message: String },
    #[error("the session was bought and could not be opened, so its price will be credited: {0}")]
    NotOpened(String),
}

/// Share one between tasks, by reference or in an `Arc`, and they share its budget.
pub struct Client {
    wallet: Wallet,
    max_price: Usd,
    budget: Option<Usd>,
    patience: Duration,
    network: Option<String>,
    rpc_url: Option<Url>,
    tokens: Vec<Token>,
    balance: Option<(Origin, BalanceKey)>,
    spent: Mutex<Usd>,
    spending_file: Option<SpendingFile>,
    /// By whether the URL is loopback, and whether it is plain HTTP.
    pools: Mutex<HashMap<(bool, bool), reqwest::Client>>,
    /// The last ICP nonce. Held for a whole ICP purchase, as each approval replaces the one before.
    icp_turn: tokio::sync::Mutex<u64>,
}

/// Part of the budget, which returns to it unless a payment is sent.
struct Reservation<'a> {
    client: &'a Client,
    price: Usd,
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        let less = |spent: Usd| spent.minus(self.price).unwrap_or_default();
        let mut spent = self.client.spent.lock();
        *spent = less(*spent);
        if let Some(file) = &self.client.spending_file {
            // If this fails, too much is counted, which is the safe side.
            let _ = file.change(|total| Ok(less(total)));
        }
    }
}

impl Client {
    /// Pays at most $0.10 a request, with no limit on the total.
    pub fn new(wallet: Wallet) -> Self {
        Self {
            wallet,
            max_price: Usd::micros(100_000),
            budget: None,
            patience: Duration::from_secs(600),
            network: None,
            rpc_url: None,
            tokens: Token::built_in(),
            balance: None,
            spent: Mutex::default(),
            spending_file: None,
            pools: Mutex::default(),
            icp_turn: tokio::sync::Mutex::default(),
        }
    }

    #[must_use]
    pub fn max_price(self, max_price: Usd) -> Self {
        Self { max_price, ..self }
    }

    /// Limits the sum of all payments sent. One that is refused still counts, as whoever holds a
    /// signed payment can settle it later.
    #[must_use]
    pub fn budget(self, budget: Usd) -> Self {
        Self { budget: Some(budget), ..self }
    }

    /// Holds the budget against the total in this file, which each payment joins before it is signed.
    #[must_use]
    pub fn spending_file(self, file: SpendingFile) -> Self {
        Self { spending_file: Some(file), ..self }
    }

    /// How long to keep repeating a request whose outcome is unknown. The default, 10 minutes, is as
    /// long as a gateway keeps a payment's answer.
    #[must_use]
    pub fn patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// Pays only on this network, given as a CAIP-2 id or an x402 v1 name.
    #[must_use]
    pub fn network(self, network: &str) -> Self {
        Self { network: Some(crate::network::network_id(network.trim()).to_owned()), ..self }
    }

    /// The node to ask in place of the network's public one. Paying on EVM asks none.
    #[must_use]
    pub fn rpc_url(self, url: Url) -> Self {
        Self { rpc_url: Some(url), ..self }
    }

    /// Also pays in this token. What an unknown token is worth is never taken from a seller.
    #[must_use]
    pub fn token(mut self, token: Token) -> Self {
        self.tokens.insert(0, token);
        self
    }

    /// Pays this gateway, and no other, from a prepaid balance, and from the wallet when that is too
    /// low. A balance pays with no challenge, so `max_price` and `budget` do not limit it.
    #[must_use]
    pub fn balance_key(self, gateway: &Url, key: BalanceKey) -> Self {
        Self { balance: Some((gateway.origin(), key)), ..self }
    }

    /// The sum of all payments that this client has sent, or is signing.
    pub fn spent(&self) -> Usd {
        *self.spent.lock()
    }

    /// Sends the request, and pays if it is challenged. Any final answer but a 402 is `Ok`.
    pub async fn send(&self, request: &Request) -> Result<Reply, Error> {
        let balance = self.balance.as_ref().filter(|(origin, _)| *origin == request.url.origin());
        let bearer = balance.map(|(_, key)| (AUTHORIZATION, key.header()));
        self.purchase(request, bearer.as_ref(), self.max_price).await
    }

    async fn purchase(
        &self,
        request: &Request,
        bearer: Option<&Credential>,
        max_price: Usd,
    ) -> Result<Reply, Error> {
        let challenge = self.ask_unpaid(request, bearer).await?;
        if challenge.status != StatusCode::PAYMENT_REQUIRED {
            return Ok(challenge);
        }
        let quote = Quote::choose(&challenge, self)?;
        let reservation = self.reserve(quote.price, max_price)?;
        let mut icp_turn = match self.wallet.family() {
            Family::Icp => Some(self.icp_turn.lock().await),
            Family::Evm | Family::Solana => None,
        };
        let signed =
            self.sign(&quote, icp_turn.as_deref_mut()).await.map_err(|why| Error::CannotPay(why.0))?;
        let payment = quote.header(&signed);
        std::mem::forget(reservation);

        let mut reply = self.ask_paid(request, &payment).await?;
        if reply.status == StatusCode::PAYMENT_REQUIRED {
            return Err(Error::Refused(offer::refusal(&reply)));
        }
        reply.receipt = quote.receipt(&reply, self.wallet.address());
        Ok(reply)
    }

    fn reserve(&self, price: Usd, max_price: Usd) -> Result<Reservation<'_>, Error> {
        if price > max_price {
            return Err(Error::TooExpensive { price, max_price });
        }
        let add = |spent: Usd| match self.budget.map(|budget| budget.minus(spent).unwrap_or_default()) {
            Some(left) if price > left => Err(Error::OverBudget { price, left }),
            _ => Ok(spent.plus(price)),
        };
        let mut spent = self.spent.lock();
        *spent = match &self.spending_file {
            Some(file) => file.change(add).map(|()| spent.plus(price))?,
            None => add(*spent)?,
        };
        Ok(Reservation { client: self, price })
    }

    /// Waits out another caller's pending payment for the same request, since its reply will be free.
    /// Nothing else is repeated: no payment ties a second call to the first, so a balance could pay twice.
    async fn ask_unpaid(&self, request: &Request, bearer: Option<&Credential>) -> Result<Reply, Error> {
        let mut pauses = Pauses::within(self.patience);
        loop {
            let reply = self.ask(request, bearer).await?;
            let is_pending = reply.error_field("code").as_deref() == Some("settlement_pending");
            if !is_pending || !pauses.wait(Some(&reply)).await {
                return Ok(reply);
            }
        }
    }

    async fn ask_paid(&self, request: &Request, payment: &Credential) -> Result<Reply, Error> {
        let mut pauses = Pauses::within(self.patience);
        loop {
            let (reason, reply) = match self.ask(request, Some(payment)).await {
                Ok(reply) if reply.asks_to_repeat() => {
                    (reply.error_field("error").unwrap_or_else(|| reply.status.to_string()), Some(reply))
                }
                Err(Error::Unreachable(reason) | Error::Unresolved(reason)) => (reason, None),
                answer => return answer,
            };
            if !pauses.wait(reply.as_ref()).await {
                return Err(Error::Unresolved(reason));
            }
        }
    }

    async fn ask(&self, request: &Request, payment: Option<&Credential>) -> Result<Reply, Error> {
        let unreachable =
            |error: reqwest::Error| match payment.is_none() || error.is_connect() || error.is_builder() {
                true => Error::Unreachable(web::cause(error)),
                false => Error::Unresolved(web::cause(error)),
            };
        let mut headers = request.headers.clone();
        headers.extend(payment.cloned());
        let http = self.pool(&request.url).map_err(unreachable)?;
        let call = http.request(request.method.clone(), request.url.clone()).headers(headers);
        let mut response = call.body(request.body.clone()).send().await.map_err(unreachable)?;
        let watcher = request.watcher.as_ref().filter(|_| response.status().is_success());
        let follow = |so_far: &[u8]| watcher.iter().for_each(|watcher| watcher.lock().follow(so_far));
        let body = web::watch_body(&mut response, REPLY_BYTES_MAX, follow).await.map_err(unreachable)?;
        Ok(Reply {
            status: response.status(),
            headers: std::mem::take(response.headers_mut()),
            body: body.ok_or(Error::ReplyTooLarge)?.into(),
            receipt: None,
        })
    }

    fn pool(&self, url: &Url) -> reqwest::Result<reqwest::Client> {
        let kind = (web::is_loopback(url), url.scheme() == "http");
        if let Some(pool) = self.pools.lock().get(&kind) {
            return Ok(pool.clone());
        }
        let pool = web::client_for(url).read_timeout(SILENCE_MAX).build()?;
        Ok(self.pools.lock().entry(kind).or_insert(pool).clone())
    }
}

struct Pauses {
    started: Instant,
    patience: Duration,
    next: Duration,
}

impl Pauses {
    fn within(patience: Duration) -> Self {
        Self { started: Instant::now(), patience, next: PAUSE_MIN }
    }

    /// False once patience has run out.
    async fn wait(&mut self, reply: Option<&Reply>) -> bool {
        let asked =
            reply.and_then(|reply| reply.headers.get(RETRY_AFTER)?.to_str().ok()?.trim().parse().ok());
        let pause = asked.map_or(self.next, Duration::from_secs).clamp(PAUSE_MIN, PAUSE_MAX);
        self.next = (self.next * 2).min(PAUSE_MAX);
        let left = self.patience.saturating_sub(self.started.elapsed());
        sleep(pause.min(left)).await;
        !left.is_zero()
    }
}
