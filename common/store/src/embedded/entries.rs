//! The ledger on disk. The entries of a batch are packed into pages, so that a request adds no row of its own.
//! Three indexes list the pages that concern a balance, a payer, or a range of runs.

use std::collections::BTreeSet;
use std::sync::Arc;

use tollmesh_core::ledger::{Entry, Labels, Position};
use tollmesh_core::run::RunId;
use tollmesh_core::time::Timestamp;

use super::disk::{Order, ReadDisk, Row};
use super::rows::{Table, damaged, number_at};
use crate::backend::{EntryQuery, EntryScope};
use crate::codec::{decode, encode_after};
use crate::error::JournalError;

const PAGE_ENTRIES_MAX: usize = 256;
/// Runs that begin together mostly end together, so this many share each row of the index.
const RUNS_PER_INDEX_ROW: u64 = 256;
/// How far back in a page an entry looks for labels that equal its own.
const LABELS_COMPARED_MAX: usize = 8;

/// What comes before a page's position in the keys that list the pages of this scope.
fn prefix(scope: &EntryScope) -> Vec<u8> {
    match scope {
        EntryScope::All => Table::Pages.key(&[]),
        EntryScope::Balance(id) => Table::PagesByBalance.by_id(*id),
        EntryScope::Run(id) => Table::PagesByRun.by_id(RunId(id.0 / RUNS_PER_INDEX_ROW)),
        EntryScope::Payer(address) => Table::PagesByPayer.key(&[address.as_bytes(), &[0]]),
    }
}

fn key(scope: &EntryScope, page: Position) -> Vec<u8> {
    [&prefix(scope)[..], &page.time.millis().to_be_bytes(), &page.id.to_be_bytes()].concat()
}

fn position_of(key: &[u8]) -> Result<Position, JournalError> {
    let at = key.len().saturating_sub(16);
    Ok(Position { time: Timestamp::from_millis(number_at(key, at)?), id: number_at(key, at + 8)? })
}

fn index_keys(entries: &[Entry], page: Position) -> BTreeSet<Vec<u8>> {
    let balances: BTreeSet<_> = entries.iter().filter_map(Entry::balance).collect();
    let runs: BTreeSet<_> =
        entries.iter().filter_map(|entry| Some(entry.run?.0 / RUNS_PER_INDEX_ROW)).collect();
    let runs = runs.into_iter().map(|range| EntryScope::Run(RunId(range * RUNS_PER_INDEX_ROW)));
    let mut payers: Vec<_> = entries.iter().filter_map(Entry::payer).collect();
    payers.dedup();
    let payers = payers.into_iter().map(|address| EntryScope::Payer(address.to_owned()));
    balances
        .into_iter()
        .map(EntryScope::Balance)
        .chain(runs)
        .chain(payers)
        .map(|scope| key(&scope, page))
        .collect()
}

fn page_row(entries: Vec<Entry>, page: Position) -> Row {
    let mut labels: Vec<Arc<Labels>> = Vec::new();
    let entries: Vec<Entry<usize>> = entries
        .into_iter()
        .map(|entry| {
            let known = labels
                .iter()
                .enumerate()
                .rev()
                .take(LABELS_COMPARED_MAX)
                .find(|(_, known)| **known == entry.labels);
            let index = known.map(|(index, _)| index).unwrap_or_else(|| {
                labels.push(entry.labels.clone());
                labels.len() - 1
            });
            entry.with_labels(index)
        })
        .collect();
    (
        key(&EntryScope::All, page),
        Some(encode_after(Vec::with_capacity(256 + 40 * entries.len()), &(labels, &entries)).into()),
    )
}

pub(super) fn decode_page(row: &[u8]) -> Result<Vec<Entry>, JournalError> {
    let (labels, entries): (Vec<Arc<Labels>>, Vec<Entry<usize>>) = decode("a page of entries", row)?;
    let labelled = entries
        .into_iter()
        .map(|entry| labels.get(entry.labels).map(|labels| entry.with_labels(labels.clone())));
    labelled.collect::<Option<_>>().ok_or_else(|| damaged("an entry's labels"))
}

fn read_page(disk: &dyn ReadDisk, page: Position) -> Result<Vec<Entry>, JournalError> {
    disk.get(&key(&EntryScope::All, page))?.map_or(Ok(Vec::new()), |row| decode_page(&row))
}

/// Adds the rows for entries that come after all the ledger has.
pub(super) fn append(entries: Vec<Entry>, rows: &mut Vec<Row>) {
    let mut entries = entries.into_iter();
    loop {
        let page: Vec<Entry> = entries.by_ref().take(PAGE_ENTRIES_MAX).collect();
        let Some(last) = page.last().map(|entry| entry.position) else { return };
        rows.extend(index_keys(&page, last).into_iter().map(|key| (key, Some(Default::default()))));
        rows.push(page_row(page, last));
    }
}

/// The first page of a scope that ends at or after `position`.
fn page_from(
    disk: &dyn ReadDisk,
    scope: &EntryScope,
    position: Position,
) -> Result<Option<Position>, JournalError> {
    let mut found = None;
    disk.scan(key(scope, position)..key(scope, Position::END), Order::KeysOnly, &mut |key, _| {
        found = Some(position_of(key)?);
        Ok(false)
    })?;
    Ok(found)
}

pub(super) fn find(disk: &dyn ReadDisk, query: &EntryQuery) -> Result<Vec<Entry>, JournalError> {
    let EntryQuery { ref scope, ref range, is_newest_first, limit } = *query;
    let is_wanted = |entry: &Entry| {
        range.contains(&entry.position)
            && match scope {
                EntryScope::All => true,
                EntryScope::Balance(id) => entry.balance() == Some(*id),
                EntryScope::Run(id) => entry.run == Some(*id),
                EntryScope::Payer(address) => entry.payer() == Some(address.as_str()),
            }
    };
    let end = page_from(disk, scope, range.end)?.map_or(range.end, Position::next);
    let (order, mut found) = (if is_newest_first { Order::Descending } else { Order::Ascending }, Vec::new());
    disk.scan(key(scope, range.start)..key(scope, end), order, &mut |key, row| {
        let mut page =
            if *scope == EntryScope::All { decode_page(&row)? } else { read_page(disk, position_of(key)?)? };
        if is_newest_first {
            page.reverse();
        }
        let room = limit - found.len();
        found.extend(page.into_iter().filter(is_wanted).take(room));
        Ok(found.len() < limit)
    })?;
    Ok(found)
}

/// The rows that replace `entries` by `summaries`.
pub(super) fn fold(
    disk: &dyn ReadDisk,
    entries: &[Entry],
    summaries: &[Entry],
) -> Result<Vec<Row>, JournalError> {
    let mut folded: BTreeSet<Position> = entries.iter().map(|entry| entry.position).collect();
    let summaries: std::collections::BTreeMap<_, _> =
        summaries.iter().map(|summary| (summary.position, summary)).collect();
    let mut rows = Vec::new();
    while let Some(&first) = folded.first() {
        let missing = || JournalError::Io("an entry that was to be folded is gone".into());
        let page = page_from(disk, &EntryScope::All, first)?.ok_or_else(missing)?;
        let old = read_page(disk, page)?;
        let old_keys = index_keys(&old, page);
        let new: Vec<Entry> = old
            .into_iter()
            .filter_map(|entry| match folded.remove(&entry.position) {
                true => summaries.get(&entry.position).map(|summary| (*summary).clone()),
                false => Some(entry),
            })
            .collect();
        if folded.contains(&first) {
            return Err(missing());
        }
        rows.extend(old_keys.difference(&index_keys(&new, page)).map(|key| (key.clone(), None)));
        rows.push(if new.is_empty() { (key(&EntryScope::All, page), None) } else { page_row(new, page) });
    }
    Ok(rows)
}
