//! The runs that are unfinished or owned, which are the only ones in memory, and their indexes.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use smallvec::SmallVec;
use tollmesh_core::digest::{Digest, FastMap};
use tollmesh_core::key::RequestKey;
use tollmesh_core::reply::ReplyQuery;
use tollmesh_core::run::{RunId, StoredRun, TIME_TO_PAY};
use tollmesh_core::time::Timestamp;

use crate::backend::{Load, RunFilter};

pub(super) struct OpenRun {
    pub run: Arc<StoredRun>,
    slot: u32,
    /// False if its key is known to have no finished runs, which saves a look-up when it finishes.
    pub key_may_have_row: bool,
}

#[derive(Default)]
pub(super) struct OpenRuns {
    by_id: FastMap<RunId, OpenRun>,
    by_key: FastMap<RequestKey, SmallVec<[RunId; 2]>>,
    by_secret: FastMap<Digest, RunId>,
    purchases: BTreeSet<RunId>,
    by_payment: BTreeSet<RunId>,
    due: BTreeSet<(Timestamp, RunId)>,
    /// By the family of their key, since an unpaid call names no payer. A finished run stays for a few seconds.
    extendable: BTreeMap<([u8; 16], RunId), Arc<StoredRun>>,
    slots: u32,
    /// The lowest is used first, so that few slots are ever written.
    free_slots: BTreeSet<u32>,
    /// What each slot holds that has changed since the last batch.
    pub changed: FastMap<u32, Option<Arc<StoredRun>>>,
    pub load: Load,
}

pub(super) fn is_open(run: &StoredRun) -> bool {
    run.is_unfinished() || run.owner.is_some()
}

fn due_at(run: &StoredRun) -> Option<(Timestamp, RunId)> {
    run.next_event().filter(|_| run.owner.is_none()).map(|(due, _)| (due, run.id))
}

impl OpenRuns {
    pub fn get(&self, id: RunId) -> Option<&OpenRun> {
        self.by_id.get(&id)
    }

    pub fn under(&self, key: &RequestKey) -> impl Iterator<Item = &Arc<StoredRun>> {
        self.by_key.get(key).into_iter().flatten().map(|id| &self.by_id[id].run)
    }

    /// For a slot that was read from the disk.
    pub fn load_slot(&mut self, slot: u32, run: Option<Arc<StoredRun>>) {
        self.free_slots.extend(self.slots..slot + u32::from(run.is_none()));
        self.slots = slot + 1;
        if let Some(run) = run {
            self.index(OpenRun { run, slot, key_may_have_row: true });
        }
    }

    /// Adds, replaces or removes a run, as its state requires.
    pub fn put(&mut self, run: &Arc<StoredRun>, key_may_have_row: bool) {
        let slot = self.unindex(run.id);
        if is_open(run) {
            let slot = slot.or_else(|| self.free_slots.pop_first()).unwrap_or_else(|| {
                self.slots += 1;
                self.slots - 1
            });
            self.changed.insert(slot, Some(run.clone()));
            self.index(OpenRun { run: run.clone(), slot, key_may_have_row });
        } else if let Some(slot) = slot {
            self.changed.insert(slot, None);
            self.free_slots.insert(slot);
            if let Some(key) = run.key().filter(|_| run.is_extendable()) {
                self.extendable.insert((key.family(), run.id), run.clone());
            }
        }
    }

    /// A run has finished under this key.
    pub fn note_row(&mut self, key: &RequestKey) {
        for id in self.by_key.get(key).into_iter().flatten() {
            self.by_id.entry(*id).and_modify(|open| open.key_may_have_row = true);
        }
    }

    fn index(&mut self, open: OpenRun) {
        let (run, id) = (&open.run, open.run.id);
        if let Some(key) = run.key() {
            self.by_key.entry(key).or_default().push(id);
            if run.is_extendable() {
                self.extendable.insert((key.family(), id), run.clone());
            }
        }
        if let Some(purchase) = run.run.purchase() {
            self.by_secret.insert(purchase.secret_digest, id);
            self.purchases.insert(id);
        }
        self.by_payment.extend(run.run.bound_payment().map(|_| id));
        self.due.extend(due_at(run));
        self.load.count(run, 1);
        self.by_id.insert(id, open);
    }

    /// Returns the slot that the run had.
    fn unindex(&mut self, id: RunId) -> Option<u32> {
        let OpenRun { run, slot, .. } = self.by_id.remove(&id)?;
        if let Some(key) = run.key()
            && let Entry::Occupied(mut ids) = self.by_key.entry(key)
        {
            ids.get_mut().retain(|other| *other != id);
            if ids.get().is_empty() {
                ids.remove();
            }
            self.extendable.remove(&(key.family(), id));
        }
        if let Some(purchase) = run.run.purchase() {
            self.by_secret.remove(&purchase.secret_digest);
            self.purchases.remove(&id);
        }
        self.by_payment.remove(&id);
        if let Some(due) = due_at(&run) {
            self.due.remove(&due);
        }
        self.load.count(&run, -1);
        Some(slot)
    }

    pub fn matching(&self, filter: RunFilter, limit: usize) -> Vec<Arc<StoredRun>> {
        let ids: Box<dyn Iterator<Item = &RunId>> = match &filter {
            RunFilter::Due(now) => Box::new(self.due.range(..=(*now, RunId(u64::MAX))).map(|(_, id)| id)),
            RunFilter::Pending => Box::new(self.by_payment.iter()),
            RunFilter::Purchases(_) => Box::new(self.purchases.iter()),
            RunFilter::Secret(digest) => Box::new(self.by_secret.get(digest).into_iter()),
        };
        let runs = ids.map(|id| &self.by_id[id].run).filter(|stored| match filter {
            RunFilter::Pending => stored.run.is_pending(),
            RunFilter::Purchases(product) => {
                stored.run.purchase().is_some_and(|purchase| purchase.product == product)
            }
            RunFilter::Due(_) | RunFilter::Secret(_) => true,
        });
        runs.take(limit).cloned().collect()
    }

    pub fn paid_by_payments(&self, ids: Range<RunId>) -> impl DoubleEndedIterator<Item = &Arc<StoredRun>> {
        self.by_payment.range(ids).map(|id| &self.by_id[id].run)
    }

    /// Takes them out of the index, so that each is looked at by only one challenge.
    pub fn take_runs_to_extend(&mut self, query: &ReplyQuery) -> Vec<RunId> {
        let family = query.key.family();
        let runs = self
            .extendable
            .extract_if((family, RunId(0))..=(family, RunId(u64::MAX)), |_, run| run.is_extended_by(query));
        runs.map(|(_, run)| run.id).collect()
    }

    /// Drops the finished runs that no challenge can extend any more.
    pub fn prune(&mut self, now: Timestamp) {
        self.extendable.retain(|_, stored| {
            stored.run.freshness().is_none_or(|freshness| now < freshness.recorded_at + TIME_TO_PAY)
        });
    }
}
