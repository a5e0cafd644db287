//! Money in runs that have been answered and are still remembered. The totals count it as served only when they end.

use std::collections::BTreeMap;

use tollmesh_core::money::Amount;
use tollmesh_core::payment::Asset;
use tollmesh_core::run::{FundingSource, Run, RunId, State};

use super::{Journal, Totals};

#[derive(Debug, Default)]
pub(super) struct Answered {
    by_asset: BTreeMap<Asset, Amount>,
    by_balance: BTreeMap<RunId, Amount>,
}

impl Answered {
    pub fn part_of(run: &Run) -> Amount {
        if matches!(run.state, State::Done(_)) { run.held() } else { Amount::ZERO }
    }

    /// The run's part has gone from `was` to `is`.
    pub fn note(&mut self, run: &Run, was: Amount, is: Amount) {
        match &run.funds {
            _ if was == is => {}
            FundingSource::Payment(bound) => change(&mut self.by_asset, &bound.payment.payer.asset, was, is),
            FundingSource::Balance(id) => change(&mut self.by_balance, id, was, is),
        }
    }
}

fn change<K: Ord + Clone>(sums: &mut BTreeMap<K, Amount>, key: &K, was: Amount, is: Amount) {
    let Some(sum) = sums.get_mut(key) else {
        sums.insert(key.clone(), is);
        return;
    };
    *sum = sum.plus(is).minus(was).unwrap_or_default();
    if *sum == Amount::ZERO {
        sums.remove(key);
    }
}

impl Journal {
    /// The totals, with all that has been answered counted as served.
    pub fn takings(&self) -> BTreeMap<Asset, Totals> {
        let books = self.0.books.lock();
        let (mut takings, Answered { by_asset, by_balance }) = (books.ledger.totals.clone(), &books.answered);
        let asset_of = |id| books.ledger.balances.get(id).map(|balance| &balance.buyer.asset);
        let debits = by_balance.iter().filter_map(|(id, sum)| Some((asset_of(id)?, sum)));
        for (asset, sum) in by_asset.iter().chain(debits) {
            if let Some(totals) = takings.get_mut(asset) {
                totals.served = totals.served.plus(*sum);
            }
        }
        takings
    }
}
