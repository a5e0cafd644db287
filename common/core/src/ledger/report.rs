//! Adding entries up: for a report, and to fold old ones into daily totals.

use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

use super::account::LedgerAccount;
use super::entry::{Entry, EntryKind};
use crate::money::{SignedUsd, Usd};

/// One row of a report.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Figures {
    /// The runs whose money was kept.
    pub requests: u64,
    /// After refunds and write-offs.
    pub revenue: SignedUsd,
    pub nodes: SignedUsd,
    pub fees: SignedUsd,
}

impl Figures {
    pub fn add(&mut self, entry: &Entry) {
        use LedgerAccount::{Fees, Losses, Node, Revenue};

        let usd = SignedUsd::from(entry.usd);
        match (&entry.from, &entry.to) {
            _ if entry.kind == EntryKind::Opening => {}
            (Revenue, Node(_)) => self.nodes += usd,
            (Node(_), Revenue) => self.nodes -= usd,
            (Fees, _) => self.fees += usd,
            (Revenue | Losses, _) => self.revenue -= usd,
            (_, Revenue | Losses) => self.revenue += usd,
            _ => {}
        }
        if entry.kind == EntryKind::Capture {
            self.requests += u64::from(entry.count);
        }
    }

    pub fn net(&self) -> SignedUsd {
        self.revenue - self.nodes - self.fees
    }
}

fn is_of_folded_kind(entry: &Entry) -> bool {
    match entry.kind {
        EntryKind::Charge | EntryKind::Earning => true,
        EntryKind::Capture | EntryKind::Release => entry.from == LedgerAccount::Work,
        _ => false,
    }
}

/// Tells whoever reads the ledger a page at a time that a fold has overtaken it.
///
/// Folding goes in the ledger's order, so at any one moment all summaries come before all single entries. A summary
/// that is read after a single entry of its day was made meanwhile, and may count that entry again.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct FoldDetector {
    /// The day of the last single entry.
    unfolded_day: Option<u32>,
}

impl FoldDetector {
    /// Give it each entry in order. Once it says true, that entry's day must be read again.
    pub fn is_overtaken_at(&mut self, entry: &Entry) -> bool {
        if !is_of_folded_kind(entry) {
            return false;
        }
        let day = Some(entry.position.time.day());
        if entry.run.is_some() {
            self.unfolded_day = day;
        }
        entry.run.is_none() && self.unfolded_day == day
    }
}

/// Folds the charges, captures and earnings among `entries`, which are in the ledger's order, into one entry for
/// each day, route, payer and node. A summary takes the place of the last entry that it stands for.
///
/// Returns the entries that go, and the summaries that replace them.
pub fn fold(entries: &[Entry]) -> (Vec<Entry>, Vec<Entry>) {
    let mut groups: BTreeMap<_, Vec<&Entry>> = BTreeMap::new();
    for entry in entries {
        // A summary has no run, and is not folded again.
        if entry.run.is_some() && is_of_folded_kind(entry) {
            let Entry { position, kind, from, to, node, labels, .. } = entry;
            let key = (labels.key, labels.key_period);
            let group = (position.time.day(), kind, from, to, node, &labels.payer, key, &labels.route);
            groups.entry(group).or_default().push(entry);
        }
    }
    let (mut folded, mut summaries) = (Vec::new(), Vec::new());
    for group in groups.into_values() {
        let mut summary = Entry {
            run: None,
            ending: None,
            usd: Usd::ZERO,
            amount: Default::default(),
            count: 0,
            ..group[group.len() - 1].clone()
        };
        std::sync::Arc::make_mut(&mut summary.labels).host = None;
        for entry in group {
            summary.amount = summary.amount.plus(entry.amount);
            summary.usd = summary.usd.plus(entry.usd);
            summary.count = summary.count.saturating_add(entry.count);
            folded.push(entry.clone());
        }
        summaries.push(summary);
    }
    (folded, summaries)
}
