//! An x402 facilitator for EVM payments that checks signatures for real, keeps a ledger, and fails on demand.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use alloy::primitives::{Address, keccak256};
use axum::extract::{Json, State};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use base64::prelude::{BASE64_STANDARD, Engine as _};
use http::StatusCode;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use crate::payer::signer;
use crate::{FrozenClock, NETWORK, Port, unix_time};

const NONCE_USED: &str = "invalid_exact_evm_nonce_already_used";

/// What `/settle` does with a valid payment.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Settle {
    #[default]
    Land,
    /// Moves the money, but takes this long both before and after it does.
    LandSlowly(Duration),
    /// Moves the money and answers 500.
    LandThenFail,
    /// Moves nothing, and gives this reason in a 200.
    Refuse(&'static str),
    /// Answers 500 and moves nothing.
    Fail,
    /// Does not answer until another behaviour is set, and then follows that, even if the caller has left.
    Hold,
}

/// A way for the whole facilitator to be out of order.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outage {
    /// Nothing listens on its port.
    Closed,
    /// Every route answers 503.
    Errors,
    /// Every route redirects to a web page.
    Redirects,
}

/// Money that moved.
#[derive(Clone, Debug)]
pub struct Transfer {
    /// In EIP-55's spelling.
    pub payer: String,
    pub amount: u64,
    pub transaction: String,
}

#[derive(Default)]
struct Books {
    settle: Settle,
    outage: Option<Outage>,
    clock: Option<FrozenClock>,
    forgives_duplicates: bool,
    verifies_anything: bool,
    verifies_nothing: bool,
    unfunded: HashSet<String>,
    verifications: usize,
    last_verified: Value,
    listing_refusal: Option<&'static str>,
    settle_calls: usize,
    transactions: HashSet<String>,
    transfers: Vec<Transfer>,
}

type Shared = Arc<Mutex<Books>>;

pub struct Facilitator {
    books: Shared,
    server: Mutex<Option<AbortOnDropHandle<()>>>,
    port: Port,
}

impl Facilitator {
    pub async fn start() -> Self {
        Self::start_with(None).await
    }

    /// One that is out of order until [`Facilitator::recover`].
    pub async fn start_with(outage: Option<Outage>) -> Self {
        let books = Arc::new(Mutex::new(Books { outage, ..Books::default() }));
        let facilitator = Self { books, server: Mutex::default(), port: Port::reserve() };
        if outage != Some(Outage::Closed) {
            facilitator.listen().await;
        }
        facilitator
    }

    pub async fn recover(&self) {
        let outage = self.books.lock().outage.take();
        if outage == Some(Outage::Closed) {
            self.listen().await;
        }
    }

    async fn listen(&self) {
        let routes = axum::Router::new()
            .route("/supported", get(supported))
            .route("/verify", post(verify))
            .route("/settle", post(settle))
            .route("/moved", axum::routing::any(async || "<h1>We have moved</h1>"))
            .with_state(self.books.clone());
        let listener = TcpListener::bind(self.port.address()).await.expect("our reserved port");
        let server = tokio::spawn(async { axum::serve(listener, routes).await.expect("serving") });
        *self.server.lock() = Some(AbortOnDropHandle::new(server));
    }

    pub fn url(&self) -> String {
        self.port.url()
    }

    pub fn on_settle(&self, behaviour: Settle) {
        self.books.lock().settle = behaviour;
    }

    /// From now on it judges whether a payment has expired by this time.
    pub fn freeze_clock(&self, clock: FrozenClock) {
        self.books.lock().clock = Some(clock);
    }

    /// From now on a payment that has landed verifies and "settles" again, though it moves nothing.
    pub fn forgive_duplicates(&self) {
        self.books.lock().forgives_duplicates = true;
    }

    /// From now on a bad payment is noticed only when it is settled.
    pub fn verify_anything(&self) {
        self.books.lock().verifies_anything = true;
    }

    /// From now on every payment is said to be used, so no new run can start, not even from credit.
    pub fn verify_nothing(&self) {
        self.books.lock().verifies_nothing = true;
    }

    /// This payer's payments verify, but its money is gone by the time that they are settled.
    pub fn refuse_to_settle_for(&self, payer: &str) {
        self.books.lock().unfunded.insert(payer.to_owned());
    }

    /// From now on `/verify` says that its directory turned the route down.
    pub fn refuse_listings(&self, reason: &'static str) {
        self.books.lock().listing_refusal = Some(reason);
    }

    /// The body of the latest `/verify`.
    pub fn last_verified(&self) -> Value {
        self.books.lock().last_verified.clone()
    }

    /// How often `/verify` was called.
    pub fn verifications(&self) -> usize {
        self.books.lock().verifications
    }

    /// How often `/settle` was called, whatever came of it.
    pub fn settle_calls(&self) -> usize {
        self.books.lock().settle_calls
    }

    /// All that has moved from `payer`.
    pub fn paid_by(&self, payer: &str) -> u64 {
        let books = self.books.lock();
        books
            .transfers
            .iter()
            .filter(|transfer| transfer.payer == payer)
            .map(|transfer| transfer.amount)
            .sum()
    }

    pub fn transfers(&self) -> Vec<Transfer> {
        self.books.lock().transfers.clone()
    }
}

fn now(books: &Shared) -> u64 {
    books.lock().clock.map_or_else(unix_time, |clock| clock.unix_time)
}

fn out_of_order(books: &Shared) -> Option<Response> {
    books.lock().outage.map(|outage| match outage {
        Outage::Redirects => Redirect::permanent("/moved").into_response(),
        Outage::Closed | Outage::Errors => StatusCode::SERVICE_UNAVAILABLE.into_response(),
    })
}

async fn supported(State(books): State<Shared>) -> Response {
    let kinds = json!([
        {"x402Version": 2, "scheme": "exact", "network": NETWORK},
        {"x402Version": 1, "scheme": "exact", "network": "base-sepolia"},
    ]);
    let listing = json!({"kinds": kinds, "extensions": [], "signers": {}});
    out_of_order(&books).unwrap_or_else(|| Json(listing).into_response())
}

async fn verify(State(books): State<Shared>, Json(request): Json<Value>) -> Response {
    if let Some(response) = out_of_order(&books) {
        return response;
    }
    let checked = check(&request, now(&books));
    let mut books = books.lock();
    books.verifications += 1;
    let verdict = match checked {
        _ if books.verifies_nothing => json!({"isValid": false, "invalidReason": NONCE_USED}),
        Ok(transfer) if books.transactions.contains(&transfer.transaction) && !books.forgives_duplicates => {
            json!({"isValid": false, "invalidReason": NONCE_USED, "payer": transfer.payer})
        }
        Ok(transfer) => json!({"isValid": true, "payer": transfer.payer}),
        Err(_) if books.verifies_anything => json!({"isValid": true}),
        Err(reason) => json!({"isValid": false, "invalidReason": reason}),
    };
    books.last_verified = request;
    let refusal =
        books.listing_refusal.map(|why| json!({"bazaar": {"status": "rejected", "rejectedReason": why}}));
    let header =
        refusal.map(|refusal| [("extension-responses", BASE64_STANDARD.encode(refusal.to_string()))]);
    (header, Json(verdict)).into_response()
}

async fn settle(State(books): State<Shared>, Json(request): Json<Value>) -> Response {
    if let Some(response) = out_of_order(&books) {
        return response;
    }
    books.lock().settle_calls += 1;
    // A task of its own, because a chain does not stop when a caller hangs up.
    tokio::spawn(move_money(books, request)).await.expect("settling")
}

async fn move_money(books: Shared, request: Value) -> Response {
    let network = &request["paymentRequirements"]["network"];
    let refusal = |reason: &str| {
        Json(json!({"success": false, "errorReason": reason, "transaction": "", "network": network}))
            .into_response()
    };
    let transfer = match check(&request, now(&books)) {
        Ok(transfer) => transfer,
        Err(reason) => return refusal(reason),
    };
    let (pause, answers) = loop {
        let behaviour = books.lock().settle;
        match behaviour {
            Settle::Land => break (Duration::ZERO, true),
            Settle::LandSlowly(pause) => break (pause, true),
            Settle::LandThenFail => break (Duration::ZERO, false),
            Settle::Refuse(reason) => return refusal(reason),
            Settle::Fail => return StatusCode::INTERNAL_SERVER_ERROR.into_response(),
            Settle::Hold => tokio::time::sleep(Duration::from_millis(10)).await,
        }
    };
    tokio::time::sleep(pause).await;
    {
        let mut books = books.lock();
        if books.unfunded.contains(&transfer.payer) {
            return refusal("insufficient_funds");
        }
        if books.transactions.insert(transfer.transaction.clone()) {
            books.transfers.push(transfer.clone());
        } else if !books.forgives_duplicates {
            return refusal(NONCE_USED);
        }
    }
    tokio::time::sleep(pause).await;
    if !answers {
        return StatusCode::INTERNAL_SERVER_ERROR.into_response();
    }
    let Transfer { payer, transaction, .. } = transfer;
    Json(json!({"success": true, "payer": payer, "transaction": transaction, "network": network}))
        .into_response()
}

/// The transfer that a request authorizes, or x402's reason why it authorizes none.
fn check(request: &Value, now: u64) -> Result<Transfer, &'static str> {
    let (offer, payload) = (&request["paymentRequirements"], &request["paymentPayload"]["payload"]);
    let authorization = &payload["authorization"];
    let address = |value: &Value| value.as_str()?.parse::<Address>().ok();
    let number =
        |value: &Value| value.as_str().and_then(|text| text.parse::<u64>().ok()).ok_or("invalid_payload");

    let payer = address(&authorization["from"]).ok_or("invalid_payload")?;
    let amount = number(&authorization["value"])?;
    let asked = if request["x402Version"] == 1 { "maxAmountRequired" } else { "amount" };
    if signer(offer, payload) != Some(payer) {
        return Err("invalid_exact_evm_payload_signature");
    }
    if address(&authorization["to"]) != address(&offer["payTo"]) {
        return Err("invalid_exact_evm_payload_recipient_mismatch");
    }
    if amount != number(&offer[asked])? {
        return Err("invalid_exact_evm_payload_authorization_value_mismatch");
    }
    if number(&authorization["validAfter"])? > now {
        return Err("invalid_exact_evm_payload_authorization_valid_after");
    }
    if number(&authorization["validBefore"])? <= now {
        return Err("invalid_exact_evm_payload_authorization_valid_before");
    }
    let transaction = keccak256(format!("{payer}{}", authorization["nonce"]).to_lowercase()).to_string();
    Ok(Transfer { payer: payer.to_checksum(None), amount, transaction })
}
