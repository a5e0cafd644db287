//! Reading and moving the money that is outside runs.

use std::collections::BTreeMap;

use tollmesh_core::digest::Digest;
use tollmesh_core::money::Amount;
use tollmesh_core::node::NodeId;
use tollmesh_core::payment::{Account, Asset};
use tollmesh_core::run::RunId;

use super::ledger::{Slot, payer_of};
use super::table::PAYOUTS;
use super::{Balance, Commit, Creditor, Earnings, Journal, Payout, Totals};
use crate::disk::Edit;
use crate::{JournalError, encode};

/// Where all of one asset that was ever received is now.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Audit {
    pub totals: Totals,
    pub in_runs: Amount,
    /// Those on their way back included.
    pub in_credits: Amount,
    pub in_balances: Amount,
}

impl Audit {
    pub fn is_balanced(&self) -> bool {
        let Totals { received, served, returned } = self.totals;
        received
            == [served, returned, self.in_runs, self.in_credits]
                .into_iter()
                .fold(self.in_balances, Amount::plus)
    }
}

impl Journal {
    /// `address` is in its canonical spelling.
    pub fn credits_of(&self, address: &str) -> Result<Vec<(Asset, Amount)>, JournalError> {
        let first = Account {
            address: address.into(),
            asset: Asset { network: String::new(), token: String::new() },
        };
        let books = self.books()?;
        let credits =
            books.ledger.credits.range(first..).take_while(|(account, _)| account.address == address);
        Ok(credits.map(|(account, amount)| (account.asset.clone(), *amount)).collect())
    }

    pub fn credits(&self) -> Result<BTreeMap<Account, Amount>, JournalError> {
        Ok(self.books()?.ledger.credits.clone())
    }

    /// The open balance whose key has this digest.
    pub fn balance(&self, key: Digest) -> Result<Option<(RunId, Balance)>, JournalError> {
        let ledger = &self.books()?.ledger;
        Ok(ledger.balance_keys.get(&key).map(|id| (*id, ledger.balances[id].clone())))
    }

    pub fn has_balance(&self, key: Digest) -> Result<bool, JournalError> {
        Ok(self.books()?.ledger.balance_keys.contains_key(&key))
    }

    pub fn balances(&self) -> Result<Vec<(RunId, Balance)>, JournalError> {
        let books = self.books()?;
        let open = books.ledger.balances.iter().filter(|(_, balance)| balance.key.is_some());
        Ok(open.map(|(id, balance)| (*id, balance.clone())).collect())
    }

    /// Ends an open balance's key, and turns what is left into its buyer's credit.
    pub async fn close_balance(&self, id: RunId) -> Result<Option<Balance>, JournalError> {
        let closed = self.books()?.ledger.close_balance(id);
        self.commit().await?;
        Ok(closed)
    }

    pub fn earnings_of(&self, node: NodeId) -> Result<Vec<Earnings>, JournalError> {
        Ok(self.books()?.ledger.earnings.get(&node).cloned().unwrap_or_default())
    }

    pub fn earnings(&self) -> Result<BTreeMap<NodeId, Vec<Earnings>>, JournalError> {
        Ok(self.books()?.ledger.earnings.clone())
    }

    /// Sets aside all that `creditor` is owed in `to`'s asset, if that is at least `minimum`.
    /// It may be sent once a later [`Journal::commit`] ends.
    pub fn begin_payout(
        &self,
        creditor: Creditor,
        to: &Account,
        minimum: Amount,
    ) -> Result<Option<(RunId, Payout)>, JournalError> {
        let mut books = self.books()?;
        let ledger = &mut books.ledger;
        let owed = match creditor {
            Creditor::Payer => ledger.credits.get(to).copied(),
            Creditor::Node(node) => {
                let mut earnings = ledger.earnings.get(&node).into_iter().flatten();
                earnings.find(|earnings| earnings.asset == to.asset).map(|earnings| earnings.owed)
            }
        };
        let Some(amount) = owed.filter(|owed| *owed >= minimum && *owed != Amount::ZERO) else {
            return Ok(None);
        };
        match creditor {
            Creditor::Payer => assert!(ledger.take_credit(to, amount)),
            Creditor::Node(node) => ledger.earnings_mut(node, &to.asset).owed = Amount::ZERO,
        }
        let payout = Payout { reference: Digest(rand::random()), creditor, to: to.clone(), amount };
        let id = books.next_id();
        books.ledger.payouts.insert(id, payout.clone());
        books.ledger.changed.insert(Slot::Payout(id));
        Ok(Some((id, payout)))
    }

    /// Payouts that were begun and not finished.
    pub fn payouts(&self) -> Result<BTreeMap<RunId, Payout>, JournalError> {
        Ok(self.books()?.ledger.payouts.clone())
    }

    /// With the transaction in which it landed; without one it never can, and its money is owed again.
    pub fn finish_payout(&self, id: RunId, transaction: Option<&str>) -> Result<Commit, JournalError> {
        let mut books = self.books()?;
        let Some(payout) = books.ledger.payouts.remove(&id) else { return Ok(self.commit_of(&mut books)) };
        let ledger = &mut books.ledger;
        ledger.changed.insert(Slot::Payout(id));
        let add = |sum: &mut Amount| *sum = sum.plus(payout.amount);
        match (payout.creditor, transaction) {
            (Creditor::Payer, None) => ledger.credit(&payout.to, payout.amount),
            (Creditor::Payer, Some(_)) => {
                add(&mut ledger.totals.entry(payout.to.asset.clone()).or_default().returned)
            }
            (Creditor::Node(node), None) => add(&mut ledger.earnings_mut(node, &payout.to.asset).owed),
            (Creditor::Node(node), Some(_)) => add(&mut ledger.earnings_mut(node, &payout.to.asset).paid),
        }
        books.stage(
            transaction
                .map(|transaction| Edit::put(PAYOUTS, id.0.to_be_bytes(), encode(&(&payout, transaction)))),
        );
        Ok(self.commit_of(&mut books))
    }

    /// Visits every live run.
    pub fn audit(&self) -> Result<BTreeMap<Asset, Audit>, JournalError> {
        let books = self.books()?;
        let ledger = &books.ledger;
        let mut audits: BTreeMap<Asset, Audit> = BTreeMap::new();
        let mut add = |account: &Account, amount: Amount, place: fn(&mut Audit) -> &mut Amount| {
            let sum = place(audits.entry(account.asset.clone()).or_default());
            *sum = sum.plus(amount);
        };
        for live in books.runs.values() {
            add(payer_of(&ledger.balances, &live.run), live.run.held(), |audit| &mut audit.in_runs);
        }
        let returning = ledger.payouts.values().filter(|payout| payout.creditor == Creditor::Payer);
        for (account, amount) in returning.map(|payout| (&payout.to, &payout.amount)).chain(&ledger.credits) {
            add(account, *amount, |audit| &mut audit.in_credits);
        }
        for balance in ledger.balances.values() {
            add(&balance.buyer, balance.left, |audit| &mut audit.in_balances);
        }
        for (asset, totals) in &ledger.totals {
            audits.entry(asset.clone()).or_default().totals = *totals;
        }
        Ok(audits)
    }
}
