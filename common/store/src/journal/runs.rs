//! Beginning, finding, locking and expiring runs.

use std::borrow::Cow;
use std::sync::Arc;

use smallvec::SmallVec;
use tokio::runtime::Handle;
use tollmesh_core::channel::{Channel, SignedVoucher};
use tollmesh_core::digest::Digest;
use tollmesh_core::key::UrlKey;
use tollmesh_core::ledger::{Labels, LedgerAccount, Total};
use tollmesh_core::money::Amount;
use tollmesh_core::payment::{Deferral, Payment, PaymentId, Settlement};
use tollmesh_core::reply::{Outcome as ReplyOutcome, Reply, ReplyQuery, StoredReply, UrlWrite};
use tollmesh_core::run::{
    Backing, ChannelFunds, Event, FundingSource, IllegalTransition, Member, Order, ProductKind, RequestOrder,
    Run, RunId, State, StoredRun, TIME_TO_PAY,
};
use tollmesh_core::shares::LimitReached;

use super::channels::Channels;
use super::context::{Context, REFUNDED, change_of, id_key};
use super::deferred::DeferredPayments;
use super::keys;
use super::run_lock::{RunLock, StepError};
use super::run_set::RunSet;
use super::unfinal::exposure_of_wallet;
use crate::backend::{
    BalanceKey, Change, Claim, Commit, Edit, Load, Outcome, Rejection, RunFilter, RunQuery, RunWrite,
};
use crate::codec::decode;
use crate::error::JournalError;
use crate::off_runtime::off_runtime;

/// By id, the runs whose replies a challenge has extended. See [`TIME_TO_PAY`].
const EXTENDED: &str = "journal.extended";
/// Such a mark is made while its run is under way, and must outlast it.
const EXTENDED_FOR: std::time::Duration = std::time::Duration::from_secs(86_400);
const SWEPT_AT_ONCE: usize = 200;

#[derive(Clone)]
pub struct Runs(pub(super) Arc<Context>);

pub struct NewRun {
    pub order: Order,
    /// For its entries: a pattern such as `POST /proxy`, and the upstream's host.
    pub route: Cow<'static, str>,
    pub host: Option<Box<str>>,
    /// The balance that a top-up goes to.
    pub deposit_to: Option<RunId>,
    /// They are checked in the step that begins the run, so two callers can never both begin one request's run.
    pub claims: SmallVec<[Claim; 2]>,
}

#[derive(Clone, Copy)]
pub enum PaidBy<'a> {
    /// A verified payment, which is to be settled. `price` is what it would cost with no fee or minimum charge.
    Payment {
        payment: &'a Payment,
        price: Amount,
    },
    /// The credit of the wallet that a payment proves. The payment is used up, and never settled.
    Credit {
        payment: &'a Payment,
        price: Amount,
    },
    Balance {
        key: &'a BalanceKey,
        amount: Amount,
    },
    /// A voucher, which must cover `amount` as well as all that its channel has committed.
    Voucher {
        channel: &'a Channel,
        voucher: &'a SignedVoucher,
        amount: Amount,
    },
    /// A verified `upto` payment, which is settled after the work.
    Deferred {
        payment: &'a Payment,
        price: Amount,
        terms: Deferral,
    },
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
    #[error("what is left of this key's limit does not cover this call")]
    KeyLimitReached,
    #[error("this key may not pay for the route {0}")]
    RouteNotAllowed(Cow<'static, str>),
    #[error("the payment behind this money is not final yet")]
    NotFinal,
    #[error("the voucher, or the channel's deposit, does not cover this call")]
    NotCovered,
    #[error("too much is unsettled for upto to be taken now; pay in another way")]
    ExposureFull,
    #[error(
        "this wallet has another upto payment unsettled, and its funds or its permit cover only one; try again in a moment"
    )]
    WalletUnsettled,
    #[error("another caller has taken this request up")]
    Overtaken,
    #[error("{0}")]
    Full(LimitReached),
    #[error(transparent)]
    Journal(#[from] JournalError),
}

/// A change that makes this process a run's owner, and whose outcome is not known yet.
///
/// If its caller gives up, the change may still be applied, and the run would then have an owner who never works on
/// it. So dropping this waits for the outcome in the background, and lets the run go.
struct Acquiring<'a> {
    context: &'a Arc<Context>,
    member: Member,
    is_new: bool,
    pending: Option<(Commit, Arc<StoredRun>)>,
}

impl Acquiring<'_> {
    fn lock_of(
        context: &Arc<Context>,
        member: Member,
        mut run: Arc<StoredRun>,
        inserted: Option<RunId>,
    ) -> RunLock {
        if let Some(id) = inserted {
            Arc::make_mut(&mut run).id = id;
        }
        RunLock::new(context.clone(), member, run)
    }

    async fn finish_new(self) -> Result<RunLock, BeginError> {
        self.finish().await?.map_err(|why| match why {
            Rejection::Conflict => BeginError::Overtaken,
            Rejection::PaymentUsed => BeginError::PaymentUsed,
            Rejection::KeyClosed => BeginError::UnknownKey,
            Rejection::Overdrawn => BeginError::BalanceTooLow,
            Rejection::Full(why) => BeginError::Full(why),
        })
    }

    async fn finish(mut self) -> Result<Result<RunLock, Rejection>, JournalError> {
        let outcome = self.pending.as_mut().expect("it is finished once").0.outcome().await;
        if let Outcome::InDoubt(error) = outcome {
            return Err(error);
        }
        let (_, run) = self.pending.take().expect("it is finished once");
        match outcome {
            Outcome::Applied(id) => {
                Ok(Ok(Self::lock_of(self.context, self.member, run, self.is_new.then_some(id))))
            }
            Outcome::Rejected(why) => Ok(Err(why)),
            Outcome::Failed(error) | Outcome::InDoubt(error) => Err(error),
        }
    }
}

impl Drop for Acquiring<'_> {
    fn drop(&mut self) {
        let (Some((commit, run)), Ok(runtime)) = (self.pending.take(), Handle::try_current()) else { return };
        let (context, member, is_new) = (self.context.clone(), self.member, self.is_new);
        runtime.spawn(async move {
            if let Outcome::Applied(id) = commit.final_outcome().await {
                let lock = Acquiring::lock_of(&context, member, run, is_new.then_some(id));
                if is_new {
                    let _ = lock.step(Event::Cancelled, None, context.store.now());
                }
            }
        });
    }
}

impl Runs {
    /// Binds money to a new run. It is durable when this returns.
    pub async fn begin(&self, new: NewRun, paid_by: PaidBy<'_>) -> Result<RunLock, BeginError> {
        if matches!(paid_by, PaidBy::Balance { key, .. } if !key.may_pay_for(&new.route)) {
            return Err(BeginError::RouteNotAllowed(new.route));
        }
        let reserved = match paid_by {
            PaidBy::Credit { payment: Payment { payer, .. }, .. } => {
                Box::pin(exposure_of_wallet(&*self.0.store, payer))
                    .await?
                    .saturating_minus(self.0.allowance(&payer.asset))
            }
            _ => Amount::ZERO,
        };
        match self.insert(new, paid_by, reserved).finish_new().await {
            Err(BeginError::BalanceTooLow) => Err(Box::pin(self.why_too_low(paid_by, reserved)).await?),
            begun => begun,
        }
    }

    /// Tells money that is missing from money that is there and not final.
    async fn why_too_low(&self, paid_by: PaidBy<'_>, reserved: Amount) -> Result<BeginError, JournalError> {
        let is_not_final = match paid_by {
            PaidBy::Balance { key, amount } => {
                let clearing = self.0.amount(&key.buyer.asset, LedgerAccount::Clearing(key.balance)).await?;
                let available = self.0.amount(&key.buyer.asset, LedgerAccount::Balance(key.balance)).await?;
                // If both have room by now, a refund has come since, and the limit is the likelier to have been full.
                if keys::usage(&self.0, key)
                    .await?
                    .is_some_and(|usage| usage.left < amount || available >= amount)
                {
                    return Ok(BeginError::KeyLimitReached);
                }
                clearing != Amount::ZERO && clearing.plus(available) >= amount
            }
            PaidBy::Voucher { channel, voucher, amount } => {
                let needed = Channels(self.0.clone()).usage(channel).await?.committed.plus(amount);
                let is_not_final = channel.limit() < needed && needed <= voucher.amount.min(channel.backed());
                return Ok(if is_not_final { BeginError::NotFinal } else { BeginError::NotCovered });
            }
            PaidBy::Deferred { payment, terms, .. } => {
                let exposure = DeferredPayments(self.0.clone()).exposure(&payment.payer.asset).await?;
                let is_full = exposure.plus(payment.amount) > terms.exposure;
                return Ok(if is_full { BeginError::ExposureFull } else { BeginError::WalletUnsettled });
            }
            PaidBy::Credit { .. } | PaidBy::Payment { .. } => reserved != Amount::ZERO,
        };
        Ok(if is_not_final { BeginError::NotFinal } else { BeginError::BalanceTooLow })
    }

    fn insert(
        &self,
        NewRun { order, route, host, deposit_to, claims }: NewRun,
        paid_by: PaidBy<'_>,
        reserved: Amount,
    ) -> Acquiring<'_> {
        let Context { store, limits, .. } = &*self.0;
        let (now, window, member) = (store.now(), limits.get().payment_window, store.cluster().me());
        let (run, price, payer, key) = match paid_by {
            PaidBy::Payment { payment, price } => (
                Run::paid_by_payment(order, payment.clone(), false, now, window),
                price,
                Arc::new(payment.payer.clone()),
                None,
            ),
            PaidBy::Credit { payment, price } => {
                let run =
                    Run { amount: price, ..Run::paid_by_payment(order, payment.clone(), true, now, window) };
                (run, price, Arc::new(payment.payer.clone()), None)
            }
            PaidBy::Balance { key, amount } => {
                let run = Run::debited(order, key.funds(), amount, now, window);
                (run, amount, key.buyer.clone(), Some(key.id))
            }
            PaidBy::Voucher { channel: Channel { number, terms, .. }, amount, .. } => {
                let funds =
                    Box::new(ChannelFunds { id: terms.id, number: *number, payer: terms.payer.clone() });
                let run = Run::debited(order, FundingSource::Channel(funds), amount, now, window);
                (run, amount, Arc::new(terms.payer.clone()), Some(*number))
            }
            PaidBy::Deferred { payment, price, terms } => {
                let run = Run::paid_by_payment(
                    order,
                    payment.clone(),
                    false,
                    now,
                    window.min(terms.start_by.since(now)),
                );
                (
                    Run { state: State::Paid { connected: false }, ..run },
                    price,
                    Arc::new(payment.payer.clone()),
                    None,
                )
            }
        };
        let backing = match paid_by {
            PaidBy::Balance { key, .. } if key.is_grant() => Backing::Grant,
            PaidBy::Deferred { .. } => Backing::Deferred,
            _ => Backing::Chain,
        };
        let rate = self.0.rate(&payer.asset);
        let limit = match paid_by {
            PaidBy::Balance { key, .. } => key.limit.as_deref(),
            _ => None,
        };
        let key_period = limit.map(|limit| limit.period(now).start);
        let labels = Arc::new(Labels { payer, key, key_period, route, host });
        let run = Arc::new(StoredRun {
            owner: Some(member),
            deposit_to,
            price,
            ..StoredRun::new(run, labels, backing)
        });
        let entries = (run.held() != Amount::ZERO).then(|| run.charge(rate)).into_iter().collect();
        let change = Change { reserved, ..Change::of_run(run.clone(), RunWrite::Insert(claims), entries) };
        let commit = match paid_by {
            PaidBy::Voucher { channel, voucher, .. } => {
                let overdrafts =
                    vec![(Total::ChannelCommitted(channel.number), voucher.amount.min(channel.limit()))];
                self.0.vouchers.submit(&**store, Change { overdrafts, ..change }, channel.number, voucher)
            }
            PaidBy::Deferred { terms, .. } => {
                let overdrafts =
                    vec![(Total::Unsettled, terms.exposure), (Total::Account(run.source()), terms.cover)];
                store.submit(Change { overdrafts, ..change })
            }
            _ => {
                let spent = key.zip(key_period).map(|(key, period)| Total::KeySpent(key, period));
                let overdrafts = spent.zip(limit.map(|limit| limit.amount(rate))).into_iter().collect();
                store.submit(Change { spends_key: key, overdrafts, ..change })
            }
        };
        Acquiring { context: &self.0, member, is_new: true, pending: Some((commit, run)) }
    }

    /// Takes a run that has no owner. `None` if it has one, or has changed since it was read.
    ///
    /// It is also `None` if the owner died after sending a write, or in a session. Only [`Self::sweep`] ends such a run.
    pub async fn lock(&self, run: &StoredRun) -> Result<Option<RunLock>, JournalError> {
        if run.owner.is_some() || matches!(run.next_event(), Some((_, Event::Restarted))) {
            return Ok(None);
        }
        let (store, member) = (&self.0.store, self.0.store.cluster().me());
        let (owned, change) =
            change_of(StoredRun { owner: Some(member), ..run.clone() }, RunWrite::Replace, Vec::new());
        let acquiring = Acquiring {
            context: &self.0,
            member,
            is_new: false,
            pending: Some((store.submit(change), owned)),
        };
        let Ok(mut lock) = acquiring.finish().await? else { return Ok(None) };
        lock.was_refunded = !run.is_unfinished() && store.record(REFUNDED, &id_key(run.id)).await?.is_some();
        Ok(Some(lock))
    }

    pub async fn find(&self, query: &RunQuery) -> Result<RunSet, JournalError> {
        let (store, mut extended) = (&self.0.store, Vec::new());
        let runs = store.find_runs(query).await?;
        for run in runs.iter().filter(|run| run.is_extendable()) {
            let is_recent = run
                .run
                .freshness()
                .is_some_and(|freshness| query.arrived < freshness.recorded_at + TIME_TO_PAY);
            if is_recent && store.record(EXTENDED, &id_key(run.id)).await?.is_some() {
                extended.push(run.id);
            }
        }
        Ok(RunSet { runs, extended, last_write: query.url.and_then(|url| store.url_writes().last(url)) })
    }

    /// A run that is unfinished, or that a payment paid for.
    pub async fn get(&self, id: RunId) -> Result<Option<Arc<StoredRun>>, JournalError> {
        self.0.store.run(id).await
    }

    /// The run that a payment is bound to, however long ago it ended. A payment that has one is used.
    pub async fn of_payment(&self, payment: PaymentId) -> Result<Option<Arc<StoredRun>>, JournalError> {
        Ok(self.0.store.find_runs(&RunQuery { payment: Some(payment), ..RunQuery::default() }).await?.pop())
    }

    /// The same, but only within the payment's window.
    pub async fn live_of_payment(&self, payment: PaymentId) -> Result<Option<Arc<StoredRun>>, JournalError> {
        Ok(self.of_payment(payment).await?.filter(|run| run.is_live_at(self.0.store.now())))
    }

    /// The unfinished purchase whose secret has this digest.
    pub async fn of_secret(&self, secret: Digest) -> Result<Option<Arc<StoredRun>>, JournalError> {
        Ok(self.0.store.unfinished_runs(RunFilter::Secret(secret), 1).await?.pop())
    }

    pub async fn unfinished_purchases(
        &self,
        product: ProductKind,
    ) -> Result<Vec<Arc<StoredRun>>, JournalError> {
        self.0.store.unfinished_runs(RunFilter::Purchases(product), usize::MAX).await
    }

    /// The runs whose payment has no known outcome, and is not being tried for the first time.
    pub async fn unresolved(&self) -> Result<Vec<Arc<StoredRun>>, JournalError> {
        let mut runs = self.0.store.unfinished_runs(RunFilter::Pending, usize::MAX).await?;
        runs.retain(|run| run.owner.is_none());
        Ok(runs)
    }

    /// Records what was learnt of one of those.
    pub async fn resolve(&self, id: RunId, settlement: Settlement) -> Result<(), StepError> {
        loop {
            let run = self.get(id).await?.filter(|run| run.owner.is_none()).ok_or(IllegalTransition)?;
            if self.submit_step(&run, Event::Settled(settlement.clone()))?.was_applied().await? {
                return Ok(());
            }
        }
    }

    /// A step of a run that has no owner. It is rejected if the run has changed since it was read.
    fn submit_step(&self, run: &StoredRun, event: Event) -> Result<Commit, IllegalTransition> {
        let mut next = run.clone();
        let entries = next.step(event, self.0.step_context(run, None, self.0.store.now()))?;
        Ok(self.0.store.submit(change_of(next, RunWrite::Replace, entries).1))
    }

    /// Ends some of the runs whose time is over, or whose owner has died. Returns whether there may be more.
    pub async fn sweep(&self) -> Result<bool, JournalError> {
        let due = self.0.store.unfinished_runs(RunFilter::Due(self.0.store.now()), SWEPT_AT_ONCE).await?;
        let commits: Vec<_> =
            due.iter().filter_map(|run| self.submit_step(run, run.next_event()?.1).ok()).collect();
        let may_be_more = commits.len() == SWEPT_AT_ONCE;
        for commit in commits {
            commit.was_applied().await?;
        }
        Ok(may_be_more)
    }

    /// The reply of a run that is done. `None` if the store does not have it: it is a read's, or it has expired.
    pub async fn reply(&self, stored: &StoredRun) -> Result<Option<Reply>, JournalError> {
        let Some((order, freshness)) = stored.run.request().zip(stored.run.freshness()) else {
            return Ok(None);
        };
        let outcome = match stored.reply_bytes {
            0 if order.safe => return Ok(None),
            // A restart ended it, and the step that says so may not be durable yet.
            0 => self.0.store.flush().await.map(|()| ReplyOutcome::Unknown)?,
            _ => match self.0.store.reply(stored).await? {
                Some(row) => off_runtime(row.len(), || decode("a reply", &row))?,
                None => return Ok(None),
            },
        };
        let reply = StoredReply { run: stored.id, freshness, content: RequestOrder::content(order), outcome };
        Ok(Some(off_runtime(reply.outcome.body_size(), || Reply::new(reply))))
    }

    /// Reads of `url` whose runs are numbered up to this are out of date. It is known while the store is down.
    pub fn stale_through(&self, url: UrlKey) -> RunId {
        self.0.store.url_writes().stale_through(url)
    }

    /// For a write that has no run. It ends the stored reads of `url`, and supersedes other writes to it.
    pub fn record_write(&self, url: UrlKey, write: UrlWrite) {
        self.0.store.submit_unawaited(Change { url_write: Some((url, write)), ..Change::default() });
    }

    /// Gives the unpaid caller of `query`, whose key is the shared one, time to pay and join its payer's run.
    pub async fn note_challenge(&self, query: &ReplyQuery) -> Result<(), JournalError> {
        let runs = self.0.store.runs_to_extend(query).await?;
        if runs.is_empty() {
            return Ok(());
        }
        let marks = runs
            .into_iter()
            .map(|id| Edit::put(EXTENDED, id_key(id), "").expiring(query.arrived + EXTENDED_FOR));
        // The payment may go to another coordinator, or come after a restart.
        self.0.store.submit(Change::of_edits(marks.collect())).await
    }

    pub async fn load(&self) -> Result<Load, JournalError> {
        self.0.store.load().await
    }
}
