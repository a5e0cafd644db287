//! Bringing a member's books up to date with what others, and its own held runs, have done.

use std::collections::BTreeMap;
use std::time::Duration;

use tollmesh_core::key::RequestKey;
use tollmesh_core::run::{FundingSource, Run, RunId};

use super::sql::Logged;
use super::{Cluster, Deferred, Member, News, Sharing};
use crate::disk::Edit;
use crate::journal::books::{Books, Live};
use crate::journal::{Journal, log};
use crate::{JournalError, decode};

impl Journal {
    pub(super) fn apply(&self, cluster: &Cluster, batch: &Logged) -> Result<(), JournalError> {
        let edits: Vec<Edit> = decode("a batch's edits", &batch.edits)?;
        let mut books = self.books()?;
        let replaced = books.apply(batch)?;
        edits.iter().for_each(|edit| books.mirror(&edit.table, &edit.key, edit.value.as_deref()));
        self.0.disk.write(&edits)?;
        drop(books);
        replaced.iter().for_each(|key| cluster.tell(News::Reply(key)));
        edits.iter().for_each(|Edit { table, key, .. }| cluster.tell(News::Record { table, key }));
        Ok(())
    }
}

impl Books {
    pub(super) fn sharing(&mut self) -> &mut Sharing {
        self.sharing.as_mut().expect("only a shared journal has turns")
    }

    /// Returns the keys whose replies it displaced.
    fn apply(&mut self, batch: &Logged) -> Result<Vec<RequestKey>, JournalError> {
        let mut replaced = Vec::new();
        for (id, stored) in log::read_batch(self, batch.number, &batch.rows)? {
            let Some(log::Stored { run, reply_bytes, owner }) = stored else {
                self.set_owner(id, None);
                self.remove(id);
                continue;
            };
            // One that only changed hands, or was written again, keeps its place among its key's replies.
            if self.runs.get(&id).is_none_or(|live| (&live.run, live.reply_bytes) != (&run, reply_bytes)) {
                self.check_funds(id, &run)?;
                replaced.extend(self.displaced_by(&run));
                self.remove(id);
                let mut live = Live::new(run, reply_bytes);
                live.held = owner.is_some();
                self.insert(id, live);
            }
            self.set_owner(id, owner);
        }
        Ok(replaced)
    }

    fn displaced_by(&self, run: &Run) -> Option<RequestKey> {
        let key = run.request().filter(|order| order.safe && run.freshness().is_some())?.key;
        self.runs_of(&key).any(|(_, live)| live.run.freshness().is_some()).then_some(key)
    }

    pub(in crate::journal) fn check_funds(&self, id: RunId, run: &Run) -> Result<(), JournalError> {
        if matches!(run.funds, FundingSource::Balance(balance) if !self.ledger.balances.contains_key(&balance))
        {
            return Err(JournalError::Damaged(format!("the balance that paid for run {id} is missing")));
        }
        Ok(())
    }

    fn set_owner(&mut self, id: RunId, owner: Option<Member>) {
        let sharing = self.sharing();
        match owner.filter(|owner| *owner != sharing.me) {
            Some(owner) => sharing.owners.insert(id, owner),
            None => sharing.owners.remove(&id),
        };
        if let Some(live) = self.runs.get_mut(&id) {
            live.held = owner.is_some();
            self.queue(id);
        }
    }

    /// Frees the runs of whoever is a member no more. True if the members changed.
    pub(super) fn set_members(&mut self, members: BTreeMap<Member, String>) -> bool {
        let sharing = self.sharing();
        let orphans = sharing.owners.iter().filter(|(_, owner)| !members.contains_key(owner));
        let orphans: Vec<RunId> = orphans.map(|(id, _)| *id).collect();
        let has_changed = sharing.members != members;
        sharing.members = members;
        for id in orphans {
            self.set_owner(id, None);
            self.mark_changed(id);
        }
        has_changed
    }

    pub(super) fn do_deferred(&mut self, window: Duration) {
        for deferred in std::mem::take(&mut self.sharing().deferred) {
            match deferred {
                Deferred::Release(id) => {
                    self.release(id);
                    self.mark_changed(id);
                }
                Deferred::Write(url, write) => self.record_write(url, write),
                // A step that the run's state refuses is one whose caller does not mind.
                Deferred::Step { id, event, earner, now, reply } => {
                    if self.step(id, event, earner, now, window).is_ok()
                        && let Some(reply) = reply
                    {
                        self.keep_reply(id, reply);
                    }
                }
            }
        }
    }
}
