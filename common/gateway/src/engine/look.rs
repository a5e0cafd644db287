//! What there already is for a request: a reply, a run under way, or a run that is paid for.

use std::sync::Arc;

use tollmesh_core::payment::PaymentId;
use tollmesh_core::reply::Reply;
use tollmesh_core::request::Wanted;
use tollmesh_core::run::RunId;
use tollmesh_core::time::Timestamp;
use tollmesh_store::cache::Shelf;
use tollmesh_store::journal::{Found, SMALL_REPLY_BYTES};

use super::Engine;
use crate::failure::Failure;

pub(super) enum Look {
    Reply(Arc<Reply>),
    /// Somebody is working on it.
    Busy,
    /// It has to be executed: for free if there is a run, which is paid for or lost its reply.
    Work {
        run: Option<RunId>,
        shelf: Shelf,
    },
}

fn pick(shelf: &Shelf, wanted: &Wanted, arrived: Timestamp) -> Result<Option<Arc<Reply>>, Failure> {
    for reply in shelf.replies.iter().filter(|reply| arrived < reply.recorded.life.ends()) {
        if wanted.conflicts_with(reply.recorded.content) {
            return Err(Failure::Conflict);
        }
        if reply.recorded.life.serves(arrived, wanted.ttl) {
            return Ok(Some(reply.clone()));
        }
    }
    Ok(None)
}

impl Engine {
    /// The quick way to most hits. Only for a caller without a payment, which may have a run of its own.
    pub fn peek(&self, wanted: &Wanted, arrived: Timestamp) -> Option<Arc<Reply>> {
        pick(&self.cache.peek(&wanted.key)?, wanted, arrived).ok()?
    }

    pub(super) async fn look(
        &self,
        wanted: &Wanted,
        payment: Option<PaymentId>,
        arrived: Timestamp,
    ) -> Result<Look, Failure> {
        let own_lost = match payment {
            Some(payment) => match Box::pin(self.look_at_own(wanted, payment, arrived)).await? {
                Look::Work { run, .. } => run,
                found => return Ok(found),
            },
            None => None,
        };
        let shelf = if wanted.safe {
            self.cache.get(&wanted.key).await.unwrap_or_default()
        } else {
            Shelf::default()
        };
        if let Some(reply) = pick(&shelf, wanted, arrived)? {
            return Ok(Look::Reply(reply));
        }
        Ok(match self.journal.find(wanted, arrived)? {
            Found::Conflict => return Err(Failure::Conflict),
            Found::Busy => Look::Busy,
            Found::Done(run) if !wanted.safe || self.journal.reply_bytes(run) > 0 => {
                Box::pin(self.reply_of(wanted, run)).await?.map_or(Look::Busy, Look::Reply)
            }
            Found::Done(run) | Found::Paid(run) => Look::Work { run: Some(run), shelf },
            Found::Settling if own_lost.is_none() => return Err(Failure::SettlementPending),
            Found::Settling | Found::Nothing => Look::Work { run: own_lost, shelf },
        })
    }

    /// Within its window a payment gets its own run's answer, whatever the TTL.
    async fn look_at_own(
        &self,
        wanted: &Wanted,
        payment: PaymentId,
        arrived: Timestamp,
    ) -> Result<Look, Failure> {
        let work = |run| Look::Work { run, shelf: Shelf::default() };
        // With the journal down, a cached reply is still served.
        let Ok(Some((id, run, is_held))) = self.journal.run_of_payment(payment) else {
            return Ok(work(None));
        };
        let Some(order) = run.request().filter(|order| order.key == wanted.key) else {
            return Ok(work(None));
        };
        if run.life().is_some() && run.deadline <= arrived {
            return Ok(work(None));
        }
        if wanted.conflicts_with(order.content()) {
            Err(Failure::Conflict)
        } else if is_held {
            Ok(Look::Busy)
        } else if run.is_pending() {
            Err(Failure::SettlementPending)
        } else if run.life().is_some() {
            let rerun = (wanted.safe && !run.is_credited()).then_some(id);
            Ok(self.reply_of(wanted, id).await?.map_or(work(rerun), Look::Reply))
        } else {
            Ok(work(None))
        }
    }

    async fn reply_of(&self, wanted: &Wanted, run: RunId) -> Result<Option<Arc<Reply>>, Failure> {
        let cached = || self.cache.of_run(&wanted.key, run, wanted.safe);
        let reply = cached().await;
        if reply.is_some() || (wanted.safe && !self.journal.is_shared()) {
            return Ok(reply);
        }
        let load = async || {
            let Some(reply) = self.journal.reply(run).await?.map(Arc::new) else { return Ok(None) };
            // Only a reply that still serves its key may be found by it.
            if wanted.safe && self.journal.find(wanted, self.now())? == Found::Done(run) {
                self.cache.put(&wanted.key, Shelf::default(), reply.clone(), None);
            } else {
                self.cache.put_copy(reply.clone(), Some(self.now() + self.journal.limits().payment_window));
            }
            Ok(Some(reply))
        };
        if self.journal.reply_bytes(run) <= SMALL_REPLY_BYTES {
            return load().await;
        }
        // Many callers of one large reply load one copy.
        let _turn = self.large_reads.acquire().await;
        if let Some(reply) = cached().await {
            return Ok(Some(reply));
        }
        load().await
    }
}
