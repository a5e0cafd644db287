//! Selling a secret. A payment's signature becomes public on its chain, so the payment alone must
//! not be enough to learn what it bought.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hmac::{Hmac, Mac};
use sha2::Sha256;
use tollmesh_core::digest::{Digest, Hasher};
use tollmesh_core::money::Usd;
use tollmesh_core::payment::PaymentId;
use tollmesh_core::run::{Event, Goods, Order, Purchase, Run, RunId, State};
use tollmesh_payments::Price;
use tollmesh_store::journal::{BeginError, Hold};

use super::{Engine, Means};
use crate::failure::Failure;

const LOOK_AGAIN: Duration = Duration::from_millis(20);
const PATIENCE: Duration = Duration::from_secs(30);

pub struct Wish {
    pub goods: Goods,
    pub terms: Bytes,
    pub price: Usd,
    /// The call's `Idempotency-Key`.
    pub claim: Option<Bytes>,
}

impl Wish {
    fn claim_digest(&self) -> Option<Digest> {
        self.claim.as_ref().map(|claim| Hasher::new("claim").part(claim).finish())
    }
}

pub struct Bought {
    pub id: RunId,
    pub run: Run,
    pub secret: [u8; 32],
}

/// What the journal keeps in a secret's place.
pub fn secret_digest(secret: &[u8; 32]) -> Digest {
    Hasher::new("secret").part(secret).finish()
}

impl Engine {
    pub async fn buy(self: &Arc<Self>, wish: Wish, means: Means<'_>) -> Result<Bought, Failure> {
        let payment = means.payment_id();
        if let Some(again) = self.buy_again(&wish, payment).await? {
            return Ok(again);
        }
        let collected = async {
            let money = self.check(means).await?;
            let (engine, order, price) = (self.clone(), self.order_for(&wish), Price::Usd(wish.price));
            let task = self.tasks.spawn(async move { engine.collect(order, money, price).await });
            task.await.map_err(|_| Failure::Internal)?
        };
        match collected.await {
            // Outside the task: if the caller has gone, nothing is handed over, and its money is credited.
            Ok(hold) => self.deliver(hold).await,
            // Another call may have brought the same payment meanwhile.
            Err(Failure::Unpaid(why)) => self.buy_again(&wish, payment).await?.ok_or(Failure::Unpaid(why)),
            Err(failure) => Err(failure),
        }
    }

    pub fn order_for(&self, wish: &Wish) -> Order {
        let salt = rand::random();
        let (terms, secret_digest) = (wish.terms.clone(), secret_digest(&self.secret_of(&salt)));
        Order::Purchase(Box::new(Purchase {
            goods: wish.goods,
            terms,
            claim: wish.claim_digest(),
            salt,
            secret_digest,
        }))
    }

    fn secret_of(&self, salt: &[u8; 16]) -> [u8; 32] {
        let mac = Hmac::<Sha256>::new_from_slice(self.journal.server_key()).expect("HMAC takes any key");
        mac.chain_update(salt).finalize().into_bytes().into()
    }

    async fn deliver(&self, hold: Hold) -> Result<Bought, Failure> {
        hold.commit(Event::Delivered, None, Vec::new(), self.now()).await?;
        let bought = self.bought(hold.id(), self.journal.run(hold.id())?.ok_or(Failure::Internal)?);
        // Its buyer may go straight to another coordinator, which must find it free.
        drop(hold);
        let _ = self.journal.refresh().await;
        bought
    }

    fn bought(&self, id: RunId, run: Run) -> Result<Bought, Failure> {
        let secret = self.secret_of(&run.purchase().ok_or(Failure::Internal)?.salt);
        Ok(Bought { id, run, secret })
    }

    /// The answer for a payment that is already bound to a run; `None` if it is not.
    async fn buy_again(&self, wish: &Wish, payment: Option<PaymentId>) -> Result<Option<Bought>, Failure> {
        let Some(payment) = payment else { return Ok(None) };
        let give_up = self.now() + PATIENCE;
        loop {
            let Some((id, run, is_held)) = self.journal.run_of_payment(payment)? else { return Ok(None) };
            let purchase =
                run.purchase().filter(|bought| bought.goods == wish.goods && bought.terms == wish.terms);
            let claim = purchase.ok_or(BeginError::PaymentUsed)?.claim;
            match run.state {
                State::Settling | State::Overdue if !is_held => return Err(Failure::SettlementPending),
                State::Settling | State::Overdue => {}
                _ if claim.is_none() || claim != wish.claim_digest() => return Err(Failure::AlreadyIssued),
                State::Paid { .. } => {
                    if let Some((hold, Run { state: State::Paid { .. }, .. })) = self.journal.hold(id).await?
                    {
                        return self.deliver(hold).await.map(Some);
                    }
                }
                _ => {
                    self.journal.commit().await?;
                    return self.bought(id, run).map(Some);
                }
            }
            if self.now() >= give_up {
                return Err(Failure::SettlementPending);
            }
            tokio::time::sleep(LOOK_AGAIN).await;
        }
    }
}
