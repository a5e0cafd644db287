//! Compares the totals that a store keeps with those that its entries add up to.

use std::collections::{BTreeMap, BTreeSet};

use super::account::{LedgerAccount, Total};
use super::entry::Entry;
use crate::money::Amount;
use crate::payment::Asset;

/// How many faults are named for one asset.
const FAULTS_MAX: usize = 20;

/// Totals by asset. One that is zero is left out.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sums(BTreeMap<Asset, BTreeMap<Total, i128>>);

impl Sums {
    pub fn add(&mut self, asset: &Asset, total: Total, amount: i128) {
        let totals = match self.0.get_mut(asset) {
            Some(totals) => totals,
            None => self.0.entry(asset.clone()).or_default(),
        };
        match totals.get(&total).unwrap_or(&0).saturating_add(amount) {
            0 => totals.remove(&total),
            sum => totals.insert(total, sum),
        };
    }

    pub fn add_entry(&mut self, entry: &Entry) {
        entry.add_to_totals(|total, amount| self.add(entry.asset(), total, amount));
    }

    /// What replacing `entries` by `summaries` does to the totals. Only the checksum should change.
    pub fn of_folding(entries: &[Entry], summaries: &[Entry]) -> Self {
        let mut sums = Self::default();
        summaries.iter().for_each(|summary| sums.add_entry(summary));
        for entry in entries {
            entry.add_to_totals(|total, amount| sums.add(entry.asset(), total, -amount));
        }
        sums
    }

    pub fn get(&self, asset: &Asset, total: &Total) -> i128 {
        self.0.get(asset).and_then(|totals| totals.get(total)).copied().unwrap_or(0)
    }

    /// A total that cannot be negative.
    pub fn amount(&self, asset: &Asset, total: &Total) -> Amount {
        Amount::at_least_zero(self.get(asset, total))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Asset, &Total, i128)> {
        self.0.iter().flat_map(|(asset, totals)| totals.iter().map(move |(total, sum)| (asset, total, *sum)))
    }
}

/// What an audit reads from a store, all at one moment.
#[derive(Default)]
pub struct Audit {
    /// The totals that the store keeps.
    pub stored: Sums,
    /// The totals of its entries.
    pub recomputed: Sums,
    /// Under [`LedgerAccount::Work`], the money that its unfinished runs hold.
    pub in_runs: Sums,
}

/// Where all of one asset is now.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AssetAudit {
    pub received: Amount,
    pub served: Amount,
    pub returned: Amount,
    pub in_runs: Amount,
    /// This includes the credits that are on their way back.
    pub in_credits: Amount,
    pub in_balances: Amount,
    /// What is wrong, in words for the operator.
    pub faults: Vec<String>,
}

impl AssetAudit {
    pub fn is_balanced(&self) -> bool {
        self.faults.is_empty()
    }
}

impl Audit {
    pub fn by_asset(&self) -> BTreeMap<Asset, AssetAudit> {
        let all = self.stored.iter().chain(self.recomputed.iter()).chain(self.in_runs.iter());
        let totals: BTreeSet<(&Asset, &Total)> = all.map(|(asset, total, _)| (asset, total)).collect();
        let mut audits: BTreeMap<Asset, AssetAudit> = BTreeMap::new();
        for (asset, total) in totals {
            let audit = audits.entry(asset.clone()).or_default();
            if audit.faults.len() < FAULTS_MAX {
                audit.faults.extend(self.fault_in(asset, total));
            }
            let column = match total {
                Total::Received => &mut audit.received,
                Total::Served => &mut audit.served,
                Total::Returned => &mut audit.returned,
                Total::Account(LedgerAccount::Work) => &mut audit.in_runs,
                Total::Account(LedgerAccount::Credit(_) | LedgerAccount::Refunding) => &mut audit.in_credits,
                Total::Account(LedgerAccount::Balance(_) | LedgerAccount::Clearing(_)) => {
                    &mut audit.in_balances
                }
                _ => continue,
            };
            *column = column.plus(self.stored.amount(asset, total));
        }
        audits
    }

    fn fault_in(&self, asset: &Asset, total: &Total) -> Option<String> {
        let [stored, recomputed, in_runs] =
            [&self.stored, &self.recomputed, &self.in_runs].map(|sums| sums.get(asset, total));
        match total {
            Total::Checksum if stored != recomputed => {
                Some("an entry was changed, added or removed".to_owned())
            }
            _ if stored != recomputed => {
                Some(format!("{total} is {stored}, but its entries add up to {recomputed}"))
            }
            Total::Account(LedgerAccount::Work) if stored != in_runs => {
                Some(format!("work is {stored}, but the unfinished runs hold {in_runs}"))
            }
            Total::Account(account) if (account.is_liability() || account.is_owed()) && stored < 0 => {
                Some(format!("{account} is overdrawn by {}", -stored))
            }
            _ => None,
        }
    }
}
