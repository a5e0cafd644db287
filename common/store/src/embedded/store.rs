//! The embedded [`Store`]: its reads, and its writer's thread.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use tollmesh_core::ledger::{Audit, Entry, Sums, Total};
use tollmesh_core::limits::Limits;
use tollmesh_core::payment::Asset;
use tollmesh_core::reloadable::Reloadable;
use tollmesh_core::reply::ReplyQuery;
use tollmesh_core::run::{RunId, StoredRun};
use tollmesh_core::time::Timestamp;

use super::disk::{Disk, Order, ReadDisk};
use super::rows::{Table, number_at, record_key, record_value, reply_key, total_of_key};
use super::writer::Writer;
use super::{entries, transfer};
use crate::backend::{
    BalanceKey, Change, Clock, ClusterState, Commit, EntryQuery, KeyQuery, Load, Outcome, RunFilter,
    RunQuery, Store, UrlWrites,
};
use crate::codec::decode;
use crate::error::JournalError;

/// A reply up to this size is read in place, and a larger one on another thread.
const SMALL_REPLY_BYTES: u32 = 64 * 1024;

pub struct EmbeddedStore {
    writer: Arc<Writer>,
    thread: Mutex<Option<JoinHandle<Result<(), JournalError>>>>,
    url_writes: Arc<UrlWrites>,
    cluster: ClusterState,
}

impl EmbeddedStore {
    /// Reads the disk. Nothing is written until the caller starts the writer, or drives it batch by batch.
    pub fn load(disk: Arc<dyn Disk>, clock: Clock, limits: Reloadable<Limits>) -> Result<Self, JournalError> {
        let writer = Arc::new(Writer::load(disk, clock, limits)?);
        let url_writes = writer.shared.lock().state.url_writes.clone();
        Ok(Self { writer, thread: Mutex::default(), url_writes, cluster: ClusterState::new(1, false) })
    }

    pub fn writer(&self) -> Arc<Writer> {
        self.writer.clone()
    }

    #[must_use]
    pub fn with_writer_thread(self) -> Self {
        let writer = self.writer.clone();
        let thread = std::thread::Builder::new().name("journal".into()).spawn(move || writer.run());
        *self.thread.lock() = Some(thread.expect("a thread can be started"));
        self
    }

    /// Reads from the disk, once that has all that was submitted before.
    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&dyn ReadDisk) -> Result<T, JournalError> + Send + 'static,
    ) -> Result<T, JournalError> {
        self.flush().await?;
        let snapshot = self.writer.disk.snapshot()?;
        if !self.writer.disk.blocks() {
            return read(&*snapshot);
        }
        tokio::task::spawn_blocking(move || read(&*snapshot)).await.map_err(|_| JournalError::Closed)?
    }
}

impl Drop for EmbeddedStore {
    fn drop(&mut self) {
        self.writer.close();
        drop(self.thread.get_mut().take().map(JoinHandle::join));
    }
}

#[async_trait]
impl Store for EmbeddedStore {
    fn submit(&self, change: Change) -> Commit {
        let (waiter, commit) = Commit::pending();
        self.writer.submit(change, Some(waiter));
        commit
    }

    fn submit_unawaited(&self, change: Change) {
        self.writer.submit(change, None);
    }

    fn flush(&self) -> Commit {
        match self.writer.lock() {
            Err(error) => Commit::ready(Outcome::Failed(error)),
            Ok(shared) if !shared.has_changed && !shared.is_writing => {
                Commit::ready(Outcome::Applied(RunId::default()))
            }
            Ok(mut shared) => {
                let (waiter, commit) = Commit::pending();
                self.writer.wait(&mut shared, waiter, RunId::default());
                commit
            }
        }
    }

    async fn catch_up(&self) -> Result<(), JournalError> {
        Ok(())
    }

    fn now(&self) -> Timestamp {
        self.writer.clock.now()
    }

    fn failure(&self) -> Option<JournalError> {
        self.writer.lock().err()
    }

    fn cluster(&self) -> &ClusterState {
        &self.cluster
    }

    fn url_writes(&self) -> &UrlWrites {
        &self.url_writes
    }

    async fn next_id(&self) -> Result<RunId, JournalError> {
        Ok(self.writer.lock()?.state.next_id())
    }

    async fn find_runs(&self, query: &RunQuery) -> Result<Vec<Arc<StoredRun>>, JournalError> {
        let (state, mut runs) = (&mut self.writer.lock()?.state, Vec::new());
        for key in &query.keys {
            runs.extend(state.finished_under(key)?);
            runs.extend(state.open.under(key).cloned());
        }
        runs.retain(|run| query.arrived < run.keyed_until());
        if let Some(payment) = query.payment
            && let Some(id) = state.run_id_of(payment)?
            && runs.iter().all(|run| run.id != id)
        {
            runs.extend(state.run(id)?);
        }
        Ok(runs)
    }

    async fn run(&self, id: RunId) -> Result<Option<Arc<StoredRun>>, JournalError> {
        self.writer.lock()?.state.run(id)
    }

    async fn unfinished_runs(
        &self,
        filter: RunFilter,
        limit: usize,
    ) -> Result<Vec<Arc<StoredRun>>, JournalError> {
        Ok(self.writer.lock()?.state.open.matching(filter, limit))
    }

    async fn paid_runs(
        &self,
        ids: Range<RunId>,
        is_newest_first: bool,
        limit: usize,
    ) -> Result<Vec<Arc<StoredRun>>, JournalError> {
        // The open ones come first: one that finishes meanwhile is then on the disk by the time that is read.
        let open: Vec<_> = self.writer.lock()?.state.open.paid_by_payments(ids.clone()).cloned().collect();
        let finished = self.read(move |disk| {
            let (order, mut runs) =
                (if is_newest_first { Order::Descending } else { Order::Ascending }, Vec::new());
            disk.scan(
                Table::PaidRuns.by_id(ids.start)..Table::PaidRuns.by_id(ids.end),
                order,
                &mut |_, row| {
                    runs.push(transfer::run_of_row(disk, decode("a run", &row)?)?);
                    Ok(runs.len() < limit)
                },
            )?;
            Ok(runs)
        });
        let runs: BTreeMap<_, _> = open.into_iter().chain(finished.await?).map(|run| (run.id, run)).collect();
        Ok(if is_newest_first {
            runs.into_values().rev().take(limit).collect()
        } else {
            runs.into_values().take(limit).collect()
        })
    }

    async fn runs_to_extend(&self, query: &ReplyQuery) -> Result<Vec<RunId>, JournalError> {
        Ok(self.writer.lock()?.state.open.take_runs_to_extend(query))
    }

    async fn reply(&self, run: &StoredRun) -> Result<Option<Bytes>, JournalError> {
        let key = reply_key(run);
        let is_written = self.writer.lock()?.state.staged(&key).is_none();
        if is_written && run.reply_bytes <= SMALL_REPLY_BYTES {
            return self.writer.disk.get(&key);
        }
        self.read(move |disk| disk.get(&key)).await
    }

    async fn load(&self) -> Result<Load, JournalError> {
        let state = &self.writer.shared.lock().state;
        Ok(Load { reply_bytes: state.head.reply_bytes, ..state.open.load.clone() })
    }

    async fn keys(&self, query: KeyQuery<'_>) -> Result<Vec<BalanceKey>, JournalError> {
        let by_id = |id| Ok(self.writer.lock()?.state.key(id)?.cloned().into_iter().collect());
        let range = match query {
            KeyQuery::Id(id) => return by_id(id),
            KeyQuery::Digest(digest) => {
                let id = self.writer.lock()?.state.get(&Table::KeysByDigest.key(&[&digest.0]))?;
                return id.map_or(Ok(Vec::new()), |id| by_id(RunId(number_at(&id, 0)?)));
            }
            KeyQuery::Buyer(address) => Table::KeysByBuyer.range(&[address.as_bytes(), &[0]]),
            KeyQuery::Open => Table::KeysByBuyer.range(&[]),
        };
        self.read(|disk| {
            let mut keys = Vec::new();
            disk.scan(range, Order::Ascending, &mut |_, id| {
                keys.push(transfer::key(disk, RunId(number_at(&id, 0)?))?);
                Ok(true)
            })?;
            keys.sort_by_key(|key| key.id);
            Ok(keys)
        })
        .await
    }

    async fn total(&self, asset: &Asset, total: &Total) -> Result<i128, JournalError> {
        self.writer.lock()?.state.total(asset, total)
    }

    async fn totals(&self, prefix: &str) -> Result<Sums, JournalError> {
        let range = Table::Totals.range(&[prefix.as_bytes()]);
        self.read(|disk| {
            let mut sums = Sums::default();
            disk.scan(range, Order::Ascending, &mut |key, row| {
                let (asset, total) = total_of_key(key)?;
                sums.add(&asset, total, decode("a total", &row)?);
                Ok(true)
            })?;
            Ok(sums)
        })
        .await
    }

    async fn entries(&self, query: EntryQuery) -> Result<Vec<Entry>, JournalError> {
        self.read(move |disk| entries::find(disk, &query)).await
    }

    async fn fold(&self, entries: Vec<Entry>, summaries: Vec<Entry>) -> Result<(), JournalError> {
        let corrections = Sums::of_folding(&entries, &summaries);
        let rows = self.read(move |disk| entries::fold(disk, &entries, &summaries)).await?;
        {
            let shared = &mut *self.writer.lock()?;
            corrections
                .iter()
                .try_for_each(|(asset, total, _)| shared.state.total(asset, total).map(drop))?;
            corrections
                .iter()
                .for_each(|(asset, total, delta)| shared.state.totals.add(asset, total.clone(), delta));
            rows.into_iter().for_each(|row| shared.state.stage(row));
            shared.has_changed = true;
        }
        self.flush().await
    }

    async fn audit(&self) -> Result<Audit, JournalError> {
        self.read(transfer::audit).await
    }

    async fn record(&self, table: &str, key: &[u8]) -> Result<Option<Bytes>, JournalError> {
        Ok(self.writer.lock()?.state.get(&record_key(table, key))?.map(record_value))
    }

    async fn records(&self, table: &str, prefix: &[u8]) -> Result<Vec<(Vec<u8>, Bytes)>, JournalError> {
        let (range, skipped) = (Table::Records.range(&[table.as_bytes(), &[0], prefix]), table.len() + 2);
        // The staged rows come first: one that is written meanwhile is then on the disk by the time that is read.
        let staged: Vec<_> = {
            let state = &self.writer.lock()?.state;
            let rows = state.writing.iter().chain(&state.staged).filter(|(key, _)| range.contains(*key));
            rows.map(|(key, row)| (key.clone(), row.clone())).collect()
        };
        let mut rows = BTreeMap::new();
        self.writer.disk.scan(range, Order::Ascending, &mut |key, row| {
            rows.insert(key.to_vec(), Some(row));
            Ok(true)
        })?;
        rows.extend(staged);
        Ok(rows
            .into_iter()
            .filter_map(|(key, row)| Some((key[skipped..].to_vec(), record_value(row?))))
            .collect())
    }

    async fn back_up(&self, path: &Path) -> Result<(), JournalError> {
        let path = path.to_owned();
        self.read(move |disk| {
            crate::backend::write_backup(&path, Box::new(|take| transfer::export(disk, take)))
        })
        .await
    }

    async fn fingerprint(&self) -> Result<String, JournalError> {
        Ok(String::new())
    }

    async fn close(&self) -> Result<(), JournalError> {
        self.writer.close();
        let Some(thread) = self.thread.lock().take() else { return Ok(()) };
        let ended = tokio::task::spawn_blocking(|| thread.join()).await.map_err(|_| JournalError::Closed)?;
        ended.unwrap_or_else(|_| Err(JournalError::Io("its writer panicked".into())))
    }
}
