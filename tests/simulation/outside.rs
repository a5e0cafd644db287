//! The chain and the upstream, as unreliable as the real ones are allowed to be.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tollmesh_core::money::{Amount, Price, Usd};
use tollmesh_core::payment::{Asset, Finality, Payment, Settlement};
use tollmesh_core::reply::{Answer, Headers};
use tollmesh_core::request::Job;
use tollmesh_core::run::BoundPayment;
use tollmesh_engine::{EngineError, Executor, FetchError, Fetched, Gate, MemoryPermit, Settler};
use tollmesh_store::Journal;

use crate::world::{PRICE, Sabotage, Transfer, Visit, WINDOW, World};

/// The journal only says whose run a visit is.
pub struct Outside(pub Arc<World>, pub Journal);

impl Outside {
    fn transfer(&self, payment: &Payment, after: Duration) {
        let now = self.0.now();
        let transfer = Transfer {
            number: payment.evidence[0],
            amount: payment.amount.units(),
            sent_at: now,
            lands_at: now + after,
        };
        self.0.state().transfers.entry(payment.id).or_default().push(transfer);
    }

    fn traced(&self, what: &str, payment: &Payment, settlement: Settlement) -> Settlement {
        self.0.log(format!("{what} payment {}: {settlement:?}", payment.evidence[0]));
        settlement
    }
}

#[async_trait]
impl Settler for Outside {
    fn proves_payer(&self, _: &Payment) -> bool {
        true
    }

    async fn settle(&self, payment: &Payment) -> Settlement {
        let (world, reason) = (&self.0, String::new());
        world.pause_then("before settling").await;
        let settlement = match world.below(10) {
            0 => Settlement::Refused { reason: reason.into() },
            1 => Settlement::NotAttempted { reason },
            2 => Settlement::Unknown { reason },
            // The answer is lost, and the money lands at any time up to well past the window.
            3 | 4 => {
                self.transfer(payment, WINDOW * world.below(150) as u32 / 100);
                let is_sabotaged = world.sabotage == Some(Sabotage::TimeoutMeansRefused);
                if is_sabotaged {
                    Settlement::Refused { reason: reason.into() }
                } else {
                    Settlement::Unknown { reason }
                }
            }
            _ => {
                self.transfer(payment, Duration::ZERO);
                Settlement::landed("tx")
            }
        };
        world.pause_then("after settling").await;
        self.traced("settle", payment, settlement)
    }

    async fn resolve(&self, payment: &Payment) -> Settlement {
        let (world, reason) = (&self.0, String::new());
        world.pause_then("asking again").await;
        let sent = world.state().transfers.get(&payment.id).map(|all| (all[0].sent_at, all[0].lands_at));
        let settlement = match sent {
            _ if world.one_in(6) => Settlement::Unknown { reason },
            Some((_, lands_at)) if lands_at > world.now() => Settlement::Unknown { reason },
            Some(_) if payment.usd <= Usd::micros(10_000) && world.one_in(3) => {
                Settlement::Unattributed { reason, transaction: None }
            }
            Some((sent_at, _)) => {
                if world.now() > sent_at + WINDOW {
                    world.saw("landed late");
                }
                Settlement::landed("tx")
            }
            None if world.one_in(2) => Settlement::Refused { reason: reason.into() },
            None => {
                self.transfer(payment, Duration::ZERO);
                Settlement::landed("tx")
            }
        };
        self.traced("resolve", payment, settlement)
    }

    async fn finality(&self, payments: &[&BoundPayment]) -> Vec<Finality> {
        assert!(payments.is_empty(), "on this chain every payment is final at once");
        Vec::new()
    }

    async fn settle_again(&self, _: &Payment) -> Settlement {
        unreachable!("this chain drops nothing")
    }

    fn is_blocked(&self, _: &str) -> bool {
        false
    }

    fn debit(&self, _: &Asset, price: Price) -> Option<Amount> {
        Some(units_of(price))
    }

    fn usd(&self, _: &Asset, _: Amount) -> Option<Usd> {
        None
    }
}

#[async_trait]
impl Executor for Outside {
    async fn admit(&self, _: &Job) -> Result<(), EngineError> {
        tokio::time::sleep(self.0.delay() / 4).await;
        self.0.activity.notify_one();
        Ok(())
    }

    async fn execute(
        &self,
        job: &Job,
        gate: &mut dyn Gate,
        _: &mut MemoryPermit,
    ) -> Result<Fetched, FetchError> {
        let world = &self.0;
        let (run, path, is_write) =
            (gate.run().unwrap(), job.outbound.target.path.path().to_owned(), !job.outbound.is_safe());
        world.pause_then("before connecting").await;
        if world.one_in(4) {
            return Err(FetchError::Unreachable(String::new()));
        }
        let visit = {
            let paid = self.1.runs.get(run).await.unwrap().unwrap().run.clone();
            let visit = Visit {
                run,
                payer: paid.payer(),
                payment: paid.bound_payment().map(|bound| bound.payment.id),
                path: path.clone(),
                body: job.outbound.body.to_vec(),
                is_private: false,
                began_at: world.now(),
                ended_at: None,
                reported_at: None,
                is_write,
                was_sent: false,
                has_succeeded: false,
                is_near_crash: false,
                at: world.now(),
            };
            let visits = &mut world.state().visits;
            visits.push(visit);
            visits.len() - 1
        };
        if world.sabotage != Some(Sabotage::SendBeforeRecording) {
            gate.open().await?;
        }
        world.pause_then("before sending").await;
        let now = world.now();
        world.state().visits[visit].at = now;
        // As when a node was handed a write, and could not connect.
        if is_write && world.one_in(8) {
            return Err(FetchError::ConnectTimeout);
        }
        world.state().visits[visit].was_sent = true;
        world.log(format!("upstream got {path} from run {run}"));
        world.pause_then("after sending").await;
        gate.open().await?;
        let (now, is_private) = (world.now(), path == "/private" && !world.one_in(8));
        world.state().visits[visit].ended_at = Some(now);
        world.state().visits[visit].is_private = is_private;
        let marks = is_private.then(|| (http::header::CACHE_CONTROL, "private".parse().unwrap()));
        let headers = Headers::of(&marks.into_iter().collect());
        let status = match world.below(12) {
            0 => return Err(FetchError::Broken(String::new())),
            1 => return Err(FetchError::Timeout),
            2 => return Err(FetchError::TooLarge),
            3 => 500,
            _ => 200,
        };
        world.state().visits[visit].has_succeeded = status == 200;
        let body = format!("{path} visit {visit}").into();
        Ok(Fetched {
            answer: Answer { status, reason: None, headers, body },
            earner: crate::products::earner(),
        })
    }
}

pub fn units_of(price: Price) -> Amount {
    match price {
        Price::Request => Amount::new(PRICE),
        Price::AtLeastRequest(usd) => units_of(Price::Usd(usd)).max(units_of(Price::Request)),
        Price::Usd(usd) | Price::Inclusive(usd) => Amount::new(u128::from(usd.whole_micros()) / 500),
    }
}
