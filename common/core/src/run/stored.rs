//! A run as a store keeps it, and the ledger entries that its steps make.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::step::{Effect, Event, IllegalTransition};
use super::{FundingSource, ProductKind, Run, Share, State};
use crate::key::RequestKey;
use crate::ledger::{Ending, Entry, EntryKind, Labels, LedgerAccount};
use crate::money::{Amount, Rate};
use crate::node::NodeId;
use crate::order::RunId;
use crate::payment::Settlement;
use crate::reply::{Freshness, ReplyQuery};
use crate::time::Timestamp;

/// A stock client sends every call unpaid first. If the reply is its payer's alone, that call is challenged, and
/// its payment comes a moment later. Under a TTL of 0 the reply would be gone by then, and a replica would repeat
/// the write. So a challenge keeps the reply for at least this long.
pub const TIME_TO_PAY: Duration = Duration::from_secs(5);
/// A stored reply outlasts its run by this long, for callers who arrived in time and had to wait.
const REPLY_GRACE: Duration = Duration::from_secs(5);

/// How often a paid read runs again for free, once any of its reply has been delivered.
const FREE_RERUNS_MAX: u8 = 3;

/// A process that can own runs. Each time a coordinator joins its cluster, it is a new member.
pub type Member = u64;

/// The node that did a piece of work, and its share of what that earns.
#[derive(Clone, Copy, Debug)]
pub struct Earner {
    pub node: NodeId,
    pub share: Share,
}

/// What stands behind a run's money.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Backing {
    Chain,
    /// A trial balance. No node earns from it, and it is never revenue.
    Grant,
    /// A flagged payment. No node earns from it, and it never becomes credit until the operator confirms it.
    Unconfirmed,
    /// A payment whose block is not final. Little of it can be spent, and none is paid out.
    Unfinal,
    /// A payment that a reorganisation undid for good. What it bought has been taken back.
    Revoked,
    /// An `upto` payment that has not been settled. That is done after the work, for what it cost.
    Deferred,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Retention {
    Live,
    /// It is over, and stays only as the record of its payment.
    Ended {
        refund: Amount,
    },
    /// The store removes it.
    Deleted,
}

/// `L` is how it holds its labels, of which a store may leave out what it has elsewhere.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredRun<L = Arc<Labels>> {
    /// The store sets it when the run begins.
    pub id: RunId,
    /// Counts its changes, so that a change which was made from an old copy is refused.
    pub version: u32,
    /// The member that is working on it. Nobody else changes it meanwhile, and time does not end it.
    pub owner: Option<Member>,
    pub run: Run,
    pub labels: L,
    pub backing: Backing,
    /// The part of its amount that a node has a share of. The rest is for the fee, or a minimum charge.
    pub price: Amount,
    /// What settling its payment cost. That much never goes back to its payer.
    pub fee: Amount,
    /// The part of its price that a meter found unused, and that has gone back.
    pub unused: Amount,
    /// What an open session is charged, however little it uses.
    pub least: Amount,
    pub retention: Retention,
    /// The size of its reply in the store, or 0 if the store has none.
    pub reply_bytes: u32,
    /// How often its reply, or a part of it, has been delivered.
    pub deliveries: u8,
    /// The balance that a top-up goes to.
    pub deposit_to: Option<RunId>,
    /// What nodes have earned in a session so far. It is entered in the ledger when the session ends.
    pub earnings: Vec<(NodeId, Amount)>,
}

/// What a step needs to know, beside its event.
#[derive(Clone, Copy)]
pub struct StepContext {
    pub now: Timestamp,
    pub payment_window: Duration,
    pub rate: Option<Rate>,
    pub earner: Option<Earner>,
    /// How the run ends, if the event alone does not say.
    pub ending: Option<Ending>,
    /// What a metered request used, in the step that records its reply. It is charged no more than its price.
    pub cost: Option<Amount>,
}

impl<L> StoredRun<L> {
    pub fn with_labels<M>(self, labels: M) -> StoredRun<M> {
        let Self {
            id,
            version,
            owner,
            run,
            labels: _,
            backing,
            price,
            fee,
            unused,
            least,
            retention,
            reply_bytes,
            deliveries,
            deposit_to,
            earnings,
        } = self;
        StoredRun {
            id,
            version,
            owner,
            run,
            labels,
            backing,
            price,
            fee,
            unused,
            least,
            retention,
            reply_bytes,
            deliveries,
            deposit_to,
            earnings,
        }
    }
}

impl StoredRun {
    pub fn new(run: Run, labels: Arc<Labels>, backing: Backing) -> Self {
        Self {
            id: RunId::default(),
            version: 0,
            owner: None,
            price: run.amount,
            fee: Amount::ZERO,
            unused: Amount::ZERO,
            least: Amount::ZERO,
            run,
            labels,
            backing,
            retention: Retention::Live,
            reply_bytes: 0,
            deliveries: 0,
            deposit_to: None,
            earnings: Vec::new(),
        }
    }

    pub fn key(&self) -> Option<RequestKey> {
        self.run.request().map(|order| order.key)
    }

    /// Whether it still has to be worked on, or to be ended by time.
    pub fn is_unfinished(&self) -> bool {
        self.retention == Retention::Live && !matches!(self.run.state, State::Done(_) | State::Delivered)
    }

    /// Whether a read may still run again for free, once it has made `more` deliveries.
    pub fn has_free_rerun_after(&self, more: u8) -> bool {
        self.deliveries.saturating_add(more) <= FREE_RERUNS_MAX
    }

    /// Whether its payment still leads to it. After that, the payment is merely used.
    pub fn is_live_at(&self, now: Timestamp) -> bool {
        self.is_unfinished()
            || self.owner.is_some()
            || self.retention == Retention::Live && self.run.due().is_some_and(|due| now < due)
    }

    /// When time next changes it, unless somebody owns it then, and by which event.
    pub fn next_event(&self) -> Option<(Timestamp, Event)> {
        match self.run.state {
            _ if !self.is_unfinished() => None,
            // These states exist only while a task works on the run. Without an owner, that task has died.
            State::Sent | State::InSession { .. } => Some((Timestamp::default(), Event::Restarted)),
            _ => self.run.due().map(|due| (due, Event::Tick)),
        }
    }

    /// Callers who arrive before this must find it under its key.
    pub fn keyed_until(&self) -> Timestamp {
        let Some(order) = self.run.request().filter(|_| self.retention == Retention::Live) else {
            return Timestamp::default();
        };
        match self.run.state {
            // Its money is credited if it ever lands, so it keeps nobody from paying afresh.
            State::Overdue => Timestamp::default(),
            // A read whose reply is not in the store only stands for a free rerun, if the cache loses that reply.
            State::Done(freshness) if order.safe && self.reply_bytes == 0 => match freshness.credited {
                true => Timestamp::default(),
                false => self.longest_life(freshness).min(self.run.deadline),
            },
            State::Done(freshness) => self.longest_life(freshness),
            _ => Timestamp::MAX,
        }
    }

    fn longest_life(&self, freshness: Freshness) -> Timestamp {
        if self.is_extendable() {
            freshness.pinned_for_at_least(TIME_TO_PAY).ends()
        } else {
            freshness.ends()
        }
    }

    /// When the store may drop its reply. It does not change once the run is done.
    pub fn reply_expires_at(&self) -> Timestamp {
        let life = self.run.freshness().map(|freshness| self.longest_life(freshness));
        life.max(self.run.due()).unwrap_or_default() + REPLY_GRACE
    }

    /// Whether it is a wallet's or a channel's run whose reply may last less than [`TIME_TO_PAY`].
    pub fn is_extendable(&self) -> bool {
        let is_short = self
            .run
            .request()
            .is_some_and(|order| Duration::from_millis(order.ttl_millis.into()) < TIME_TO_PAY);
        is_short && self.run.funds.balance().is_none() && self.retention == Retention::Live
    }

    /// Whether a challenge for `query`, whose key is the shared one, gives its reply [`TIME_TO_PAY`].
    pub fn is_extended_by(&self, query: &ReplyQuery) -> bool {
        let would_serve = |freshness: Freshness| {
            freshness.serves(query.arrived, query.ttl) && query.arrived < freshness.recorded_at + TIME_TO_PAY
        };
        self.is_extendable() && self.key() != Some(query.key) && self.run.freshness().is_none_or(would_serve)
    }

    /// The part of [`LedgerAccount::Work`] that is this run's.
    pub fn held(&self) -> Amount {
        if self.is_unfinished() && !self.run.is_pending() { self.run.amount } else { Amount::ZERO }
    }

    /// What has gone back to its payer.
    pub fn refunded(&self) -> Amount {
        self.refundable(match self.retention {
            _ if self.run.is_credited() => self.run.amount,
            Retention::Ended { refund } => refund,
            _ => self.unused,
        })
    }

    /// What is still to be collected for a finished `upto` payment.
    pub fn uncollected(&self) -> Amount {
        let is_due = self.backing == Backing::Deferred && !self.is_unfinished();
        if is_due { self.run.amount.saturating_minus(self.refunded()) } else { Amount::ZERO }
    }

    fn refundable(&self, refund: Amount) -> Amount {
        refund.min(self.run.amount.minus(self.fee).unwrap_or_default())
    }

    /// The balance that it has put its money into.
    pub fn deposited_to(&self) -> Option<RunId> {
        (self.is_deposit() && self.run.state == State::Delivered).then(|| self.deposit_to.unwrap_or(self.id))
    }

    fn is_deposit(&self) -> bool {
        self.run
            .purchase()
            .is_some_and(|purchase| matches!(purchase.product, ProductKind::Balance | ProductKind::TopUp))
    }

    /// The account that its price is charged to, and that a refund goes back to.
    pub fn source(&self) -> LedgerAccount {
        match (&self.run.funds, self.backing) {
            (FundingSource::Balance(id) | FundingSource::LimitedKey { balance: id, .. }, _) => {
                LedgerAccount::Balance(*id)
            }
            (FundingSource::Channel(channel), _) => LedgerAccount::Channel(channel.number),
            (FundingSource::Payment(bound), Backing::Deferred) => {
                LedgerAccount::Unsettled(bound.payment.payer.address.clone())
            }
            (FundingSource::Payment(_), Backing::Unconfirmed) => LedgerAccount::Unconfirmed,
            (FundingSource::Payment(_), Backing::Revoked) => LedgerAccount::Losses,
            (FundingSource::Payment(bound), _) => LedgerAccount::Credit(bound.payment.payer.address.clone()),
        }
    }

    /// The account that its money goes to once it is earned.
    pub fn destination(&self) -> LedgerAccount {
        if self.backing == Backing::Grant { LedgerAccount::Grants } else { LedgerAccount::Revenue }
    }

    pub fn entry(
        &self,
        kind: EntryKind,
        accounts: (LedgerAccount, LedgerAccount),
        amount: Amount,
        rate: Option<Rate>,
    ) -> Entry {
        Entry { run: Some(self.id), ..Entry::new(kind, accounts, amount, self.labels.clone(), rate) }
    }

    /// The entry that takes its price from its payer.
    pub fn charge(&self, rate: Option<Rate>) -> Entry {
        let kind = if self.is_deposit() { EntryKind::Hold } else { EntryKind::Charge };
        self.entry(kind, (self.source(), LedgerAccount::Work), self.run.amount, rate)
    }

    /// Takes one step, and returns the entries that must be stored in the same commit as its new state.
    pub fn step(&mut self, event: Event, context: StepContext) -> Result<Vec<Entry>, IllegalTransition> {
        if self.retention != Retention::Live {
            return Err(IllegalTransition);
        }
        let ending = context.ending.or(match event {
            Event::Restarted => Some(Ending::Interrupted),
            Event::Cancelled | Event::Revoked => Some(Ending::Cancelled),
            Event::Delivered => Some(Ending::Delivered),
            Event::Closed { .. } => Some(Ending::Closed),
            Event::BrokeOff { .. } => Some(Ending::CutShort),
            Event::Tick | Event::Settled(_) => Some(Ending::Expired),
            _ => None,
        });
        let landing = match event {
            Event::Settled(Settlement::Landed { fee, is_final, .. }) => Some((fee, is_final)),
            _ => None,
        };
        let (mut held, before) = (self.held(), self.run.state);
        let delivers = matches!(event, Event::Replied { .. } | Event::BrokeOff { .. });
        let least = match event {
            Event::Opened { least } => least,
            Event::NeverOpened { .. } => Amount::ZERO,
            _ => self.least,
        };
        let mut effect = self.run.step(event, context.now, context.payment_window)?;
        self.least = least;
        if !matches!(before, State::InSession { .. }) {
            effect.earned = effect.earned.scaled(self.price, self.run.amount);
        } else if effect.ends {
            // Only the price goes back. What an offer added to that was for its fee.
            let used = self.run.amount.saturating_minus(effect.refund);
            effect.refund = self.price.saturating_minus(used.max(least));
        }
        self.deliveries = self.deliveries.saturating_add(delivers.into());
        if let Some(cost) = context.cost.filter(|_| held != Amount::ZERO && effect.refund == Amount::ZERO) {
            // An `upto` payment that bought nothing is never settled, so it has no fee to cover.
            let is_free = cost == Amount::ZERO && self.backing == Backing::Deferred;
            self.unused = if is_free { held } else { self.price.saturating_minus(cost) };
            effect.refund = self.unused;
        } else if held == Amount::ZERO && self.backing == Backing::Deferred && self.run.is_credited() {
            // A read was run again and failed, while its first run's cost is being settled. That stays owed.
            (effect.refund, self.run.state) = (Amount::ZERO, before);
        } else if held == Amount::ZERO {
            // A read that was run again has had this part back already.
            effect.refund = effect.refund.saturating_minus(self.unused);
        }
        if let Some((fee, is_final)) = landing {
            (self.fee, self.backing) = (fee, if is_final { Backing::Chain } else { Backing::Unfinal });
        }
        if effect.ends {
            let is_kept = self.run.bound_payment().is_some() && !effect.releases;
            self.retention =
                if is_kept { Retention::Ended { refund: effect.refund } } else { Retention::Deleted };
        }
        let mut entries = Vec::new();
        if effect.received {
            entries = self.receive(context.rate);
            held = self.run.amount;
        }
        self.note_earning(effect.earned, context.earner);
        if !self.is_unfinished() {
            let closing = self.close(held, effect, context);
            entries.extend(closing.map(|entry| Entry { ending, ..entry }));
            entries.extend(self.take_earnings(context.rate));
        }
        entries.retain(|entry| entry.amount != Amount::ZERO);
        Ok(entries)
    }

    fn receive(&mut self, rate: Option<Rate>) -> Vec<Entry> {
        let Some(bound) = self.run.bound_payment() else { return Vec::new() };
        if bound.flag.is_some() {
            self.backing = Backing::Unconfirmed;
            return vec![self.charge(rate)];
        }
        let payment =
            self.entry(EntryKind::Payment, (LedgerAccount::Chain, self.source()), self.run.amount, rate);
        let transaction = Some(bound.transaction.as_str().into()).filter(|_| !bound.transaction.is_empty());
        let fee = self.entry(EntryKind::Fee, (LedgerAccount::Fees, LedgerAccount::Chain), self.fee, rate);
        vec![
            Entry { transaction: transaction.clone(), ..payment },
            self.charge(rate),
            Entry { transaction, ..fee },
        ]
    }

    fn note_earning(&mut self, earned: Amount, earner: Option<Earner>) {
        let Some(Earner { node, share }) =
            earner.filter(|_| matches!(self.backing, Backing::Chain | Backing::Unfinal))
        else {
            return;
        };
        match self.earnings.iter_mut().find(|(earlier, _)| *earlier == node) {
            Some((_, sum)) => *sum = sum.plus(share.from(earned)),
            None => self.earnings.push((node, share.from(earned))),
        }
    }

    /// Divides the money that the run held between its payer and the operator.
    fn close(
        &self,
        held: Amount,
        effect: Effect,
        context: StepContext,
    ) -> impl Iterator<Item = Entry> + use<> {
        let kept = held.minus(effect.refund).unwrap_or_default();
        let (kind, to) = match effect.deposits {
            true => (EntryKind::Deposit, LedgerAccount::Balance(self.deposit_to.unwrap_or(self.id))),
            false => (EntryKind::Capture, self.destination()),
        };
        let node = self.earnings.last().map(|(node, _)| *node).or(context.earner.map(|earner| earner.node));
        // The cost goes by way of a channel's account, so that its entries show what can be claimed.
        let is_channel = matches!(self.run.funds, FundingSource::Channel(_));
        let release = is_channel.then(|| {
            self.entry(EntryKind::Release, (LedgerAccount::Work, self.source()), kept, context.rate)
        });
        let taken_from = if is_channel { self.source() } else { LedgerAccount::Work };
        let capture = Entry { node, ..self.entry(kind, (taken_from, to), kept, context.rate) };
        // A read that was run again, and failed this time, had already been captured.
        let from = if held == Amount::ZERO { self.destination() } else { LedgerAccount::Work };
        let entry = |kind, accounts, amount| {
            (amount != Amount::ZERO).then(|| self.entry(kind, accounts, amount, context.rate))
        };
        let refund = self.refundable(effect.refund);
        let kept_back = effect.refund.min(held).minus(refund).unwrap_or_default();
        let clearing = self.deposited_to().filter(|_| effect.deposits && self.backing == Backing::Unfinal);
        let others = [
            (refund != Amount::ZERO)
                .then(|| self.entry(EntryKind::Refund, (from, self.source()), refund, context.rate)),
            entry(EntryKind::Fee, (LedgerAccount::Work, LedgerAccount::Revenue), kept_back),
            clearing.and_then(|id| {
                entry(EntryKind::Hold, (LedgerAccount::Balance(id), LedgerAccount::Clearing(id)), kept)
            }),
        ];
        release.into_iter().chain([capture]).chain(others.into_iter().flatten())
    }

    fn take_earnings(&mut self, rate: Option<Rate>) -> Vec<Entry> {
        let entry = |(node, amount)| Entry {
            node: Some(node),
            ..self.entry(
                EntryKind::Earning,
                (LedgerAccount::Revenue, LedgerAccount::Node(node)),
                amount,
                rate,
            )
        };
        let entries = self.earnings.iter().copied().map(entry).collect();
        self.earnings = Vec::new();
        entries
    }
}
