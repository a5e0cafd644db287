//! The records of payouts. They are part of the stored format.

use serde::{Deserialize, Serialize};
use tollmesh_core::digest::Digest;
use tollmesh_core::ledger::LedgerAccount;
use tollmesh_core::money::Amount;
use tollmesh_core::node::NodeId;
use tollmesh_core::payment::{Account, Asset};
use tollmesh_core::run::RunId;
use tollmesh_core::time::Timestamp;

use super::change::Edit;
use crate::codec::encode;

pub(crate) const OPEN: &str = "payouts.open";
/// By node and id. A payer's payouts are under six zeros.
pub(crate) const PAID: &str = "payouts.paid";
/// A copy of a journal still owes what the original has paid since, so it pays nothing until the operator says so.
/// The docs show how to insert the row [`HELD`] by hand, so both names are public.
pub(crate) const HOLD: &str = "payouts.hold";
pub(crate) const HELD: &[u8] = b"held";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Earnings {
    pub asset: Asset,
    /// All that was ever earned: owed, on its way, or paid.
    pub earned: Amount,
    pub owed: Amount,
    pub paid: Amount,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Creditor {
    /// The payer at the payout's own address.
    Payer,
    Node(NodeId),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Payout {
    /// It is random, so that no two payouts look alike to a chain, even from a restored journal.
    pub reference: Digest,
    pub creditor: Creditor,
    pub to: Account,
    pub amount: Amount,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PaidPayout {
    pub payout: Payout,
    pub transaction: String,
    /// Format 1 did not record it.
    pub at: Option<Timestamp>,
}

impl Creditor {
    pub(crate) fn node(self) -> Option<NodeId> {
        match self {
            Self::Payer => None,
            Self::Node(node) => Some(node),
        }
    }

    /// Where its money is while it is owed, and while it is on its way.
    pub(crate) fn accounts(self, address: &str) -> (LedgerAccount, LedgerAccount) {
        match self {
            Self::Payer => (LedgerAccount::Credit(address.to_owned()), LedgerAccount::Refunding),
            Self::Node(node) => (LedgerAccount::Node(node), LedgerAccount::Paying),
        }
    }
}

pub(crate) fn open_row(id: RunId, payout: &Payout) -> Edit {
    Edit::put(OPEN, id.0.to_be_bytes(), encode(payout))
}

pub(crate) fn paid_row(id: RunId, paid: &PaidPayout) -> Edit {
    let node = paid.payout.creditor.node().map_or([0; 6], |node| node.0);
    Edit::put(PAID, [&node[..], &id.0.to_be_bytes()].concat(), encode(paid))
}

pub(crate) fn hold_row() -> Edit {
    Edit::put(HOLD, HELD, "")
}
