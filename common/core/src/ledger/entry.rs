//! One movement of money.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::account::{LedgerAccount, Total};
use crate::money::{Amount, Rate, Usd};
use crate::node::NodeId;
use crate::order::RunId;
use crate::payment::{Account, Asset};
use crate::time::Timestamp;

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    Deserialize,
    strum::Display,
    strum::EnumString,
)]
#[strum(serialize_all = "snake_case")]
pub enum EntryKind {
    /// What an account held when a store of format 1 was migrated.
    Opening,
    /// A transfer from the chain. It is the payer's credit until something is charged to it.
    Payment,
    /// Money that goes into a balance or a channel.
    Deposit,
    /// A trial balance that the operator made.
    Grant,
    /// A price that is taken from a payer and held for a run.
    Charge,
    /// Money that is set aside for something other than work: a deposit or a payout.
    Hold,
    /// The held money of a run that was served becomes revenue.
    Capture,
    /// Money that goes back to the balance or the credit that it was charged to.
    Refund,
    /// What was left in a closed balance, or can no longer be spent from a channel.
    Withdrawal,
    /// A node's share of a capture.
    Earning,
    /// A transfer to the chain.
    Payout,
    /// What a transaction cost the operator, or what was kept back from a refund to cover that.
    Fee,
    /// Undoes an earlier entry, such as the hold for a payout that failed.
    Reversal,
    /// Money that was spent and never arrived.
    WriteOff,
    /// Money that can be spent now: what was clearing in a balance, or what a channel's call had held.
    Release,
    /// Money that the operator has claimed from a channel's escrow.
    Claim,
}

/// How a run ended. The entry that captures or refunds its money says so.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display, strum::EnumString)]
#[strum(serialize_all = "snake_case")]
pub enum Ending {
    /// The upstream answered with a status under 400.
    Answered,
    /// It answered with a status from 400 to 499.
    ClientError,
    /// It answered with a status of 500 or more.
    ServerError,
    ReplyTooLarge,
    OutcomeUnknown,
    /// Its time ran out before the work was done.
    Expired,
    /// The process that was working on it stopped.
    Interrupted,
    /// Its caller was refused before any work began.
    Cancelled,
    Delivered,
    Closed,
    RefundedByOperator,
    /// A stream delivered bytes, and then our own limit or its caller ended it.
    CutShort,
    /// No connection to the upstream could be made.
    Unreachable,
}

/// Who and what a run's entries are about. It never holds a caller's path, query, header or body.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Labels {
    /// The asset, and the wallet whose money it is. The address is empty where there is no wallet.
    pub payer: Arc<Account>,
    /// The id of the balance key, or the number of the channel, that was used.
    pub key: Option<RunId>,
    /// For a key with a limit, the first day of the period that the run is counted in. So a refund gives room back to
    /// the period of its charge, and never adds to a later one.
    pub key_period: Option<u32>,
    /// A pattern, such as `POST /proxy`. It is empty where no route is involved.
    pub route: Cow<'static, str>,
    pub host: Option<Box<str>>,
}

impl Labels {
    pub fn of_payer(payer: Arc<Account>) -> Self {
        Self { payer, key: None, key_period: None, route: Cow::Borrowed(""), host: None }
    }

    pub fn of_asset(asset: Asset) -> Self {
        Self::of_payer(Arc::new(Account { address: String::new(), asset }))
    }
}

/// An entry's place in the ledger's order. As text, it is the cursor of a statement.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub time: Timestamp,
    pub id: u64,
}

impl Position {
    pub const END: Self = Self::start_of(Timestamp::MAX);

    /// The position before every entry of that millisecond.
    pub const fn start_of(time: Timestamp) -> Self {
        Self { time, id: 0 }
    }

    #[must_use]
    pub fn next(self) -> Self {
        Self { id: self.id + 1, ..self }
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.time.millis(), self.id)
    }
}

impl FromStr for Position {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let (time, id) = text.split_once('-').ok_or(())?;
        let (time, id): (u64, i64) = (time.parse().map_err(drop)?, id.parse().map_err(drop)?);
        Ok(Self { time: Timestamp::from_millis(time).min(Timestamp::MAX), id: id.try_into().map_err(drop)? })
    }
}

/// `L` is how it holds its labels. A page of entries stores them once, and each entry an index.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry<L = Arc<Labels>> {
    /// The store sets it.
    pub position: Position,
    pub kind: EntryKind,
    pub from: LedgerAccount,
    pub to: LedgerAccount,
    pub amount: Amount,
    /// What the amount was worth at the time.
    pub usd: Usd,
    /// How many entries it stands for, which is more than 1 once it has been folded.
    pub count: u32,
    pub run: Option<RunId>,
    pub node: Option<NodeId>,
    pub transaction: Option<Box<str>>,
    pub ending: Option<Ending>,
    pub labels: L,
}

impl<L> Entry<L> {
    pub fn with_labels<M>(self, labels: M) -> Entry<M> {
        let Self { position, kind, from, to, amount, usd, count, run, node, transaction, ending, labels: _ } =
            self;
        Entry { position, kind, from, to, amount, usd, count, run, node, transaction, ending, labels }
    }

    /// The balance whose statement it is on. Money that is clearing counts as in its balance, so a move between
    /// the two is on no statement.
    pub fn balance(&self) -> Option<RunId> {
        let [from, to] = [&self.from, &self.to].map(|account| match account {
            LedgerAccount::Balance(id) | LedgerAccount::Clearing(id) => Some(*id),
            _ => None,
        });
        from.xor(to)
    }
}

impl Entry {
    /// `rate` is `None` for an asset that is no longer configured, whose worth is then recorded as 0.
    pub fn new(
        kind: EntryKind,
        (from, to): (LedgerAccount, LedgerAccount),
        amount: Amount,
        labels: Arc<Labels>,
        rate: Option<Rate>,
    ) -> Self {
        let usd = rate.and_then(|rate| rate.usd(amount)).unwrap_or_default();
        Self {
            position: Position::default(),
            kind,
            from,
            to,
            amount,
            usd,
            count: 1,
            run: None,
            node: None,
            transaction: None,
            ending: None,
            labels,
        }
    }

    pub fn asset(&self) -> &Asset {
        &self.labels.payer.asset
    }

    pub fn payer(&self) -> Option<&str> {
        Some(&*self.labels.payer.address).filter(|address| !address.is_empty())
    }

    /// Tells `add` how this entry changes each total of its asset.
    pub fn add_to_totals(&self, mut add: impl FnMut(Total, i128)) {
        use LedgerAccount::{Chain, Node, Paying, Refunding, Revenue};

        let amount = self.amount.signed();
        add(Total::Account(self.from.clone()), -amount);
        add(Total::Account(self.to.clone()), amount);
        add(Total::Checksum, self.checksum().into());
        for (account, other, change) in [(&self.from, &self.to, -amount), (&self.to, &self.from, amount)] {
            match (account, other) {
                (LedgerAccount::Channel(_), LedgerAccount::Escrow(_)) => {}
                (LedgerAccount::Channel(id), other) => {
                    add(Total::ChannelCommitted(*id), change);
                    if *other != LedgerAccount::Work {
                        add(Total::ChannelUsed(*id), -change);
                    }
                }
                (LedgerAccount::Unsettled(_), _) => add(Total::Unsettled, change),
                (LedgerAccount::Balance(_), _) => {
                    if let Some((key, period)) = self.labels.key.zip(self.labels.key_period) {
                        add(Total::KeySpent(key, period), change);
                    }
                }
                _ => {}
            }
        }
        let mut earn = |node: NodeId, amount: i128| {
            add(Total::NodeEarned(node), amount);
            if self.kind != EntryKind::Opening {
                add(Total::NodeDay(node, self.position.time.day()), amount);
            }
        };
        match (&self.from, &self.to, self.node) {
            (Revenue, Node(node), _) => earn(*node, amount),
            (Node(node), Revenue, _) => earn(*node, -amount),
            (Paying, Chain, Some(node)) => add(Total::NodePaid(node), amount),
            (Refunding, Chain, _) => add(Total::Returned, amount),
            (Revenue, _, _) => add(Total::Served, -amount),
            (_, Revenue, _) => add(Total::Served, amount),
            _ => {}
        }
        if self.from == Chain {
            add(Total::Received, amount);
        } else if self.to == Chain && self.kind == EntryKind::Reversal {
            add(Total::Received, -amount);
        }
    }

    /// Covers every field but the two ids, since a database assigns those after the sum was made. It finds
    /// accidents and careless edits, and is no defence against somebody who can also rewrite the totals.
    fn checksum(&self) -> u64 {
        let Self { position, kind, from, to, amount, usd, count, run: _, node, transaction, ending, labels } =
            self;
        let fields = (position.time, kind, from, to, amount, usd, count, node, transaction, ending, labels);
        match postcard::to_slice(&fields, &mut [0; 384]) {
            Ok(bytes) => xxh3_64(bytes),
            Err(_) => xxh3_64(&postcard::to_stdvec(&fields).expect("an entry can be written to memory")),
        }
    }
}
