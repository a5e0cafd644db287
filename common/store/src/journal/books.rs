//! The live runs, their indexes, and what a step does to them.

use std::cmp::Reverse;
use std::collections::hash_map::Entry as MapEntry;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;
use tollmesh_core::digest::{Digest, FastMap};
use tollmesh_core::key::{RequestKey, UrlKey};
use tollmesh_core::money::Amount;
use tollmesh_core::payment::{Account, PaymentId};
use tollmesh_core::reply::{UrlWrite, add_to_serving};
use tollmesh_core::run::{Event, IllegalTransition, Run, RunId, State};
use tollmesh_core::time::Timestamp;

use super::answered::Answered;
use super::challenged::{self, ChallengedRuns};
use super::history::Entry;
use super::ledger::Ledger;
use super::log::Log;
use super::records::Staged;
use super::runs::Earner;
use super::shared::Sharing;
use super::table::{HISTORY, REPLIES, SPENT};
use super::url_writes::{self, UrlWrites};
use super::writer::Waiters;
use crate::disk::Edit;
use crate::{JournalError, encode};

/// How long a shared journal keeps a reply past its life, for callers who waited on other coordinators.
const STRAGGLERS: Duration = Duration::from_secs(5);

/// The tables of which the books keep a copy in memory.
pub(super) const MIRRORED_TABLES: [&str; 2] = [url_writes::TABLE, challenged::TABLE];

pub(super) struct Live {
    pub run: Run,
    /// Of its row in the replies table; 0 without one.
    pub reply_bytes: u32,
    /// A task is working on it, so time does not end it and nobody else takes it.
    pub held: bool,
    pub changed: bool,
    queued_for: Option<Timestamp>,
}

impl Live {
    pub fn new(run: Run, reply_bytes: u32) -> Box<Self> {
        Box::new(Self { run, reply_bytes, held: false, changed: false, queued_for: None })
    }
}

/// A key's runs: those whose replies still serve it, oldest first, and any open one.
pub(super) type KeyRuns = SmallVec<[RunId; 2]>;

/// Counts the pending runs whose window is over.
#[derive(Default)]
pub(super) struct Overdue {
    pub total: usize,
    by_payer: BTreeMap<Account, usize>,
}

impl Overdue {
    pub fn of(&self, payer: &Account) -> usize {
        self.by_payer.get(payer).copied().unwrap_or(0)
    }

    fn note(&mut self, run: &Run, was_overdue: bool, is_overdue: bool) {
        let Some(bound) = run.bound_payment().filter(|_| was_overdue != is_overdue) else { return };
        let (payer, change) = (&bound.payment.payer, |count| if is_overdue { count + 1 } else { count - 1 });
        self.total = change(self.total);
        match change(self.of(payer)) {
            0 => self.by_payer.remove(payer),
            count => self.by_payer.insert(payer.clone(), count),
        };
    }
}

#[derive(Default)]
pub(super) struct Books {
    pub runs: BTreeMap<RunId, Box<Live>>,
    pub last_id: RunId,
    pub ledger: Ledger,

    /// By half of the key, which saves memory and still takes 2^64 tries to collide.
    by_key: FastMap<[u8; 16], KeyRuns>,
    pub by_payment: FastMap<PaymentId, RunId>,
    pub by_secret: FastMap<Digest, RunId>,
    pub purchases: BTreeSet<RunId>,
    pub pending: BTreeSet<RunId>,
    pub overdue: Overdue,
    due: BinaryHeap<Reverse<(Timestamp, RunId)>>,
    pub answered: Answered,
    pub challenged: ChallengedRuns,
    pub url_writes: Arc<UrlWrites>,
    pub paid_keys: usize,
    pub unspent_tokens: usize,
    pub reply_bytes: u64,

    pub changed_runs: Vec<RunId>,
    pub staged: Staged,
    pub log: Log,
    pub waiters: Waiters,
    pub failure: Option<JournalError>,
    pub sharing: Option<Sharing>,
    /// Counts the times that a shared journal lost its database.
    pub term: u32,
}

fn half(key: &RequestKey) -> [u8; 16] {
    *key.0.0.first_chunk().expect("a digest has 32 bytes")
}

fn is_paid_key(run: &Run) -> bool {
    run.request().is_some() && matches!(run.state, State::Paid { .. } | State::Sent)
}

fn is_token(run: &Run) -> bool {
    matches!(run.state, State::Issued { .. })
}

impl Books {
    pub fn next_id(&mut self) -> RunId {
        self.last_id.0 += 1;
        self.last_id
    }

    pub fn runs_of(&self, key: &RequestKey) -> impl Iterator<Item = (RunId, &Live)> + Clone {
        self.by_key.get(&half(key)).into_iter().flatten().map(|id| (*id, &*self.runs[id]))
    }

    /// Adds a run that is new, or was just read from the log.
    pub fn insert(&mut self, id: RunId, live: Box<Live>) {
        let run = &live.run;
        if let Some(bound) = run.bound_payment() {
            self.by_payment.insert(bound.payment.id, id);
        }
        if let Some(purchase) = run.purchase() {
            self.by_secret.insert(purchase.secret_digest, id);
            self.purchases.insert(id);
        }
        if run.is_pending() {
            self.pending.insert(id);
        }
        self.overdue.note(run, false, run.state == State::Overdue);
        self.paid_keys += usize::from(is_paid_key(run));
        self.unspent_tokens += usize::from(is_token(run));
        self.reply_bytes += u64::from(live.reply_bytes);
        self.answered.note(run, Amount::ZERO, Answered::part_of(run));
        self.ledger.note_run(run);
        self.challenged.insert(id, run);
        let key = run.request().map(|order| order.key).filter(|_| run.state != State::Overdue);
        let is_done = run.freshness().is_some();
        self.runs.insert(id, live);
        match key {
            Some(key) if is_done => self.add_to_serving(&key, id),
            Some(key) => self.by_key.entry(half(&key)).or_default().push(id),
            None => {}
        }
        self.queue(id);
    }

    /// Undoes [`Self::insert`], for a run that another coordinator changed or ended.
    pub fn remove(&mut self, id: RunId) {
        let Some(live) = self.runs.remove(&id) else { return };
        let run = &live.run;
        // A payment that was released may have been bound again since.
        if let Some(bound) =
            run.bound_payment().filter(|bound| self.by_payment.get(&bound.payment.id) == Some(&id))
        {
            self.by_payment.remove(&bound.payment.id);
        }
        if let Some(purchase) = run.purchase() {
            self.by_secret.remove(&purchase.secret_digest);
            self.purchases.remove(&id);
        }
        self.pending.remove(&id);
        self.overdue.note(run, run.state == State::Overdue, false);
        self.paid_keys -= usize::from(is_paid_key(run));
        self.unspent_tokens -= usize::from(is_token(run));
        self.reply_bytes -= u64::from(live.reply_bytes);
        self.answered.note(run, Answered::part_of(run), Amount::ZERO);
        self.ledger.forget_run(run);
        self.challenged.remove(id, run);
        if let Some(order) = run.request() {
            self.release_key(&order.key, id);
        }
    }

    pub fn release(&mut self, id: RunId) {
        if let Some(live) = self.runs.get_mut(&id) {
            live.held = false;
            self.queue(id);
        }
    }

    /// For a run that has just stepped to `Done`.
    pub fn keep_reply(&mut self, id: RunId, row: Vec<u8>) {
        let live = self.runs.get_mut(&id).expect("it just stepped");
        self.reply_bytes += row.len() as u64 - u64::from(live.reply_bytes);
        live.reply_bytes = row.len() as u32;
        self.stage([Edit::put(REPLIES, id.0.to_be_bytes(), row)]);
    }

    fn add_to_serving(&mut self, key: &RequestKey, id: RunId) {
        let runs = self.by_key.entry(half(key)).or_default();
        if runs[..] == [id] {
            return;
        }
        let freshness = |id: &RunId| self.runs[id].run.freshness();
        let others = runs.iter().filter(|other| **other != id);
        let (mut entry, open): (KeyRuns, KeyRuns) =
            others.copied().partition(|other| freshness(other).is_some());
        add_to_serving(&mut entry, id, |id| freshness(id).expect("a shelved run is done"));
        entry.extend(open);
        *runs = entry;
    }

    fn release_key(&mut self, key: &RequestKey, id: RunId) {
        if let MapEntry::Occupied(mut runs) = self.by_key.entry(half(key)) {
            runs.get_mut().retain(|other| *other != id);
            if runs.get().is_empty() {
                runs.remove();
            }
        }
    }

    /// Puts a run that nobody holds in line for [`Self::next_due`].
    pub fn queue(&mut self, id: RunId) {
        let Some(live) = self.runs.get_mut(&id).filter(|live| !live.held) else { return };
        let due = match live.run.freshness() {
            _ if is_orphan(&live.run) => Some(Timestamp::default()),
            Some(freshness) if self.sharing.is_some() => {
                live.run.due().max(Some(freshness.ends() + STRAGGLERS))
            }
            _ => live.run.due(),
        };
        if let Some(due) = due.filter(|due| live.queued_for != Some(*due)) {
            live.queued_for = Some(due);
            self.due.push(Reverse((due, id)));
        }
    }

    pub fn may_have_due(&self, now: Timestamp) -> bool {
        self.due.peek().is_some_and(|Reverse((due, _))| *due <= now)
    }

    /// A run that may be due, and the event that it is due for.
    pub fn next_due(&mut self, now: Timestamp) -> Option<(RunId, Event)> {
        while self.may_have_due(now) {
            let Reverse((due, id)) = self.due.pop()?;
            let Some(live) = self.runs.get_mut(&id).filter(|live| live.queued_for == Some(due)) else {
                continue;
            };
            live.queued_for = None;
            if !live.held {
                return Some((id, if is_orphan(&live.run) { Event::Restarted } else { Event::Tick }));
            }
        }
        None
    }

    pub fn mark_changed(&mut self, id: RunId) {
        if self.runs.get_mut(&id).is_some_and(|live| !std::mem::replace(&mut live.changed, true)) {
            self.changed_runs.push(id);
        }
    }

    /// Steps a run, and moves its money to match. Returns its new state, unless it ended.
    pub fn step(
        &mut self,
        id: RunId,
        event: Event,
        earner: Option<Earner>,
        now: Timestamp,
        window: Duration,
    ) -> Result<Option<State>, IllegalTransition> {
        let live = self.runs.get_mut(&id).ok_or(IllegalTransition)?;
        let run = &mut live.run;
        let (was_pending, was_paid_key, was_token) = (run.is_pending(), is_paid_key(run), is_token(run));
        let (was_overdue, was_answered) = (run.state == State::Overdue, Answered::part_of(run));
        let old_key = run.request().map(|order| order.key);
        let effect = run.step(event, now, window)?;
        self.answered.note(
            run,
            was_answered,
            if effect.ends { Amount::ZERO } else { Answered::part_of(run) },
        );
        self.overdue.note(run, was_overdue, run.state == State::Overdue && !effect.ends);
        self.ledger.apply(id, run, effect, earner);
        self.paid_keys =
            self.paid_keys + usize::from(is_paid_key(run) && !effect.ends) - usize::from(was_paid_key);
        self.unspent_tokens =
            self.unspent_tokens + usize::from(is_token(run) && !effect.ends) - usize::from(was_token);
        if was_pending && (effect.ends || !run.is_pending()) {
            self.pending.remove(&id);
        }
        if !std::mem::replace(&mut live.changed, true) {
            self.changed_runs.push(id);
        }

        let (state, key, held) = (run.state, run.request().map(|order| order.key), live.held);
        if let Some((old_key, key)) = old_key.zip(key).filter(|(old_key, key)| old_key != key) {
            self.release_key(&old_key, id);
            self.by_key.entry(half(&key)).or_default().push(id);
        }
        match (key, state) {
            (Some(key), _) if effect.ends || state == State::Overdue => self.release_key(&key, id),
            (Some(key), State::Done(_)) => self.add_to_serving(&key, id),
            _ => {}
        }
        if effect.ends {
            let Live { run, reply_bytes, .. } = *self.runs.remove(&id).ok_or(IllegalTransition)?;
            self.retire(Entry { id, run, refund: effect.refund }, reply_bytes, effect.releases);
        } else if !held {
            self.queue(id);
        }
        Ok((!effect.ends).then_some(state))
    }

    fn retire(&mut self, entry: Entry, reply_bytes: u32, is_released: bool) {
        let row = entry.id.0.to_be_bytes();
        self.challenged.remove(entry.id, &entry.run);
        if self.challenged.contains(entry.id) {
            self.stage([ChallengedRuns::edit(entry.id, false)]);
        }
        if reply_bytes > 0 {
            self.reply_bytes -= u64::from(reply_bytes);
            self.stage([Edit::delete(REPLIES, row)]);
        }
        if let Some(purchase) = entry.run.purchase() {
            self.by_secret.remove(&purchase.secret_digest);
            self.purchases.remove(&entry.id);
        }
        if let Some(bound) = entry.run.bound_payment() {
            self.by_payment.remove(&bound.payment.id);
            if !is_released {
                self.stage([
                    Edit::put(SPENT, bound.payment.id.0.0, row.to_vec()),
                    Edit::put(HISTORY, row, encode(&entry)),
                ]);
            }
        }
    }

    pub fn stage(&mut self, edits: impl IntoIterator<Item = Edit>) {
        for edit in edits {
            self.mirror(&edit.table, &edit.key, edit.value.as_deref());
            self.staged.extend([edit]);
        }
    }

    /// Keeps the copies of [`MIRRORED_TABLES`] up to date. Any other table is ignored.
    pub fn mirror(&mut self, table: &str, key: &[u8], value: Option<&[u8]>) {
        match table {
            url_writes::TABLE => self.url_writes.apply(key, value),
            challenged::TABLE => self.challenged.apply(key, value.is_some()),
            _ => {}
        }
    }

    pub fn record_write(&mut self, url: UrlKey, write: UrlWrite) {
        self.stage([self.url_writes.record(url, write, self.last_id)]);
    }
}

/// These states exist only while a task holds the run. Found without one, that task has died.
fn is_orphan(run: &Run) -> bool {
    matches!(run.state, State::Sent | State::InSession { .. })
}
