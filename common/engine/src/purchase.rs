//! Selling a secret, which is a balance's key or a session's token, and selling a top-up.
//!
//! A payment's signature becomes public on its chain, so the payment alone must not be enough to learn what
//! it bought. The secret goes only to the call that first brought the payment, or to that call's `Idempotency-Key`.

use std::borrow::Cow;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use hmac::{Hmac, Mac};
use sha2::Sha256;
use tollmesh_core::digest::{Digest, Hasher};
use tollmesh_core::money::{Price, Usd};
use tollmesh_core::run::{Backing, Event, Order, ProductKind, Purchase, Run, RunId, State};
use tollmesh_core::time::Timestamp;
use tollmesh_store::Journal;
use tollmesh_store::journal::{BeginError, NewRun, RunLock};

use super::authorize::{AuthorizeError, Authorized, Funding, authorize};
use super::buyer::Buyer;
use super::sale::{Lookup, Product, sell};
use super::state::Engine;
use crate::error::EngineError;

const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// How long a repeat waits for the call that first brought its payment.
const WAIT_TIMEOUT: Duration = Duration::from_secs(30);

pub struct PurchaseRequest {
    pub product: ProductKind,
    pub terms: Bytes,
    pub price: Usd,
    pub idempotency_key: Option<Bytes>,
    /// The balance that a top-up goes to.
    pub deposit_to: Option<RunId>,
}

impl PurchaseRequest {
    /// A top-up hands over no secret, so anyone may see its answer, and it needs no caller.
    fn is_secret(&self) -> bool {
        self.product != ProductKind::TopUp
    }

    fn price(&self) -> Price {
        match self.product {
            ProductKind::Session => Price::AtLeastRequest(self.price),
            _ => Price::Usd(self.price),
        }
    }

    fn claim(&self) -> Option<Digest> {
        self.idempotency_key.as_ref().map(|key| Hasher::new("claim").part(key).finish())
    }
}

pub struct IssuedSecret {
    pub secret: [u8; 32],
}

/// What the journal keeps in a secret's place.
pub fn secret_digest(secret: &[u8; 32]) -> Digest {
    Hasher::new("secret").part(secret).finish()
}

pub async fn buy(
    engine: &Arc<Engine>,
    request: PurchaseRequest,
    buyer: Buyer<'_>,
) -> Result<IssuedSecret, EngineError> {
    buy_on_route(engine, request.product.route().into(), request, buyer).await
}

/// The same, where the ledger is to name another route than the product's own.
pub async fn buy_on_route(
    engine: &Arc<Engine>,
    route: Cow<'static, str>,
    request: PurchaseRequest,
    buyer: Buyer<'_>,
) -> Result<IssuedSecret, EngineError> {
    let caller = Arc::new(());
    sell(engine, SecretPurchase { request, route, caller: Arc::downgrade(&caller), waits_until: None }, buyer)
        .await
}

/// Holds the money for a purchase, which gets a secret of its own.
pub async fn authorize_purchase(
    engine: &Engine,
    funding: Funding,
    request: &PurchaseRequest,
) -> Result<Authorized, AuthorizeError> {
    authorize_on_route(engine, funding, request, request.product.route().into()).await
}

async fn authorize_on_route(
    engine: &Engine,
    funding: Funding,
    request: &PurchaseRequest,
    route: Cow<'static, str>,
) -> Result<Authorized, AuthorizeError> {
    let new_run = || {
        let salt = rand::random();
        let secret_digest = secret_digest(&secret_of(&engine.journal, &salt));
        let purchase = Purchase {
            product: request.product,
            terms: request.terms.clone(),
            claim: request.claim(),
            salt,
            secret_digest,
        };
        NewRun {
            order: Order::Purchase(Box::new(purchase)),
            route: route.clone(),
            host: None,
            deposit_to: request.deposit_to,
            claims: Default::default(),
        }
    };
    authorize(engine, funding, request.price(), new_run).await
}

fn secret_of(journal: &Journal, salt: &[u8; 16]) -> [u8; 32] {
    let mac = Hmac::<Sha256>::new_from_slice(journal.server_key()).expect("HMAC takes any key");
    mac.chain_update(salt).finalize().into_bytes().into()
}

fn issued(journal: &Journal, run: &Run) -> Result<IssuedSecret, EngineError> {
    Ok(IssuedSecret { secret: secret_of(journal, &run.purchase().ok_or(EngineError::Internal)?.salt) })
}

struct SecretPurchase {
    request: PurchaseRequest,
    route: Cow<'static, str>,
    /// Alive for as long as the caller is waiting.
    caller: Weak<()>,
    waits_until: Option<Timestamp>,
}

impl Product for SecretPurchase {
    type Output = IssuedSecret;
    type Error = EngineError;
    /// Each payment is a purchase of its own, and the journal binds a payment only once.
    type Leader = ();
    type Executed = RunLock;

    async fn look_up(
        &mut self,
        engine: &Arc<Engine>,
        buyer: &mut Buyer<'_>,
    ) -> Result<Lookup<IssuedSecret>, EngineError> {
        let (journal, request) = (&engine.journal, &self.request);
        let Some(payment) = buyer.payment_id() else { return Ok(Lookup::New) };
        let Some(stored) = journal.runs.live_of_payment(payment).await? else { return Ok(Lookup::New) };
        let (run, is_owned) = (&stored.run, stored.owner.is_some());
        let purchase = run
            .purchase()
            .filter(|bought| bought.product == request.product && bought.terms == request.terms);
        let claim = purchase.ok_or(BeginError::PaymentUsed)?.claim;
        match run.state {
            State::Settling | State::Overdue if is_owned => Ok(Lookup::InProgress),
            State::Settling | State::Overdue => Err(EngineError::SettlementPending.in_run(stored.id)),
            _ if request.is_secret() && (claim.is_none() || claim != request.claim()) => {
                Err(EngineError::AlreadyIssued)
            }
            State::Paid { .. } => Ok(Lookup::Paid(stored)),
            _ => {
                // The delivery that was just seen may not be on disk yet.
                journal.flush().await?;
                issued(journal, run).map(Lookup::Answered)
            }
        }
    }

    async fn wait(&mut self, engine: &Arc<Engine>) -> Result<Option<IssuedSecret>, EngineError> {
        if engine.now() >= *self.waits_until.get_or_insert(engine.now() + WAIT_TIMEOUT) {
            return Err(EngineError::SettlementPending);
        }
        tokio::time::sleep(POLL_INTERVAL).await;
        Ok(None)
    }

    async fn lead(&mut self, _: &Engine, _: &Funding) -> Result<Option<()>, EngineError> {
        Ok(Some(()))
    }

    async fn authorize(
        &mut self,
        engine: &Engine,
        (): &(),
        funding: Funding,
    ) -> Result<Authorized, AuthorizeError> {
        authorize_on_route(engine, funding, &self.request, self.route.clone()).await
    }

    /// The secret follows from the order, so there is nothing to make.
    async fn execute(&mut self, _: &Engine, (): &(), authorized: Authorized) -> Result<RunLock, EngineError> {
        Ok(authorized.into_lock())
    }

    async fn capture(
        &mut self,
        engine: &Arc<Engine>,
        (): (),
        lock: RunLock,
    ) -> Result<Option<IssuedSecret>, EngineError> {
        // A secret that nobody receives would strand the money. Left undelivered, the run is credited.
        if self.request.is_secret() && self.caller.strong_count() == 0 {
            return Ok(None);
        }

        lock.commit(Event::Delivered, None, Vec::new(), engine.now()).await?;
        if lock.run().backing == Backing::Unfinal {
            // The secret must reach its buyer whatever happens here. The watch of its payment tries this again.
            let _ = engine.journal.finality.release_allowance(lock.id()).await;
        }
        issued(&engine.journal, &lock.run().run).map(Some)
    }
}
