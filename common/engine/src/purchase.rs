//! Selling a secret: a balance's key or a session's token.
//!
//! A payment's signature becomes public on its chain, so the payment alone must not be enough to learn what
//! it bought. The secret goes only to the call that first brought the payment, or to that call's `Idempotency-Key`.

use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use hmac::{Hmac, Mac};
use sha2::Sha256;
use tollmesh_core::digest::{Digest, Hasher};
use tollmesh_core::money::{Price, Usd};
use tollmesh_core::run::{Event, Order, ProductKind, Purchase, Run, RunId, State};
use tollmesh_core::time::Timestamp;
use tollmesh_store::Journal;
use tollmesh_store::journal::{BeginError, Hold};

use super::authorize::{AuthorizeError, Authorized, Funding, NewRun, authorize};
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
}

impl PurchaseRequest {
    fn claim(&self) -> Option<Digest> {
        self.idempotency_key.as_ref().map(|key| Hasher::new("claim").part(key).finish())
    }
}

pub struct IssuedSecret {
    pub id: RunId,
    pub run: Run,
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
    let caller = Arc::new(());
    sell(engine, Secret { request, caller: Arc::downgrade(&caller), waits_until: None }, buyer).await
}

/// The order for a new purchase, with a secret of its own.
pub fn order_for(journal: &Journal, request: &PurchaseRequest) -> Order {
    let salt = rand::random();
    Order::Purchase(Box::new(Purchase {
        product: request.product,
        terms: request.terms.clone(),
        claim: request.claim(),
        salt,
        secret_digest: secret_digest(&secret_of(journal, &salt)),
    }))
}

fn secret_of(journal: &Journal, salt: &[u8; 16]) -> [u8; 32] {
    let mac = Hmac::<Sha256>::new_from_slice(journal.server_key()).expect("HMAC takes any key");
    mac.chain_update(salt).finalize().into_bytes().into()
}

fn bought(journal: &Journal, id: RunId, run: Run) -> Result<IssuedSecret, EngineError> {
    let secret = secret_of(journal, &run.purchase().ok_or(EngineError::Internal)?.salt);
    Ok(IssuedSecret { id, run, secret })
}

struct Secret {
    request: PurchaseRequest,
    /// Alive for as long as the caller is waiting.
    caller: Weak<()>,
    waits_until: Option<Timestamp>,
}

impl Product for Secret {
    type Output = IssuedSecret;
    type Error = EngineError;
    /// Each payment is a purchase of its own, and the journal binds a payment only once.
    type Leader = ();
    type Executed = Hold;

    async fn look_up(
        &mut self,
        engine: &Arc<Engine>,
        buyer: &mut Buyer<'_>,
    ) -> Result<Lookup<IssuedSecret>, EngineError> {
        let (journal, request) = (&engine.journal, &self.request);
        let bound = buyer.payment_id().map(|payment| journal.run_of_payment(payment)).transpose()?;
        let Some((id, run, is_held)) = bound.flatten() else { return Ok(Lookup::New) };
        let purchase = run
            .purchase()
            .filter(|bought| bought.product == request.product && bought.terms == request.terms);
        let claim = purchase.ok_or(BeginError::PaymentUsed)?.claim;
        match run.state {
            State::Settling | State::Overdue if is_held => Ok(Lookup::InProgress),
            State::Settling | State::Overdue => Err(EngineError::SettlementPending),
            _ if claim.is_none() || claim != request.claim() => Err(EngineError::AlreadyIssued),
            State::Paid { .. } => Ok(Lookup::Paid(id)),
            _ => {
                // The delivery that was just seen may not be on disk yet.
                journal.commit().await?;
                bought(journal, id, run).map(Lookup::Answered)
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
        let (order, price) = (order_for(&engine.journal, &self.request), Price::Usd(self.request.price));
        authorize(engine, funding, NewRun { order, price, claim: None }).await
    }

    /// The secret follows from the order, so there is nothing to make.
    async fn execute(&mut self, _: &Engine, (): &(), authorized: Authorized) -> Result<Hold, EngineError> {
        Ok(authorized.into_hold())
    }

    async fn capture(
        &mut self,
        engine: &Engine,
        (): (),
        hold: Hold,
    ) -> Result<Option<IssuedSecret>, EngineError> {
        // A secret that nobody receives would strand the money. Left undelivered, the run is credited.
        if self.caller.strong_count() == 0 {
            return Ok(None);
        }
        let (journal, id) = (&engine.journal, hold.id());
        hold.commit(Event::Delivered, None, Vec::new(), engine.now()).await?;
        let bought = bought(journal, id, journal.run(id)?.ok_or(EngineError::Internal)?);
        // The buyer may go straight to another coordinator, which must find the run released.
        drop(hold);
        let _ = journal.refresh().await;
        bought.map(Some)
    }
}
