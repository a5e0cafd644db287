//! What an embedded store has in memory, and how a change is checked and applied to it.

use std::sync::Arc;

use bytes::Bytes;
use smallvec::SmallVec;
use tollmesh_core::digest::FastMap;
use tollmesh_core::key::RequestKey;
use tollmesh_core::ledger::Entry;
use tollmesh_core::limits::Limits;
use tollmesh_core::payment::PaymentId;
use tollmesh_core::reply::add_to_serving;
use tollmesh_core::run::{Retention, RunId, StoredRun};
use tollmesh_core::time::Timestamp;

use super::disk::{Disk, Order, Row};
use super::large_replies::LargeReplies;
use super::open_runs::{OpenRuns, is_open};
use super::rows::{
    DigestKey, Head, RunRow, Table, damaged, number_at, payment_key, record_key, record_row, record_value,
    reply_key, reply_size, request_key, request_row, run_of_row, run_row, runs_of_request_row,
};
use super::totals::Totals;
use crate::backend::{
    BalanceKey, Change, EVICTED_FIRST_BYTES, Edit, Rejection, RunChange, RunWrite, UrlWriteRow, UrlWrites,
};
use crate::codec::{decode, encode};
use crate::error::JournalError;

const CACHED_KEYS_MAX: usize = 50_000;
const ABSENT_SLOTS: usize = 1024;
const REPLIES_DROPPED_AT_ONCE: usize = 10_000;

pub(super) type Staged = FastMap<Vec<u8>, Option<Bytes>>;
type KeyRuns = SmallVec<[Arc<StoredRun>; 2]>;

pub(super) struct State {
    disk: Arc<dyn Disk>,
    pub head: Head,
    pub open: OpenRuns,
    pub totals: Totals,
    large_replies: LargeReplies,
    keys: FastMap<RunId, BalanceKey>,
    /// Keys that were lately found to have no row, each in the slot that its last bytes name.
    absent: Vec<Option<DigestKey>>,
    pub url_writes: Arc<UrlWrites>,
    /// For the next batch.
    pub entries: Vec<Entry>,
    /// Rows for the next batch, and those of the batch that is being written. Reads look here before the disk.
    pub staged: Staged,
    pub writing: Arc<Staged>,
    /// The earliest expiry among the staged replies.
    pub first_staged_expiry: Timestamp,
}

/// Why a change was not applied.
pub(super) enum ApplyError {
    Rejected(Rejection),
    Unreadable(JournalError),
}

impl From<JournalError> for ApplyError {
    fn from(error: JournalError) -> Self {
        Self::Unreadable(error)
    }
}

fn require(holds: bool, otherwise: Rejection) -> Result<(), ApplyError> {
    if holds { Ok(()) } else { Err(ApplyError::Rejected(otherwise)) }
}

/// What was read about a run's key before anything was changed.
struct KeyRow {
    /// Its finished runs, if the change has to rewrite them.
    runs: Option<KeyRuns>,
    may_exist: bool,
}

impl State {
    pub fn load(disk: Arc<dyn Disk>) -> Result<Self, JournalError> {
        let head: Head =
            disk.get(&Table::Head.key(&[]))?.map_or(Ok(Head::default()), |row| decode("its head", &row))?;
        let mut state = Self {
            disk: disk.clone(),
            head,
            open: OpenRuns::default(),
            totals: Totals::default(),
            large_replies: LargeReplies::load(&*disk)?,
            keys: FastMap::default(),
            absent: vec![None; ABSENT_SLOTS],
            url_writes: Arc::default(),
            entries: Vec::new(),
            staged: Staged::default(),
            writing: Arc::default(),
            first_staged_expiry: Timestamp::MAX,
        };
        let mut were_rerunning = Vec::new();
        disk.scan(Table::Slots.range(&[]), Order::Ascending, &mut |key, row| {
            let row: Option<RunRow<'_>> = decode("a run", &row)?;
            // Whoever owned it has stopped.
            let run = row.map(|row| state.run_of_row(StoredRun { owner: None, ..row })).transpose()?;
            were_rerunning.extend(run.clone().filter(|run| !is_open(run)));
            state.open.load_slot(number_at(key, 1)? as u32, run);
            Ok(true)
        })?;
        for run in were_rerunning {
            state.import_run(&run, None)?;
        }
        state.url_writes.raise_floor(head.url_writes_floor);
        disk.scan(Table::UrlWrites.range(&[]), Order::Ascending, &mut |key, row| {
            state.url_writes.note(decode("a URL", &key[1..])?, decode("a URL's last write", &row)?);
            Ok(true)
        })?;
        Ok(state)
    }

    pub fn staged(&self, key: &[u8]) -> Option<Option<Bytes>> {
        self.staged.get(key).or_else(|| self.writing.get(key)).cloned()
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>, JournalError> {
        self.staged(key).map_or_else(|| self.disk.get(key), Ok)
    }

    pub fn stage(&mut self, (key, value): Row) {
        if let Ok(key) = DigestKey::try_from(&key[..]) {
            *self.absent_slot(&key) = None;
        }
        self.staged.insert(key, value);
    }

    /// For the rows of requests and payments, which are asked for several times and are nearly always absent.
    fn get_by_digest(&mut self, key: &DigestKey) -> Result<Option<Bytes>, JournalError> {
        if self.absent_slot(key).as_ref() == Some(key) {
            return Ok(None);
        }
        let row = self.get(key)?;
        if row.is_none() {
            *self.absent_slot(key) = Some(*key);
        }
        Ok(row)
    }

    fn absent_slot(&mut self, [.., high, low]: &DigestKey) -> &mut Option<DigestKey> {
        &mut self.absent[usize::from(u16::from_be_bytes([*high, *low])) % ABSENT_SLOTS]
    }

    pub fn total(
        &mut self,
        asset: &tollmesh_core::payment::Asset,
        total: &tollmesh_core::ledger::Total,
    ) -> Result<i128, JournalError> {
        self.totals.get(&*self.disk, asset, total)
    }

    pub fn key(&mut self, id: RunId) -> Result<Option<&BalanceKey>, JournalError> {
        if !self.keys.contains_key(&id)
            && let Some(row) = self.get(&Table::Keys.by_id(id))?
        {
            if self.keys.len() >= CACHED_KEYS_MAX {
                self.keys.clear();
            }
            self.keys.insert(id, decode("a balance's key", &row)?);
        }
        Ok(self.keys.get(&id))
    }

    pub fn run_of_row(&mut self, row: RunRow<'_>) -> Result<Arc<StoredRun>, JournalError> {
        run_of_row(row, |balance| {
            Ok(self.key(balance)?.ok_or_else(|| damaged("a run's balance"))?.buyer.clone())
        })
    }

    /// The finished runs under a key, oldest first.
    pub fn finished_under(&mut self, key: &RequestKey) -> Result<KeyRuns, JournalError> {
        let Some(row) = self.get_by_digest(&request_key(key))? else { return Ok(KeyRuns::new()) };
        runs_of_request_row(&row)?.into_iter().map(|row| self.run_of_row(row)).collect()
    }

    pub fn run(&mut self, id: RunId) -> Result<Option<Arc<StoredRun>>, JournalError> {
        if let Some(open) = self.open.get(id) {
            return Ok(Some(open.run.clone()));
        }
        self.get(&Table::PaidRuns.by_id(id))?.map(|row| self.run_of_row(decode("a run", &row)?)).transpose()
    }

    pub fn run_id_of(&mut self, payment: PaymentId) -> Result<Option<RunId>, JournalError> {
        self.get_by_digest(&payment_key(payment))?.map(|row| number_at(&row, 0).map(RunId)).transpose()
    }

    /// Returns the id of the run that it inserts. All that can fail comes first, so an error changes nothing.
    pub fn apply(
        &mut self,
        change: &mut Change,
        now: Timestamp,
        limits: &Limits,
    ) -> Result<RunId, ApplyError> {
        let key_row = change.run.as_ref().map(|change| self.check_run(change, limits)).transpose()?;
        for edit in &change.edits {
            if let Some(expected) = &edit.expected {
                require(
                    self.get(&record_key(&edit.table, &edit.key))?.map(record_value) == *expected,
                    Rejection::Conflict,
                )?;
            }
        }
        if let Some(id) = change.spends_key {
            require(self.key(id)?.is_some_and(|key| !key.is_closed), Rejection::KeyClosed)?;
        }
        let now = self.head.time.max(now);
        let adjustments = change.stamp(now);
        if let Some(asset) = change.asset() {
            for adjustment in &adjustments {
                let sum = self.total(asset, &adjustment.total)?.saturating_add(adjustment.delta);
                require(adjustment.floor.is_none_or(|floor| floor <= sum), Rejection::Overdrawn)?;
            }
            adjustments
                .into_iter()
                .for_each(|adjustment| self.totals.add(asset, adjustment.total, adjustment.delta));
        }

        self.head.time = now;
        let mut inserted = RunId::default();
        if let Some((RunChange { mut run, write, reply, .. }, key_row)) = change.run.take().zip(key_row) {
            if matches!(write, RunWrite::Insert(_)) {
                inserted = self.next_id();
                Arc::make_mut(&mut run).id = inserted;
                change.entries.iter_mut().for_each(|entry| entry.run = Some(inserted));
                self.bind_payment(&run);
            }
            let has_reply = reply.is_some();
            self.put_run(&run, reply, key_row);
            if has_reply && run.reply_bytes >= EVICTED_FIRST_BYTES {
                let size = limits.journal_replies_size;
                self.large_replies
                    .over_share(&reply_key(&run), size)
                    .into_iter()
                    .for_each(|key| self.drop_reply(key));
                self.evict_large_replies(size);
            }
        }
        for mut entry in change.entries.drain(..) {
            self.head.last_entry += 1;
            entry.position.id = self.head.last_entry;
            self.entries.push(entry);
        }
        change.edits.drain(..).for_each(|edit| self.put_record(edit));
        change.keys.drain(..).for_each(|key| self.put_key(key));
        if let Some((url, write)) = change.url_write {
            self.put_url_write(url, UrlWriteRow { write, stale_through: self.head.last_id });
        }
        Ok(inserted)
    }

    pub fn next_id(&mut self) -> RunId {
        self.head.last_id.0 += 1;
        self.head.last_id
    }

    fn check_run(
        &mut self,
        RunChange { run, write, .. }: &RunChange,
        limits: &Limits,
    ) -> Result<KeyRow, ApplyError> {
        if let RunWrite::Insert(claims) = write {
            let mut may_exist = true;
            for claim in claims {
                let finished = self.finished_under(&claim.key)?;
                require(
                    !self.open.under(&claim.key).chain(&finished).any(|run| claim.is_taken_by(run)),
                    Rejection::Conflict,
                )?;
                may_exist &= run.key() != Some(claim.key) || !finished.is_empty();
            }
            if let Some(bound) = run.run.bound_payment() {
                require(self.run_id_of(bound.payment.id)?.is_none(), Rejection::PaymentUsed)?;
            }
            let refusal = self.open.load.refusal(run, limits);
            return refusal.map_or(Ok(KeyRow { runs: None, may_exist }), |why| {
                Err(ApplyError::Rejected(Rejection::Full(why)))
            });
        }
        let open = self
            .open
            .get(run.id)
            .map(|open| (open.run.clone(), open.key_may_have_row || open.run.key() != run.key()));
        let may_exist = open.as_ref().is_none_or(|(_, may_exist)| *may_exist);
        let runs = match run.key().filter(|_| open.is_none() || !is_open(run)) {
            Some(key) if may_exist => Some(self.finished_under(&key)?),
            key => key.map(|_| KeyRuns::new()),
        };
        if matches!(write, RunWrite::Replace) {
            let stored =
                self.run(run.id)?.or_else(|| runs.iter().flatten().find(|other| other.id == run.id).cloned());
            require(
                stored.is_some_and(|stored| stored.owner.is_none() && stored.version + 1 == run.version),
                Rejection::Conflict,
            )?;
        }
        Ok(KeyRow { runs, may_exist })
    }

    fn bind_payment(&mut self, run: &StoredRun) {
        if let Some(bound) = run.run.bound_payment() {
            let id = (run.retention != Retention::Deleted).then(|| run.id.0.to_be_bytes().to_vec().into());
            self.stage((payment_key(bound.payment.id).to_vec(), id));
        }
    }

    fn put_run(&mut self, run: &Arc<StoredRun>, reply: Option<Bytes>, key_row: KeyRow) {
        let was_open = self.open.get(run.id).is_some();
        self.open.put(run, key_row.may_exist);
        if let Some((key, mut runs)) = run.key().zip(key_row.runs) {
            let count = runs.len();
            runs.retain(|other| other.id != run.id);
            let was_listed = runs.len() < count;
            // One that a newer reply has displaced stays displaced, whatever else is changed about it.
            let is_listed =
                !is_open(run) && (was_open || was_listed) && run.keyed_until() > Timestamp::default();
            if is_listed {
                let freshness =
                    |run: &Arc<StoredRun>| run.run.freshness().expect("a finished request is done");
                // An old run may be written again, and must not then displace newer ones.
                let place = (freshness(run).recorded_at, run.id);
                let newer = runs.iter().position(|other| (freshness(other).recorded_at, other.id) > place);
                let newer: KeyRuns = runs.drain(newer.unwrap_or(runs.len())..).collect();
                for run in [run.clone()].into_iter().chain(newer) {
                    add_to_serving(&mut runs, run, freshness);
                }
                self.open.note_row(&key);
            }
            if is_listed || was_listed {
                self.stage((request_key(&key).to_vec(), request_row(&runs)));
            }
        }
        if run.run.bound_payment().is_some() && !is_open(run) {
            let is_deleted = run.retention == Retention::Deleted;
            self.stage((Table::PaidRuns.by_id(run.id), (!is_deleted).then(|| encode(&run_row(run)).into())));
            if is_deleted {
                self.bind_payment(run);
            }
        }
        if let Some(reply) = reply {
            self.head.reply_bytes += u64::from(run.reply_bytes);
            self.first_staged_expiry = self.first_staged_expiry.min(run.reply_expires_at());
            self.head.replies_from = self.head.replies_from.min(self.first_staged_expiry);
            let key = reply_key(run);
            self.large_replies.add(run, &key).into_iter().for_each(|row| self.stage(row));
            self.stage((key, Some(reply)));
        }
    }

    /// Its run stays under its key, so the request is not sent again.
    fn drop_reply(&mut self, key: Vec<u8>) {
        self.large_replies.remove(&key).into_iter().for_each(|row| self.stage(row));
        let size = reply_size(&key).unwrap_or_default();
        if self.staged.insert(key, None) != Some(None) {
            self.head.reply_bytes = self.head.reply_bytes.saturating_sub(size);
        }
    }

    fn evict_large_replies(&mut self, limit: u64) {
        let excess = self.head.reply_bytes.saturating_sub(limit);
        self.large_replies.over_limit(excess).into_iter().for_each(|key| self.drop_reply(key));
    }

    /// Stores a run that has its id already, without any check.
    pub fn import_run(&mut self, run: &Arc<StoredRun>, reply: Option<Bytes>) -> Result<(), JournalError> {
        let runs = run.key().filter(|_| !is_open(run)).map(|key| self.finished_under(&key)).transpose()?;
        self.bind_payment(run);
        // It finishes as if it had been open here, which lists it under its key.
        self.open.put(&Arc::new(StoredRun { owner: Some(0), ..(**run).clone() }), true);
        self.put_run(run, reply, KeyRow { runs, may_exist: true });
        Ok(())
    }

    pub fn put_record(&mut self, Edit { table, key, value, expires_at, .. }: Edit) {
        self.stage((record_key(&table, &key), value.map(|value| record_row(expires_at, &value))));
    }

    pub fn put_key(&mut self, key: BalanceKey) {
        let id = Bytes::from(key.id.0.to_be_bytes().to_vec());
        let by_buyer = Table::KeysByBuyer.key(&[key.buyer.address.as_bytes(), &[0], &id]);
        self.stage((by_buyer, Some(id.clone()).filter(|_| !key.is_closed)));
        self.stage((Table::KeysByDigest.key(&[&key.digest.0]), Some(id)));
        self.stage((Table::Keys.by_id(key.id), Some(encode(&key).into())));
        self.keys.remove(&key.id);
    }

    pub fn put_url_write(&mut self, url: tollmesh_core::key::UrlKey, row: UrlWriteRow) {
        let row = self.url_writes.note(url, row);
        self.stage((Table::UrlWrites.key(&[&url.0]), Some(encode(&row).into())));
    }

    /// Drops some of what has expired, and the replies for which there is no room. Call it only when no batch is being written.
    pub fn expire(&mut self, now: Timestamp, limits: &Limits) -> Result<(), JournalError> {
        self.open.prune(now);
        for url in self.url_writes.forget_some(now) {
            self.stage((Table::UrlWrites.key(&[&url.0]), None));
        }
        self.head.url_writes_floor = self.url_writes.floor();
        self.evict_large_replies(limits.journal_replies_size);
        // If small replies alone are over the limit, those that would expire first are dropped early.
        let mut range = Table::Replies.range(&[]);
        range.start = Table::Replies.key(&[&self.head.replies_from.millis().to_be_bytes()]);
        let mut dropped = 0;
        if self.head.reply_bytes > 0 {
            self.disk.clone().scan(range, Order::KeysOnly, &mut |key, _| {
                let expires_at = Timestamp::from_millis(number_at(key, 1)?);
                if expires_at >= now && self.head.reply_bytes <= limits.journal_replies_size {
                    return Ok(false);
                }
                self.drop_reply(key.to_vec());
                self.head.replies_from = expires_at;
                dropped += 1;
                Ok(dropped < REPLIES_DROPPED_AT_ONCE)
            })?;
        }
        // A reply that has waited out a failure, and is still not written, can be older than those just dropped.
        self.head.replies_from = self.head.replies_from.min(self.first_staged_expiry);
        Ok(())
    }
}
