//! Beginning, holding and stepping runs.

use tollmesh_core::digest::Digest;
use tollmesh_core::money::Amount;
use tollmesh_core::node::NodeId;
use tollmesh_core::payment::{Asset, Payment, PaymentId, Settlement};
use tollmesh_core::run::{Event, Goods, Illegal, Order, Run, RunId, Share, State};
use tollmesh_core::time::Timestamp;

use super::books::{Books, Live};
use super::table::SPENT;
use super::{Commit, Journal};
use crate::JournalError;
use crate::disk::Edit;

/// Bounds how long a sweep keeps the lock.
const SWEEP_STEPS: usize = 1000;
/// Overdue payments may never resolve, so they count against their payer and not against everyone.
const OVERDUE_PER_PAYER: usize = 100;

pub enum Funding<'a> {
    /// Verified. The payer's credit pays instead, if there is enough of it and `proves_payer`
    /// agrees. That may be costly, so it is asked only then.
    Payment { payment: Payment, proves_payer: &'a dyn Fn(&Payment) -> bool },
    /// `price` says what the order costs in the balance's asset, if it is still accepted.
    Balance { key: Digest, price: &'a dyn Fn(&Asset) -> Option<Amount> },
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
    #[error("{0}")]
    Full(&'static str),
    #[error(transparent)]
    Journal(#[from] JournalError),
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum StepError {
    #[error(transparent)]
    Illegal(#[from] Illegal),
    #[error(transparent)]
    Journal(#[from] JournalError),
}

impl Journal {
    /// Binds money to a new run. Nothing may be done with it until the commit ends.
    pub fn begin(
        &self,
        order: Order,
        funding: Funding<'_>,
        now: Timestamp,
    ) -> Result<(Hold, State, Commit), BeginError> {
        let mut books = self.books()?;
        self.check_room(&books, &order)?;
        let window = self.0.limits.payment_window;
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
                Run::tendered(order, payment, from_credit, now, window)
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
        Ok((Hold { journal: self.clone(), id }, state, self.commit_of(&mut books)))
    }

    fn check_room(&self, books: &Books, order: &Order) -> Result<(), BeginError> {
        let limits = &self.0.limits;
        if books.runs.len() >= limits.live_runs {
            return Err(BeginError::Full("too many runs are live"));
        }
        let Order::Request(order) = order else { return Ok(()) };
        if !order.safe && books.reply_bytes >= limits.journal_replies_size {
            return Err(BeginError::Full("the journal has no room for more replies"));
        }
        if books.runs_of(&order.key).any(|(_, live)| live.run.life().is_none()) {
            return Err(BeginError::Full("this request is already running"));
        }
        Ok(())
    }

    fn check_room_to_settle(&self, books: &Books, payment: &Payment) -> Result<(), BeginError> {
        if books.pending.len() - books.overdue.total >= self.0.limits.pending_payments {
            return Err(BeginError::Full("too many payments are waiting to settle"));
        }
        if books.overdue.of(&payment.payer) >= OVERDUE_PER_PAYER {
            return Err(BeginError::Full("too many of this payer's payments have no known outcome"));
        }
        Ok(())
    }

    /// Whether a payment is bound to a run, or ever paid for one.
    pub fn is_used(&self, payment: PaymentId) -> Result<bool, JournalError> {
        self.is_used_in(&*self.books()?, payment)
    }

    fn is_used_in(&self, books: &Books, payment: PaymentId) -> Result<bool, JournalError> {
        Ok(books.by_payment.contains_key(&payment)
            || books.staged.get(SPENT, &payment.0.0).is_some()
            || self.0.disk.get(SPENT, &payment.0.0)?.is_some())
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

    pub fn purchases(&self, goods: Goods) -> Result<Vec<(RunId, Run)>, JournalError> {
        let books = self.books()?;
        let runs = books.purchases.iter().map(|id| (*id, &books.runs[id].run));
        let wanted = runs.filter(|(_, run)| run.purchase().is_some_and(|purchase| purchase.goods == goods));
        Ok(wanted.map(|(id, run)| (id, run.clone())).collect())
    }

    /// Runs whose payment has no known outcome, and is not being tried for the first time.
    pub fn unresolved(&self) -> Result<Vec<RunId>, JournalError> {
        let books = self.books()?;
        Ok(books.pending.iter().copied().filter(|id| !books.runs[id].held).collect())
    }

    /// Records what was learned of one of those.
    pub fn resolve(&self, id: RunId, settlement: Settlement, now: Timestamp) -> Result<Commit, StepError> {
        let mut books = self.books()?;
        if books.runs.get(&id).is_none_or(|live| live.held) {
            return Err(Illegal.into());
        }
        books.step(id, Event::Settled(settlement), None, now, self.0.limits.payment_window)?;
        Ok(self.commit_of(&mut books))
    }

    /// Takes a live run that nobody holds, and shows it as it is then.
    pub fn hold(&self, id: RunId) -> Result<Option<(Hold, Run)>, JournalError> {
        let mut books = self.books()?;
        Ok(books.runs.get_mut(&id).filter(|live| !live.held).map(|live| {
            live.held = true;
            (Hold { journal: self.clone(), id }, live.run.clone())
        }))
    }

    /// Ends some of the runs whose time is over. True if more may be due.
    pub fn sweep(&self, now: Timestamp) -> Result<bool, JournalError> {
        let mut books = self.books()?;
        for _ in 0..SWEEP_STEPS {
            let Some((id, event)) = books.next_due(now) else { return Ok(false) };
            if books.step(id, event, None, now, self.0.limits.payment_window).is_err() {
                books.queue(id);
            }
        }
        Ok(true)
    }
}

/// The right to work on a run. Dropping it while a write is `Sent`, or a session open, counts as a crash.
#[must_use]
pub struct Hold {
    pub(super) journal: Journal,
    pub(super) id: RunId,
}

impl Hold {
    pub fn id(&self) -> RunId {
        self.id
    }

    /// Takes effect at once, and is written with the next batch. Returns the new state, unless the run ended.
    pub fn step(
        &self,
        event: Event,
        earner: Option<Earner>,
        now: Timestamp,
    ) -> Result<Option<State>, StepError> {
        Ok(self.journal.books()?.step(self.id, event, earner, now, self.journal.0.limits.payment_window)?)
    }

    /// The same, together with `edits`, and durable when it returns.
    pub async fn commit(
        &self,
        event: Event,
        earner: Option<Earner>,
        edits: Vec<Edit>,
        now: Timestamp,
    ) -> Result<Option<State>, StepError> {
        let (state, commit) = {
            let mut books = self.journal.books()?;
            let state = books.step(self.id, event, earner, now, self.journal.0.limits.payment_window)?;
            books.stage(edits);
            (state, self.journal.commit_of(&mut books))
        };
        commit.await?;
        Ok(state)
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let mut books = self.journal.0.books.lock();
        if let Some(live) = books.runs.get_mut(&self.id) {
            live.held = false;
            books.queue(self.id);
        }
    }
}
