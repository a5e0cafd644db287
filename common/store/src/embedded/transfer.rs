//! Reading a whole embedded store, and filling a new one.

use std::collections::BTreeSet;
use std::sync::Arc;

use tollmesh_core::ledger::{Audit, LedgerAccount, Total};
use tollmesh_core::limits::Limits;
use tollmesh_core::reloadable::Reloadable;
use tollmesh_core::run::{RunId, StoredRun};
use tollmesh_core::time::Timestamp;

use super::disk::{Disk, Order, ReadDisk};
use super::entries::decode_page;
use super::rows::{
    self, Head, RunRow, Table, damaged, number_at, record_value, reply_key, runs_of_request_row, total_of_key,
};
use super::writer::Writer;
use crate::backend::{BalanceKey, Clock, Edit, Item, Source};
use crate::codec::decode;
use crate::error::JournalError;

/// An import writes a batch whenever it has about this many bytes.
const BATCH_BYTES: usize = 4 << 20;

pub(super) fn key(disk: &dyn ReadDisk, id: RunId) -> Result<BalanceKey, JournalError> {
    decode("a balance's key", &disk.get(&Table::Keys.by_id(id))?.ok_or_else(|| damaged("a balance's key"))?)
}

pub(super) fn run_of_row(disk: &dyn ReadDisk, row: RunRow<'_>) -> Result<Arc<StoredRun>, JournalError> {
    rows::run_of_row(row, |balance| Ok(key(disk, balance)?.buyer))
}

fn each(
    disk: &dyn ReadDisk,
    table: Table,
    mut visit: impl FnMut(&[u8], bytes::Bytes) -> Result<(), JournalError>,
) -> Result<(), JournalError> {
    disk.scan(table.range(&[]), Order::Ascending, &mut |key, row| visit(key, row).map(|()| true))
}

fn open_runs(disk: &dyn ReadDisk) -> Result<Vec<Arc<StoredRun>>, JournalError> {
    let mut runs = Vec::new();
    each(disk, Table::Slots, |_, row| {
        runs.extend(
            decode::<Option<RunRow<'_>>>("a run", &row)?.map(|row| run_of_row(disk, row)).transpose()?,
        );
        Ok(())
    })?;
    Ok(runs)
}

pub(super) fn audit(disk: &dyn ReadDisk) -> Result<Audit, JournalError> {
    let mut audit = Audit::default();
    each(disk, Table::Totals, |key, row| {
        let (asset, total) = total_of_key(key)?;
        audit.stored.add(&asset, total, decode("a total", &row)?);
        Ok(())
    })?;
    each(disk, Table::Pages, |_, row| {
        decode_page(&row).map(|page| page.iter().for_each(|entry| audit.recomputed.add_entry(entry)))
    })?;
    for run in open_runs(disk)? {
        audit.in_runs.add(&run.labels.payer.asset, Total::Account(LedgerAccount::Work), run.held().signed());
    }
    Ok(audit)
}

pub(super) fn export(
    disk: &dyn ReadDisk,
    take: &mut dyn FnMut(Item) -> Result<(), JournalError>,
) -> Result<(), JournalError> {
    let head: Head = decode("its head", &disk.get(&Table::Head.key(&[]))?.unwrap_or_default())?;
    take(Item::LastId(head.last_id))?;
    each(disk, Table::Keys, |_, row| take(Item::Key(decode("a balance's key", &row)?)))?;

    let open = open_runs(disk)?;
    let open_ids: BTreeSet<RunId> = open.iter().map(|run| run.id).collect();
    let mut take_run = |run: Arc<StoredRun>| {
        let reply = if run.reply_bytes > 0 { disk.get(&reply_key(&run))? } else { None };
        take(Item::Run(Box::new(StoredRun { owner: None, ..Arc::unwrap_or_clone(run) }), reply))
    };
    each(disk, Table::PaidRuns, |key, row| match open_ids.contains(&RunId(number_at(key, 1)?)) {
        true => Ok(()),
        false => take_run(run_of_row(disk, decode("a run", &row)?)?),
    })?;
    each(disk, Table::Requests, |_, row| {
        let is_expired = Timestamp::from_millis(number_at(&row, 0)?) < head.time;
        let debited = runs_of_request_row(&row)?
            .into_iter()
            .filter(|row| !is_expired && row.run.bound_payment().is_none());
        debited.into_iter().try_for_each(|row| take_run(run_of_row(disk, row)?))
    })?;
    open.into_iter().try_for_each(take_run)?;

    each(disk, Table::Pages, |_, row| {
        decode_page(&row)?.into_iter().try_for_each(|entry| take(Item::Entry(Box::new(entry))))
    })?;
    each(disk, Table::Totals, |key, row| {
        let (asset, total) = total_of_key(key)?;
        take(Item::Total(asset, total.to_string(), decode("a total", &row)?))
    })?;
    each(disk, Table::Records, |key, row| {
        let end = key.iter().position(|byte| *byte == 0).ok_or_else(|| damaged("a record's key"))?;
        let (table, expires_at) =
            (String::from_utf8_lossy(&key[1..end]), Timestamp::from_millis(number_at(&row, 0)?));
        if table == crate::backend::META && key[end + 1..] == *crate::backend::MOVED {
            return Ok(());
        }
        take(Item::Record(Edit::put(&table, &key[end + 1..], record_value(row)).expiring(expires_at)))
    })?;
    each(disk, Table::UrlWrites, |key, row| {
        take(Item::UrlWrite(decode("a URL", &key[1..])?, decode("a URL's last write", &row)?))
    })
}

/// Fills an empty disk.
pub(super) fn import(disk: Arc<dyn Disk>, source: Source<'_>) -> Result<(), JournalError> {
    // Its clock stands at 1970, so that nothing expires meanwhile.
    let writer =
        Writer::load(disk, Clock::starting_at(Timestamp::default()), Reloadable::new(Limits::default()))?;
    let mut bytes = 0;
    source(&mut |item| {
        let mut shared = writer.lock()?;
        let state = &mut shared.state;
        bytes += item.size();
        match item {
            Item::LastId(id) => state.head.last_id = id,
            Item::Key(key) => state.put_key(key),
            Item::Run(run, reply) => state.import_run(&run.into(), reply)?,
            Item::Entry(entry) => {
                state.head.last_entry = state.head.last_entry.max(entry.position.id);
                state.head.time = state.head.time.max(entry.position.time);
                state.entries.push(*entry);
            }
            Item::Total(asset, name, sum) => {
                let total = name.parse().map_err(|_| damaged("a total's name"))?;
                state.total(&asset, &total)?;
                state.totals.add(&asset, total, sum);
            }
            Item::Record(edit) => state.put_record(edit),
            Item::UrlWrite(url, row) => state.put_url_write(url, row),
        }
        shared.has_changed = true;
        drop(shared);
        if bytes >= BATCH_BYTES {
            bytes = 0;
            writer.write(&mut writer.take_batch())?;
        }
        Ok(())
    })?;
    writer.write(&mut writer.take_batch())
}
