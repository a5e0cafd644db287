//! Whose money we hold outside runs: credits, balances, earnings and payouts on their way.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use tollmesh_core::digest::{Digest, FastMap};
use tollmesh_core::money::Amount;
use tollmesh_core::node::NodeId;
use tollmesh_core::payment::{Account, Asset};
use tollmesh_core::run::{Effect, FundingSource, Run, RunId};

use super::runs::Earner;

/// One asset's sums since the journal began.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    pub received: Amount,
    /// Kept from runs that are over. Nodes' earnings come out of this.
    pub served: Amount,
    /// Credits that were paid back.
    pub returned: Amount,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Balance {
    pub buyer: Account,
    pub left: Amount,
    /// A digest of its key. A closed balance has none, and stays only while its runs might refund.
    pub(super) key: Option<Digest>,
    #[serde(skip)]
    live_runs: usize,
}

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
    /// Random, so that no two payouts look alike to a chain, even from a restored journal.
    pub reference: Digest,
    pub creditor: Creditor,
    pub to: Account,
    pub amount: Amount,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Slot {
    Credit(Account),
    Balance(RunId),
    Earnings(NodeId),
    Payout(RunId),
}

#[derive(Default)]
pub(super) struct Ledger {
    pub totals: BTreeMap<Asset, Totals>,
    pub credits: BTreeMap<Account, Amount>,
    pub balances: BTreeMap<RunId, Balance>,
    pub balance_keys: FastMap<Digest, RunId>,
    pub earnings: BTreeMap<NodeId, Vec<Earnings>>,
    pub payouts: BTreeMap<RunId, Payout>,
    pub changed: BTreeSet<Slot>,
}

impl Ledger {
    pub fn len(&self) -> usize {
        self.credits.len() + self.balances.len() + self.earnings.len() + self.payouts.len()
    }

    pub fn mark_all_changed(&mut self) {
        self.changed.extend(self.credits.keys().cloned().map(Slot::Credit));
        self.changed.extend(self.balances.keys().copied().map(Slot::Balance));
        self.changed.extend(self.earnings.keys().copied().map(Slot::Earnings));
        self.changed.extend(self.payouts.keys().copied().map(Slot::Payout));
    }

    pub fn note_run(&mut self, run: &Run) {
        if let FundingSource::Balance(id) = run.funds {
            self.balance_mut(id).live_runs += 1;
        }
    }

    pub fn forget_run(&mut self, run: &Run) {
        if let FundingSource::Balance(id) = run.funds {
            self.balances.entry(id).and_modify(|balance| balance.live_runs -= 1);
        }
    }

    /// For a row of the log, which does not count a balance's runs.
    pub fn put_balance(&mut self, id: RunId, balance: Option<Balance>) {
        let old = self.balances.remove(&id);
        if let Some(key) = old.as_ref().and_then(|old| old.key) {
            self.balance_keys.remove(&key);
        }
        if let Some(balance) = balance {
            self.balance_keys.extend(balance.key.map(|key| (key, id)));
            self.balances.insert(id, Balance { live_runs: old.map_or(0, |old| old.live_runs), ..balance });
        }
    }

    fn balance_mut(&mut self, id: RunId) -> &mut Balance {
        self.balances.get_mut(&id).expect("a balance outlives its runs")
    }

    pub fn credit(&mut self, account: &Account, amount: Amount) {
        if amount != Amount::ZERO {
            let credit = self.credits.entry(account.clone()).or_default();
            *credit = credit.plus(amount);
            self.changed.insert(Slot::Credit(account.clone()));
        }
    }

    /// All of `amount` or nothing.
    pub fn take_credit(&mut self, account: &Account, amount: Amount) -> bool {
        let Some(left) = self.credits.get(account).and_then(|credit| credit.minus(amount)) else {
            return false;
        };
        if left == Amount::ZERO {
            self.credits.remove(account)
        } else {
            self.credits.insert(account.clone(), left)
        };
        self.changed.insert(Slot::Credit(account.clone()));
        true
    }

    pub fn set_left(&mut self, id: RunId, left: Amount) {
        self.balance_mut(id).left = left;
        self.changed.insert(Slot::Balance(id));
    }

    /// Ends the key, and turns what is left into the buyer's credit.
    pub fn close_balance(&mut self, id: RunId) -> Option<Balance> {
        let balance = self.balances.get_mut(&id)?;
        self.balance_keys.remove(&balance.key.take()?);
        let closed = balance.clone();
        self.set_left(id, Amount::ZERO);
        self.credit(&closed.buyer, closed.left);
        if closed.live_runs == 0 {
            self.balances.remove(&id);
        }
        Some(closed)
    }

    pub fn earnings_mut(&mut self, node: NodeId, asset: &Asset) -> &mut Earnings {
        self.changed.insert(Slot::Earnings(node));
        earnings_in(self.earnings.entry(node).or_default(), asset)
    }

    pub fn apply(&mut self, id: RunId, run: &Run, effect: Effect, earner: Option<Earner>) {
        let payer = payer_of(&self.balances, run);
        if effect.received || (effect.ends && !effect.releases) {
            if !self.totals.contains_key(&payer.asset) {
                self.totals.insert(payer.asset.clone(), Totals::default());
            }
            let totals = self.totals.get_mut(&payer.asset).expect("just inserted");
            if effect.received {
                totals.received = totals.received.plus(run.amount);
            }
            if effect.ends {
                totals.served =
                    totals.served.plus(run.held().minus(effect.refund).expect("a refund is part of its run"));
            }
        }
        if let Some(Earner { node, share }) = earner.filter(|_| effect.earned != Amount::ZERO) {
            let earnings = earnings_in(self.earnings.entry(node).or_default(), &payer.asset);
            let pay = share.from(effect.earned);
            (earnings.earned, earnings.owed) = (earnings.earned.plus(pay), earnings.owed.plus(pay));
            self.changed.insert(Slot::Earnings(node));
        }
        if let Some(purchase) = run.purchase().filter(|_| effect.opens_balance) {
            let balance = Balance {
                buyer: payer.clone(),
                left: run.amount,
                key: Some(purchase.secret_digest),
                live_runs: 0,
            };
            self.balances.insert(id, balance);
            self.balance_keys.insert(purchase.secret_digest, id);
            self.changed.insert(Slot::Balance(id));
        }
        if effect.refund != Amount::ZERO {
            self.refund(run, effect.refund);
        }
        if let (FundingSource::Balance(id), true) = (&run.funds, effect.ends) {
            let balance = self.balance_mut(*id);
            balance.live_runs -= 1;
            if balance.live_runs == 0 && balance.key.is_none() {
                self.balances.remove(id);
                self.changed.insert(Slot::Balance(*id));
            }
        }
    }

    fn refund(&mut self, run: &Run, amount: Amount) {
        match run.funds {
            FundingSource::Balance(id) if self.balances[&id].key.is_some() => {
                self.set_left(id, self.balances[&id].left.plus(amount))
            }
            _ => self.credit(&payer_of(&self.balances, run).clone(), amount),
        }
    }
}

pub(super) fn payer_of<'a>(balances: &'a BTreeMap<RunId, Balance>, run: &'a Run) -> &'a Account {
    match &run.funds {
        FundingSource::Payment(bound) => &bound.payment.payer,
        FundingSource::Balance(id) => &balances[id].buyer,
    }
}

fn earnings_in<'a>(all: &'a mut Vec<Earnings>, asset: &Asset) -> &'a mut Earnings {
    let index = all.iter().position(|earnings| earnings.asset == *asset).unwrap_or_else(|| {
        all.push(Earnings {
            asset: asset.clone(),
            earned: Amount::ZERO,
            owed: Amount::ZERO,
            paid: Amount::ZERO,
        });
        all.len() - 1
    });
    &mut all[index]
}
