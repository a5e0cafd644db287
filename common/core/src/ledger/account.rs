//! The places where money can be, and the running sums that a store keeps.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::node::NodeId;
use crate::order::RunId;

/// Each account exists once for each asset.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum LedgerAccount {
    /// The outside world. Payments come from it and payouts go to it, so its sum is negative.
    Chain,
    /// Money that is held for runs which have not finished.
    Work,
    Revenue,
    /// What settling and paying out have cost.
    Fees,
    /// The source of trial balances. No chain backs it, so what is spent of it comes back here.
    Grants,
    Losses,
    /// The source of payments that were served although nobody has seen them land.
    Unconfirmed,
    /// Credits that are on their way back to their payers.
    Refunding,
    /// Earnings that are on their way to their nodes.
    Paying,
    /// What the wallet with this address has paid that bought nothing.
    Credit(String),
    Balance(RunId),
    /// What a node has earned, and has not been sent yet.
    Node(NodeId),
    /// The part of a balance that cannot be spent yet, because the block of its payment is not final.
    Clearing(RunId),
    /// What the payer of a channel can still spend. The money is in x402's escrow, and not with the operator.
    Channel(RunId),
    /// The source of a channel's money. Its sum is minus what has not been claimed or gone back.
    Escrow(RunId),
    /// The source of this wallet's `upto` payments. Its sum is minus what has not been settled yet.
    Unsettled(String),
}

impl LedgerAccount {
    /// Whether the money in it is somebody else's, so that it can never be overdrawn.
    pub fn is_owed(&self) -> bool {
        matches!(
            self,
            Self::Credit(_) | Self::Balance(_) | Self::Clearing(_) | Self::Node(_) | Self::Channel(_)
        )
    }

    /// Whether the operator still has to deliver work, or pay out, for the money in it.
    pub fn is_liability(&self) -> bool {
        let is_held = self.is_owed() && !matches!(self, Self::Channel(_));
        is_held || matches!(self, Self::Work | Self::Refunding | Self::Paying)
    }
}

const NAMED_ACCOUNTS: [(LedgerAccount, &str); 9] = [
    (LedgerAccount::Chain, "chain"),
    (LedgerAccount::Work, "work"),
    (LedgerAccount::Revenue, "revenue"),
    (LedgerAccount::Fees, "fees"),
    (LedgerAccount::Grants, "grants"),
    (LedgerAccount::Losses, "losses"),
    (LedgerAccount::Unconfirmed, "unconfirmed"),
    (LedgerAccount::Refunding, "refunding"),
    (LedgerAccount::Paying, "paying"),
];

impl fmt::Display for LedgerAccount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Credit(address) => write!(f, "credit:{address}"),
            Self::Balance(id) => write!(f, "balance:{id}"),
            Self::Clearing(id) => write!(f, "clearing:{id}"),
            Self::Channel(id) => write!(f, "channel:{id}"),
            Self::Escrow(id) => write!(f, "escrow:{id}"),
            Self::Unsettled(address) => write!(f, "unsettled:{address}"),
            Self::Node(id) => write!(f, "node:{id}"),
            _ => f.write_str(NAMED_ACCOUNTS.iter().find(|(account, _)| account == self).ok_or(fmt::Error)?.1),
        }
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} names no account")]
pub struct UnknownAccount(String);

impl FromStr for LedgerAccount {
    type Err = UnknownAccount;

    fn from_str(text: &str) -> Result<Self, UnknownAccount> {
        let account = match text.split_once(':') {
            Some(("credit", address)) => Some(Self::Credit(address.to_owned())),
            Some(("balance", id)) => id.parse().ok().map(|id| Self::Balance(RunId(id))),
            Some(("clearing", id)) => id.parse().ok().map(|id| Self::Clearing(RunId(id))),
            Some(("channel", id)) => id.parse().ok().map(|id| Self::Channel(RunId(id))),
            Some(("escrow", id)) => id.parse().ok().map(|id| Self::Escrow(RunId(id))),
            Some(("unsettled", address)) => Some(Self::Unsettled(address.to_owned())),
            Some(("node", id)) => id.parse().ok().map(Self::Node),
            _ => NAMED_ACCOUNTS.iter().find(|(_, name)| *name == text).map(|(account, _)| account.clone()),
        };
        account.ok_or_else(|| UnknownAccount(text.to_owned()))
    }
}

/// A running sum, in an asset's smallest unit. Its text is its name in a store.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Total {
    Account(LedgerAccount),
    /// All that has come from the chain.
    Received,
    /// All that was kept for work, nodes' shares included.
    Served,
    /// All credit that was paid back.
    Returned,
    /// The sum of every entry's checksum, by which an audit finds an entry that was changed or removed.
    Checksum,
    NodeEarned(NodeId),
    NodePaid(NodeId),
    /// What a node earned on one day, which is counted from 1970 in UTC.
    NodeDay(NodeId, u32),
    /// What a channel's finished calls have cost.
    ChannelUsed(RunId),
    /// Minus the sum of that and the ceilings of its calls in flight. A voucher is a floor under it.
    ChannelCommitted(RunId),
    /// The sum of all wallets' [`LedgerAccount::Unsettled`].
    Unsettled,
    /// Minus what a key with a limit has spent in the period that began on this day. Its limit is a floor under it.
    KeySpent(RunId, u32),
}

impl Total {
    /// How the names of channels' totals begin.
    pub const CHANNELS_PREFIX: &str = "total:channel:";

    /// How the names of a node's [`Self::NodeDay`] totals begin.
    pub fn node_days_prefix(node: NodeId) -> String {
        format!("total:day:{node}:")
    }

    /// Whether nearly every request changes it, so that a store may want to spread it over several rows.
    pub fn is_busy(&self) -> bool {
        match self {
            // A total that has a floor must be in one row.
            Self::Account(LedgerAccount::Escrow(_) | LedgerAccount::Unsettled(_))
            | Self::ChannelUsed(_)
            | Self::ChannelCommitted(_)
            | Self::KeySpent(..)
            | Self::Unsettled => false,
            Self::Account(account) => !account.is_owed(),
            Self::Received | Self::Served | Self::Returned | Self::Checksum => true,
            Self::NodeEarned(_) | Self::NodePaid(_) | Self::NodeDay(..) => false,
        }
    }
}

impl fmt::Display for Total {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Account(account) => account.fmt(f),
            Self::Received => f.write_str("total:received"),
            Self::Served => f.write_str("total:served"),
            Self::Returned => f.write_str("total:returned"),
            Self::Checksum => f.write_str("total:checksum"),
            Self::ChannelUsed(id) => write!(f, "{}{id}:used", Self::CHANNELS_PREFIX),
            Self::ChannelCommitted(id) => write!(f, "{}{id}:committed", Self::CHANNELS_PREFIX),
            Self::Unsettled => f.write_str("total:unsettled"),
            Self::KeySpent(key, day) => write!(f, "total:key:{key}:{day}"),
            Self::NodeEarned(node) => write!(f, "total:earned:{node}"),
            Self::NodePaid(node) => write!(f, "total:paid:{node}"),
            Self::NodeDay(node, day) => write!(f, "{}{day}", Self::node_days_prefix(*node)),
        }
    }
}

impl FromStr for Total {
    type Err = UnknownAccount;

    fn from_str(text: &str) -> Result<Self, UnknownAccount> {
        let Some(name) = text.strip_prefix("total:") else { return text.parse().map(Self::Account) };
        let total = match name.split(':').collect::<Vec<_>>()[..] {
            ["received"] => Some(Self::Received),
            ["served"] => Some(Self::Served),
            ["returned"] => Some(Self::Returned),
            ["checksum"] => Some(Self::Checksum),
            ["channel", id, "used"] => id.parse().ok().map(|id| Self::ChannelUsed(RunId(id))),
            ["channel", id, "committed"] => id.parse().ok().map(|id| Self::ChannelCommitted(RunId(id))),
            ["unsettled"] => Some(Self::Unsettled),
            ["key", key, day] => {
                key.parse().ok().zip(day.parse().ok()).map(|(key, day)| Self::KeySpent(RunId(key), day))
            }
            ["earned", node] => node.parse().ok().map(Self::NodeEarned),
            ["paid", node] => node.parse().ok().map(Self::NodePaid),
            ["day", node, day] => {
                node.parse().ok().zip(day.parse().ok()).map(|(node, day)| Self::NodeDay(node, day))
            }
            _ => None,
        };
        total.ok_or_else(|| UnknownAccount(text.to_owned()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_total_is_read_back_from_its_name() {
        let node = NodeId([1, 2, 3, 4, 5, 0xff]);
        let owed = [
            LedgerAccount::Credit("ryjl3-tyaaa".into()),
            LedgerAccount::Balance(RunId(7)),
            LedgerAccount::Node(node),
        ];
        let accounts = NAMED_ACCOUNTS.into_iter().map(|(account, _)| account).chain(owed).map(Total::Account);
        let others = [
            Total::Received,
            Total::Served,
            Total::Returned,
            Total::Checksum,
            Total::NodeEarned(node),
            Total::NodePaid(node),
            Total::NodeDay(node, 20_000),
            Total::KeySpent(RunId(7), 20_000),
        ];
        for total in accounts.chain(others) {
            assert_eq!(total.to_string().parse(), Ok(total));
        }
        assert!("balance:x".parse::<Total>().is_err());
    }
}
