//! Beginning, finding and taking runs.

use tollmesh_core::digest::Digest;
use tollmesh_core::key::RequestKey;
use tollmesh_core::money::Amount;
use tollmesh_core::node::NodeId;
use tollmesh_core::payment::{Asset, Payment, PaymentId, Settlement};
use tollmesh_core::reply::ReplyQuery;
use tollmesh_core::run::{Event, IllegalTransition, Order, Payer, ProductKind, Run, RunId, Share, State};
use tollmesh_core::time::Timestamp;

use super::books::{Books, Live};
use super::table::SPENT;
use super::{Commit, Found, Hold, Journal};
use crate::JournalError;

/// Bounds how long a sweep keeps the lock.
const SWEEP_STEPS: usize = 1000;
/// Overdue payments may never resolve, so they count against their payer and not against everyone.
const OVERDUE_PER_PAYER: usize = 100;

pub enum Funding<'a> {
    /// Verified. The payer's credit pays instead, if there is enough of it and `proves_payer`
    /// agrees. That may be costly, so it is asked only then.
    Payment { payment: Box<Payment>, proves_payer: &'a (dyn Fn(&Payment) -> bool + Sync) },
    /// `price` says what the order costs in the balance's asset, if it is still accepted.
    Balance { key: Digest, price: &'a (dyn Fn(&Asset) -> Option<Amount> + Sync) },
}

/// What the caller of a request found nothing for, when it decided to begin a run.
pub struct Claim<'a> {
    /// Its key is the one under which the run begins.
    pub query: ReplyQuery,
    /// A read that may prove private can begin under the shared key or under its payer's own. This is the other
    /// of the two, where one of the payer's replicas may have begun it meanwhile.
    pub other_key: Option<(RequestKey, &'a Payer)>,
}

impl Claim<'_> {
    fn is_overtaken(&self, books: &Books) -> bool {
        books.find(&self.query) != Found::Nothing
            || self.other_key.is_some_and(|(key, payer)| {
                books.runs_of(&key).any(|(_, live)| live.run.payer() == *payer)
                    && books.find(&self.query.at(key)) != Found::Nothing
            })
    }
}

/// The node that did a piece of work, and its share of what that earns.
#[derive(Clone, Copy, Debug)]
pub struct Earner {
    pub node: NodeId,
    pub share: Share,
}

/// Nothing was charged.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BeginError {
    #[error("this payment was already used")]
    PaymentUsed,
    #[error("this balance key is not known")]
    UnknownKey,
    #[error("the balance is too low")]
    BalanceTooLow,
    #[error("another caller has taken this request up")]
    Overtaken,
    #[error("{0}")]
    Full(&'static str),
    #[error(transparent)]
    Journal(#[from] JournalError),
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum StepError {
    #[error(transparent)]
    IllegalTransition(#[from] IllegalTransition),
    #[error(transparent)]
    Journal(#[from] JournalError),
}

impl Journal {
    /// Binds money to a new run. Nothing may be done with it until the commit ends.
    ///
    /// A request's `claim` is checked in the same step, so two callers can never both begin its run.
    pub async fn begin(
        &self,
        order: Order,
        funding: Funding<'_>,
        claim: Option<&Claim<'_>>,
        now: Timestamp,
    ) -> Result<(Hold, State, Commit), BeginError> {
        let payment = match &funding {
            Funding::Payment { payment, .. } => Some(payment.id),
            Funding::Balance { .. } => None,
        };
        self.in_turn(payment, || self.begin_now(order, funding, claim, now)).await?
    }

    pub(super) fn begin_now(
        &self,
        order: Order,
        funding: Funding<'_>,
        claim: Option<&Claim<'_>>,
        now: Timestamp,
    ) -> Result<(Hold, State, Commit), BeginError> {
        let mut books = self.books()?;
        if claim.is_some_and(|claim| claim.is_overtaken(&books)) {
            return Err(BeginError::Overtaken);
        }
        self.check_room(&books, &order)?;
        let window = self.limits().payment_window;
        let run = match funding {
            Funding::Payment { payment, proves_payer } => {
                if self.is_used_in(&books, payment.id)? {
                    return Err(BeginError::PaymentUsed);
                }
                let from_credit =
                    books.ledger.credits.get(&payment.payer).is_some_and(|credit| *credit >= payment.amount)
                        && proves_payer(&payment)
                        && books.ledger.take_credit(&payment.payer, payment.amount);
                if !from_credit {
                    self.check_room_to_settle(&books, &payment)?;
                }
                Run::paid_by_payment(order, *payment, from_credit, now, window)
            }
            Funding::Balance { key, price } => {
                let id = *books.ledger.balance_keys.get(&key).ok_or(BeginError::UnknownKey)?;
                let balance = &books.ledger.balances[&id];
                let amount = price(&balance.buyer.asset).ok_or(BeginError::BalanceTooLow)?;
                let left = balance.left.minus(amount).ok_or(BeginError::BalanceTooLow)?;
                books.ledger.set_left(id, left);
                Run::debited(order, id, amount, now, window)
            }
        };
        let (id, state) = (books.next_id(), run.state);
        let mut live = Live::new(run, 0);
        (live.held, live.changed) = (true, true);
        books.insert(id, live);
        books.changed_runs.push(id);
        Ok((Hold { journal: self.clone(), id, term: books.term }, state, self.commit_of(&mut books)))
    }

    fn check_room(&self, books: &Books, order: &Order) -> Result<(), BeginError> {
        let limits = self.limits();
        if books.runs.len() >= limits.live_runs {
            return Err(BeginError::Full("too many runs are live"));
        }
        let Order::Request(order) = order else { return Ok(()) };
        if (!order.safe || self.is_shared()) && books.reply_bytes >= limits.journal_replies_size {
            return Err(BeginError::Full("the journal has no room for more replies"));
        }
        if books.runs_of(&order.key).any(|(_, live)| live.run.freshness().is_none()) {
            return Err(BeginError::Full("this request is already running"));
        }
        Ok(())
    }

    fn check_room_to_settle(&self, books: &Books, payment: &Payment) -> Result<(), BeginError> {
        if books.pending.len() - books.overdue.total >= self.limits().pending_payments {
            return Err(BeginError::Full("too many payments are waiting to settle"));
        }
        if books.overdue.of(&payment.payer) >= OVERDUE_PER_PAYER {
            return Err(BeginError::Full("too many of this payer's payments have no known outcome"));
        }
        Ok(())
    }

    /// Whether a payment is bound to a run, or ever paid for one.
    pub async fn is_used(&self, payment: PaymentId) -> Result<bool, JournalError> {
        let is_bound = self.books()?.by_payment.contains_key(&payment);
        Ok(is_bound || self.archived(SPENT, &payment.0.0).await?.is_some())
    }

    fn is_used_in(&self, books: &Books, payment: PaymentId) -> Result<bool, JournalError> {
        Ok(books.by_payment.contains_key(&payment)
            || books.staged.get(SPENT, &payment.0.0).is_some()
            || match &books.sharing {
                Some(sharing) => sharing.spent.contains(&payment),
                None => self.0.disk.get(SPENT, &payment.0.0)?.is_some(),
            })
    }

    pub fn run(&self, id: RunId) -> Result<Option<Run>, JournalError> {
        Ok(self.books()?.runs.get(&id).map(|live| live.run.clone()))
    }

    /// The live run that a payment is bound to, and whether a task holds it.
    pub fn run_of_payment(&self, payment: PaymentId) -> Result<Option<(RunId, Run, bool)>, JournalError> {
        let books = self.books()?;
        Ok(books.by_payment.get(&payment).map(|id| (*id, books.runs[id].run.clone(), books.runs[id].held)))
    }

    /// The live purchase whose secret has this digest.
    pub fn run_of_secret(&self, secret: Digest) -> Result<Option<(RunId, Run)>, JournalError> {
        let books = self.books()?;
        Ok(books.by_secret.get(&secret).map(|id| (*id, books.runs[id].run.clone())))
    }

    /// Session tokens that were handed over, and are neither spent nor credited.
    pub fn unspent_tokens(&self) -> usize {
        self.0.books.lock().unspent_tokens
    }

    /// What a run was paid in. The caller holds it, so a balance that paid is still on the books.
    pub fn asset_of(&self, run: &Run) -> Result<Asset, JournalError> {
        Ok(super::ledger::payer_of(&self.books()?.ledger.balances, run).asset.clone())
    }

    pub fn purchases(&self, product: ProductKind) -> Result<Vec<(RunId, Run)>, JournalError> {
        let books = self.books()?;
        let runs = books.purchases.iter().map(|id| (*id, &books.runs[id].run));
        let wanted =
            runs.filter(|(_, run)| run.purchase().is_some_and(|purchase| purchase.product == product));
        Ok(wanted.map(|(id, run)| (id, run.clone())).collect())
    }

    /// Runs whose payment has no known outcome, and is not being tried for the first time.
    pub fn unresolved(&self) -> Result<Vec<RunId>, JournalError> {
        let books = self.books()?;
        Ok(books.pending.iter().copied().filter(|id| !books.runs[id].held).collect())
    }

    /// Records what was learned of one of those.
    pub async fn resolve(&self, id: RunId, settlement: Settlement, now: Timestamp) -> Result<(), StepError> {
        let resolve = || {
            let mut books = self.books()?;
            if books.runs.get(&id).is_none_or(|live| live.held) {
                return Err(StepError::from(IllegalTransition));
            }
            books.step(id, Event::Settled(settlement), None, now, self.limits().payment_window)?;
            Ok(self.commit_of(&mut books))
        };
        Ok(self.in_turn(None, resolve).await??.await?)
    }

    /// Takes a live run that nobody holds, and shows it as it is then.
    pub async fn hold(&self, id: RunId) -> Result<Option<(Hold, Run)>, JournalError> {
        let take = || {
            let mut books = self.books()?;
            let term = books.term;
            let Some(live) = books.runs.get_mut(&id).filter(|live| !live.held) else { return Ok(None) };
            live.held = true;
            let run = live.run.clone();
            if self.is_shared() {
                books.mark_changed(id);
            }
            Ok(Some((Hold { journal: self.clone(), id, term }, run)))
        };
        self.in_turn(None, take).await?
    }

    /// Ends some of the runs whose time is over. True if more may be due.
    pub async fn sweep(&self, now: Timestamp) -> Result<bool, JournalError> {
        let may_have_due = self.books()?.may_have_due(now) || !self.0.url_writes.forget_some(now).is_empty();
        if may_have_due { self.in_turn(None, || self.sweep_some(now)).await? } else { Ok(false) }
    }

    pub(super) fn sweep_some(&self, now: Timestamp) -> Result<bool, JournalError> {
        let mut books = self.books()?;
        let forgotten = self.0.url_writes.forget_some(now);
        let may_forget_more = !forgotten.is_empty();
        books.stage(forgotten);
        for _ in 0..SWEEP_STEPS {
            let Some((id, event)) = books.next_due(now) else { return Ok(may_forget_more) };
            if books.step(id, event, None, now, self.limits().payment_window).is_err() {
                books.queue(id);
            }
        }
        Ok(true)
    }
}
