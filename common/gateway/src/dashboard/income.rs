//! The last year of the ledger, added up by day as `ledger report` does it. Each query reads only the entries that
//! are new since the one before, so its cost does not grow with the ledger.

use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use tokio::sync::{Mutex, MutexGuard};
use tollmesh_core::ledger::{Entry, Figures, FoldDetector, Position};
use tollmesh_core::time::Timestamp;
use tollmesh_store::{Journal, JournalError};

use crate::admin::report::Grouping;

pub(super) const DAYS_KEPT: u32 = 366;
pub(super) const GROUPINGS: [Grouping; 3] = [Grouping::Route, Grouping::Payer, Grouping::Node];
/// How many of its routes, of its payers and of its nodes a past day keeps: those with the largest figures.
pub(super) const NAMES_PER_DAY: usize = 200;
/// The same for the day that is being added up, which has up to twice as many between trims.
const NAMES_PER_OPEN_DAY: usize = 10_000;
const PAGE: usize = 2000;
/// A query reads for this long at most, and the next one goes on from there.
const READING_TIME: Duration = Duration::from_secs(1);
/// Coordinators that share a database commit out of order, so the newest entries are left until this has passed.
const COMMIT_LAG: Duration = Duration::from_secs(5);
/// In case a commit took longer even than that, they add a day up again this long after its end.
const RECOUNT_DELAY: Duration = Duration::from_secs(3600);

fn merge(sum: &mut Figures, more: &Figures) {
    sum.requests += more.requests;
    sum.revenue += more.revenue;
    sum.nodes += more.nodes;
    sum.fees += more.fees;
}

#[derive(Default)]
struct Day {
    all: Figures,
    /// In the order of [`GROUPINGS`].
    groups: [HashMap<String, Figures>; 3],
    /// For each of those, the sum of the names that were trimmed.
    others: [Figures; 3],
}

impl Day {
    fn trim(&mut self, threshold: usize, kept: usize) {
        for (group, others) in
            self.groups.iter_mut().zip(&mut self.others).filter(|(group, _)| group.len() > threshold)
        {
            let mut rows: Vec<_> = std::mem::take(group).into_iter().collect();
            rows.select_nth_unstable_by_key(kept, |(_, figures)| figures.net().min(-figures.net()));
            rows.drain(kept..).for_each(|(_, figures)| merge(others, &figures));
            *group = rows.into_iter().collect();
        }
    }
}

#[derive(Default)]
pub(super) struct DailyTotals {
    days: BTreeMap<u32, Day>,
    /// All entries before it have been added.
    cursor: Position,
    folds: FoldDetector,
    /// The first day that was added up before it had ended, on a shared journal.
    recount_from: Option<u32>,
    pub today: u32,
    /// While there are entries left to read, the time that has been reached.
    pub behind_at: Option<Timestamp>,
}

impl DailyTotals {
    fn add(&mut self, entry: &Entry) {
        let mut figures = Figures::default();
        figures.add(entry);
        if figures == Figures::default() {
            return;
        }
        let number = entry.position.time.day();
        if let Some(mut last) = self.days.last_entry().filter(|last| *last.key() < number) {
            last.get_mut().trim(NAMES_PER_DAY, NAMES_PER_DAY);
        }
        let day = self.days.entry(number).or_default();
        merge(&mut day.all, &figures);
        for (group, grouping) in day.groups.iter_mut().zip(GROUPINGS) {
            merge(group.entry(grouping.of(entry)).or_default(), &figures);
        }
        day.trim(2 * NAMES_PER_OPEN_DAY, NAMES_PER_OPEN_DAY);
    }

    fn rewind_to(&mut self, day: u32) {
        self.days.split_off(&day);
        self.folds = FoldDetector::default();
        self.cursor = self.cursor.min(Position::start_of(Timestamp::start_of_day(day)));
    }

    /// Adds the entries that follow the cursor. False if their day was folded meanwhile, and is to be read again.
    fn add_page(&mut self, page: &[Entry]) -> bool {
        for entry in page {
            if self.folds.is_overtaken_at(entry) {
                self.rewind_to(entry.position.time.day());
                return false;
            }
            self.add(entry);
            self.cursor = entry.position.next();
        }
        true
    }

    async fn catch_up(&mut self, journal: &Journal, now: Timestamp) -> Result<(), JournalError> {
        self.today = now.day();
        let first_day = self.today.saturating_sub(DAYS_KEPT - 1);
        self.days = self.days.split_off(&first_day);
        self.cursor = self.cursor.max(Position::start_of(Timestamp::start_of_day(first_day)));
        let mut end = Position::END;
        if journal.cluster.is_shared() {
            end = Position::start_of(now - COMMIT_LAG);
            let settled = (now - RECOUNT_DELAY).day();
            if let Some(day) = self.recount_from.replace(settled).filter(|day| *day < settled) {
                self.rewind_to(day);
            }
        }
        let began = Instant::now();
        loop {
            let page = journal.ledger.page(self.cursor..end.max(self.cursor), PAGE).await?;
            if self.add_page(&page) && page.len() < PAGE {
                let yesterday = Timestamp::start_of_day(self.today.saturating_sub(1));
                (self.cursor, self.behind_at) = (self.cursor.max(Position::start_of(yesterday)), None);
                return Ok(());
            }
            self.behind_at = Some(self.cursor.time);
            if began.elapsed() > READING_TIME {
                return Ok(());
            }
            tokio::task::yield_now().await;
        }
    }

    /// The last `count` days, today included.
    pub fn last_days(&self, count: u32) -> RangeInclusive<u32> {
        self.today.saturating_sub(count - 1)..=self.today
    }

    pub fn sum(&self, days: RangeInclusive<u32>) -> Figures {
        let mut sum = Figures::default();
        self.days.range(days).for_each(|(_, day)| merge(&mut sum, &day.all));
        sum
    }

    /// The `limit` names with the most net income, and the sum of all the rest. `group` is a place in [`GROUPINGS`].
    pub fn largest(
        &self,
        group: usize,
        days: RangeInclusive<u32>,
        limit: usize,
    ) -> (Vec<(&str, Figures)>, Figures) {
        let (mut names, mut others) = (HashMap::<&str, Figures>::new(), Figures::default());
        for (_, day) in self.days.range(days) {
            day.groups[group]
                .iter()
                .for_each(|(name, figures)| merge(names.entry(name).or_default(), figures));
            merge(&mut others, &day.others[group]);
        }
        let mut rows: Vec<_> = names.into_iter().collect();
        rows.sort_unstable_by_key(|(name, figures)| (-figures.net(), *name));
        rows.drain(limit.min(rows.len())..).for_each(|(_, figures)| merge(&mut others, &figures));
        (rows, others)
    }

    /// Whether some day had too many names to keep, so that a name's figures may be short.
    pub fn is_trimmed(&self, group: usize, days: RangeInclusive<u32>) -> bool {
        self.days.range(days).any(|(_, day)| day.others[group] != Figures::default())
    }
}

/// It is empty until the dashboard is first opened.
#[derive(Default)]
pub(super) struct Income(Mutex<DailyTotals>);

impl Income {
    pub async fn totals(
        &self,
        journal: &Journal,
        now: Timestamp,
    ) -> Result<MutexGuard<'_, DailyTotals>, JournalError> {
        let mut totals = self.0.lock().await;
        totals.catch_up(journal, now).await?;
        Ok(totals)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use tollmesh_core::ledger::{EntryKind, Labels, LedgerAccount, fold};
    use tollmesh_core::money::{Amount, SignedUsd, Usd};
    use tollmesh_core::payment::{Account, Asset};
    use tollmesh_core::run::RunId;

    use super::*;

    fn capture(day: u32, payer: u64) -> Entry {
        let asset = Asset { network: "eip155:1".into(), token: "0x1".into() };
        let labels = Labels::of_payer(Arc::new(Account { address: format!("payer {payer}"), asset }));
        let accounts = (LedgerAccount::Work, LedgerAccount::Revenue);
        let entry = Entry::new(EntryKind::Capture, accounts, Amount::ZERO, Arc::new(labels), None);
        let entry = Entry { run: Some(RunId(payer)), ..entry };
        Entry { position: Position::start_of(Timestamp::start_of_day(day)), usd: Usd::micros(payer), ..entry }
    }

    /// Folds a range of the ledger, as a store does.
    fn fold_part(ledger: &mut Vec<Entry>, part: std::ops::Range<usize>) {
        let (_, mut summaries) = fold(&ledger[part.clone()]);
        summaries.sort_by_key(|summary| summary.position);
        ledger.splice(part, summaries);
    }

    #[test]
    fn a_day_that_is_folded_while_it_is_read_is_counted_once() {
        let single = |id: u64| {
            let mut entry = capture(1 + id as u32 / 20, 1 + id % 3);
            entry.position.id = id;
            entry
        };
        let (singles, mut expected) = (Vec::from_iter((0..60).map(single)), DailyTotals::default());
        expected.add_page(&singles);
        // A large day is folded in parts, so a fold can end anywhere, and can come between any two pages.
        for (folded, pages_before) in (1..=60).flat_map(|folded| (0..9).map(move |pages| (folded, pages))) {
            let (mut ledger, mut totals) = (singles.clone(), DailyTotals::default());
            for pages in 0..30 {
                if pages == pages_before {
                    fold_part(&mut ledger, 0..folded);
                }
                let unread = &ledger[ledger.partition_point(|entry| entry.position < totals.cursor)..];
                totals.add_page(&unread[..unread.len().min(7)]);
            }
            for day in 1..=3 {
                assert_eq!(
                    totals.largest(1, day..=day, 3),
                    expected.largest(1, day..=day, 3),
                    "{folded}, {pages_before}"
                );
            }
        }
    }

    #[test]
    fn a_crowd_of_payers_is_trimmed_to_the_largest_and_no_money_is_dropped() {
        let (mut totals, payers) = (DailyTotals::default(), 25_000);
        (1..=payers).for_each(|payer| totals.add(&capture(1, payer)));
        assert!(totals.days[&1].groups[1].len() <= 2 * NAMES_PER_OPEN_DAY);
        totals.add(&capture(2, payers));
        assert_eq!(totals.days[&1].groups[1].len(), NAMES_PER_DAY);

        let (rows, mut sum) = totals.largest(1, 1..=2, 3);
        assert_eq!((rows[0].0, rows[0].1.net()), ("payer 25000", SignedUsd::from(Usd::micros(2 * payers))));
        rows.iter().for_each(|(_, figures)| merge(&mut sum, figures));
        assert_eq!((sum, sum.requests), (totals.sum(1..=2), payers + 1));
        assert!(totals.is_trimmed(1, 1..=2) && !totals.is_trimmed(1, 2..=2));
    }
}
