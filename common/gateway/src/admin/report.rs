//! `ledger report`: the ledger added up by day, month, route, payer or node.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};
use tollmesh_core::ledger::{Entry, EntryKind, Figures, FoldDetector, Position};
use tollmesh_core::money::SignedUsd;
use tollmesh_core::node::served_by;
use tollmesh_store::JournalError;
use tollmesh_store::journal::Ledger;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
pub(crate) enum Grouping {
    Day,
    Month,
    Route,
    Payer,
    Node,
}

/// Its first column is text, and all the others are numbers.
#[derive(Serialize, Deserialize)]
pub(crate) struct Report {
    pub columns: Vec<String>,
    pub rows: Vec<Vec<String>>,
}

impl Grouping {
    pub fn name(self) -> &'static str {
        match self {
            Self::Day => "day",
            Self::Month => "month",
            Self::Route => "route",
            Self::Payer => "payer",
            Self::Node => "node",
        }
    }

    pub fn of(self, entry: &Entry) -> String {
        match self {
            Self::Day => format!("{:.10}", entry.position.time.to_string()),
            Self::Month => format!("{:.7}", entry.position.time.to_string()),
            Self::Route => {
                Some(&*entry.labels.route).filter(|route| !route.is_empty()).unwrap_or("none").to_owned()
            }
            Self::Payer => entry.payer().unwrap_or("none").to_owned(),
            Self::Node => served_by(entry.node),
        }
    }
}

/// How an entry changes what the operator owes to payers and nodes. A trial balance is owed to nobody.
fn change_in_liabilities(entry: &Entry) -> SignedUsd {
    let is_grant = entry.payer().is_none()
        && entry.kind != EntryKind::Opening
        && !matches!(entry.kind, EntryKind::Hold | EntryKind::Payout | EntryKind::Reversal);
    match (entry.from.is_liability(), entry.to.is_liability()) {
        (false, true) if !is_grant => entry.usd.into(),
        (true, false) if !is_grant => -SignedUsd::from(entry.usd),
        _ => SignedUsd::default(),
    }
}

pub(crate) async fn report(
    ledger: &Ledger,
    by: Grouping,
    period: Range<Position>,
) -> Result<Report, JournalError> {
    loop {
        if let Some(report) = add_up(ledger, by, &period).await? {
            return Ok(report);
        }
    }
}

/// `None` if a day was folded while it was being read.
async fn add_up(
    ledger: &Ledger,
    by: Grouping,
    period: &Range<Position>,
) -> Result<Option<Report>, JournalError> {
    let (mut folds, mut is_overtaken) = (FoldDetector::default(), false);
    let (is_monthly, mut liabilities) = (by == Grouping::Month, SignedUsd::default());
    let mut groups: BTreeMap<String, (Figures, [SignedUsd; 2])> = BTreeMap::new();
    // A month's opening liabilities follow from everything before it.
    let start = if is_monthly { Position::default() } else { period.start };
    ledger
        .scan(start..period.end, |entry| {
            is_overtaken |= folds.is_overtaken_at(entry);
            let before = liabilities;
            liabilities += change_in_liabilities(entry);
            if period.contains(&entry.position) {
                let (figures, [_, closing]) =
                    groups.entry(by.of(entry)).or_insert((Figures::default(), [before; 2]));
                figures.add(entry);
                *closing = liabilities;
            }
        })
        .await?;

    if is_overtaken {
        return Ok(None);
    }

    let mut columns = vec![by.name(), "requests", "revenue_usd", "nodes_usd", "fees_usd", "net_usd"];
    columns.extend(["opening_liabilities_usd", "closing_liabilities_usd"].into_iter().filter(|_| is_monthly));
    let groups = groups.into_iter().filter(|(_, (figures, _))| is_monthly || *figures != Figures::default());
    let rows = groups.map(|(name, (figures, [opening, closing]))| {
        let dollars = [figures.revenue, figures.nodes, figures.fees, figures.net(), opening, closing]
            .map(|usd| usd.to_string());
        [name, figures.requests.to_string()].into_iter().chain(dollars).take(columns.len()).collect()
    });
    Ok(Some(Report {
        rows: rows.collect(),
        columns: columns.iter().map(|name| (*name).to_owned()).collect(),
    }))
}
