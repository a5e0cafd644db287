//! Reading and moving the money that is outside runs.

use std::collections::BTreeMap;

use tollmesh_core::digest::Digest;
use tollmesh_core::money::Amount;
use tollmesh_core::node::NodeId;
use tollmesh_core::payment::{Account, Asset};
use tollmesh_core::run::RunId;

use super::books::Books;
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

    pub fn balance_id(&self, key: Digest) -> Result<Option<RunId>, JournalError> {
        Ok(self.books()?.ledger.balance_keys.get(&key).copied())
    }

    pub fn balances(&self) -> Result<Vec<(RunId, Balance)>, JournalError> {
        let books = self.books()?;
        let open = books.ledger.balances.iter().filter(|(_, balance)| balance.key.is_some());
        Ok(open.map(|(id, balance)| (*id, balance.clone())).collect())
    }

    /// Ends an open balance's key, and turns what is left into its buyer's credit.
    pub async fn close_balance(&self, id: RunId) -> Result<Option<Balance>, JournalError> {
        let (closed, commit) = self.change(|books| books.ledger.close_balance(id)).await?;
        commit.await?;
        Ok(closed)
    }

    pub fn earnings_of(&self, node: NodeId) -> Result<Vec<Earnings>, JournalError> {
        Ok(self.books()?.ledger.earnings.get(&node).cloned().unwrap_or_default())
    }

    pub fn earnings(&self) -> Result<BTreeMap<NodeId, Vec<Earnings>>, JournalError> {
        Ok(self.books()?.ledger.earnings.clone())
    }

    /// For each, sets aside all that the creditor is owed in the account's asset, if that is at least the minimum.
    pub async fn begin_payouts(&self, due: Vec<(Creditor, Account, Amount)>) -> Result<(), JournalError> {
        let begin = |books: &mut Books| {
            due.iter().for_each(|(creditor, to, minimum)| books.begin_payout(*creditor, to, *minimum))
        };
        self.change(begin).await?.1.await
    }

    /// Payouts that were begun and not finished.
    pub fn payouts(&self) -> Result<BTreeMap<RunId, Payout>, JournalError> {
        Ok(self.books()?.ledger.payouts.clone())
    }

    /// With the transaction in which it landed; without one it never can, and its money is owed again.
    pub async fn finish_payout(&self, id: RunId, transaction: Option<&str>) -> Result<(), JournalError> {
        self.change(|books| books.finish_payout(id, transaction)).await?.1.await
    }

    /// Visits every live run.
    pub fn audit(&self) -> Result<BTreeMap<Asset, Audit>, JournalError> {
        Ok(self.books()?.audit())
    }

    async fn change<T>(&self, change: impl FnOnce(&mut Books) -> T) -> Result<(T, Commit), JournalError> {
        self.in_turn(None, || self.books().map(|mut books| (change(&mut books), self.commit_of(&mut books))))
            .await?
    }
}

impl Books {
    pub(super) fn begin_payout(&mut self, creditor: Creditor, to: &Account, minimum: Amount) {
        let ledger = &mut self.ledger;
        let owed = match creditor {
            Creditor::Payer => ledger.credits.get(to).copied(),
            Creditor::Node(node) => {
                let mut earnings = ledger.earnings.get(&node).into_iter().flatten();
                earnings.find(|earnings| earnings.asset == to.asset).map(|earnings| earnings.owed)
            }
        };
        let Some(amount) = owed.filter(|owed| *owed >= minimum && *owed != Amount::ZERO) else {
            return;
        };
        match creditor {
            Creditor::Payer => assert!(ledger.take_credit(to, amount)),
            Creditor::Node(node) => ledger.earnings_mut(node, &to.asset).owed = Amount::ZERO,
        }
        let payout = Payout { reference: Digest(rand::random()), creditor, to: to.clone(), amount };
        let id = self.next_id();
        self.ledger.payouts.insert(id, payout);
        self.ledger.changed.insert(Slot::Payout(id));
    }

    pub(super) fn finish_payout(&mut self, id: RunId, transaction: Option<&str>) {
        let Some(payout) = self.ledger.payouts.remove(&id) else { return };
        let ledger = &mut self.ledger;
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
        self.stage(
            transaction
                .map(|transaction| Edit::put(PAYOUTS, id.0.to_be_bytes(), encode(&(&payout, transaction)))),
        );
    }

    pub(super) fn audit(&self) -> BTreeMap<Asset, Audit> {
        let ledger = &self.ledger;
        let mut audits: BTreeMap<Asset, Audit> = BTreeMap::new();
        let mut add = |account: &Account, amount: Amount, place: fn(&mut Audit) -> &mut Amount| {
            let sum = place(audits.entry(account.asset.clone()).or_default());
            *sum = sum.plus(amount);
        };
        for live in self.runs.values() {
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
        audits
    }
}
