//! The sole right to work on a run, and the steps that it allows.

use std::sync::Arc;

use parking_lot::Mutex;
use smallvec::SmallVec;
use tollmesh_core::digest::Digest;
use tollmesh_core::key::UrlKey;
use tollmesh_core::ledger::{Ending, EntryKind};
use tollmesh_core::money::Amount;
use tollmesh_core::reply::{Freshness, Outcome, Reply, StoredReply, UrlWrite, add_to_serving};
use tollmesh_core::run::{Earner, Event, IllegalTransition, Member, Retention, RunId, State, StoredRun};
use tollmesh_core::time::Timestamp;

use super::cluster::while_member;
use super::context::{Context, change_of};
use crate::backend::{Change, Commit, Edit, RunWrite};
use crate::codec::encode;
use crate::error::JournalError;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum StepError {
    #[error(transparent)]
    IllegalTransition(#[from] IllegalTransition),
    #[error(transparent)]
    Journal(#[from] JournalError),
}

/// A step is never lost: if the store is down, it is written when the store is back.
///
/// The lock ends with the step that delivers the run's result. Dropping it while a write is `Sent`, or a session is
/// open, counts as a crash.
#[must_use]
pub struct RunLock {
    context: Arc<Context>,
    id: RunId,
    member: Member,
    run: Mutex<Arc<StoredRun>>,
    /// A read that runs again for free, and that the operator has refunded, is not refunded a second time.
    pub(super) was_refunded: bool,
}

/// What a request's run came to.
pub struct Replied<'a> {
    pub outcome: Outcome,
    /// What was executed, if it was under an idempotency key.
    pub content: Option<Digest>,
    /// The finished runs under its key, oldest first, and the lives of that key's replies in the cache.
    pub earlier: &'a [(RunId, Freshness)],
    pub cached: &'a [Freshness],
    pub earner: Option<Earner>,
    /// What it used, if its route is metered.
    pub cost: Option<Amount>,
    /// Present for a write that may have taken effect.
    pub url_write: Option<(UrlKey, UrlWrite)>,
}

fn ending_of(outcome: &Outcome) -> Ending {
    match outcome {
        Outcome::Answered { answer, .. } if answer.status >= 500 => Ending::ServerError,
        Outcome::Answered { answer, .. } if answer.status >= 400 => Ending::ClientError,
        Outcome::Answered { .. } | Outcome::NotKept => Ending::Answered,
        Outcome::CutShort => Ending::CutShort,
        Outcome::Unreachable => Ending::Unreachable,
        Outcome::TooLarge => Ending::ReplyTooLarge,
        Outcome::Unknown => Ending::OutcomeUnknown,
    }
}

impl RunLock {
    /// The store has `run` with this member as its owner.
    pub(super) fn new(context: Arc<Context>, member: Member, run: Arc<StoredRun>) -> Self {
        Self { context, id: run.id, member, run: Mutex::new(run), was_refunded: false }
    }

    pub fn id(&self) -> RunId {
        self.id
    }

    /// The run as its last step left it.
    pub fn run(&self) -> Arc<StoredRun> {
        self.run.lock().clone()
    }

    fn prepare(
        &self,
        event: Event,
        earner: Option<Earner>,
        now: Timestamp,
        reply: Option<(Ending, u32, Option<Amount>)>,
    ) -> Result<Change, IllegalTransition> {
        let mut current = self.run.lock();
        let mut next = StoredRun::clone(current.owner.map(|_| &**current).ok_or(IllegalTransition)?);
        let mut context = self.context.step_context(&next, earner, now);
        if let Some((ending, reply_bytes, cost)) = reply {
            (context.ending, context.cost, next.reply_bytes) = (Some(ending), cost, reply_bytes);
        }
        let is_last = matches!(event, Event::Replied { .. } | Event::Delivered | Event::Restarted);
        let mut entries = next.step(event, context)?;
        entries.retain(|entry| !self.was_refunded || entry.kind != EntryKind::Refund);
        if is_last || next.retention != Retention::Live {
            next.owner = None;
        }
        let change;
        (*current, change) = change_of(next, RunWrite::Update(self.member), entries);
        Ok(change)
    }

    /// A step that nobody waits for.
    pub fn step(
        &self,
        event: Event,
        earner: Option<Earner>,
        now: Timestamp,
    ) -> Result<(), IllegalTransition> {
        self.prepare(event, earner, now, None).map(|change| self.context.store.submit_unawaited(change))
    }

    /// A step together with `edits`, which is durable when this returns. Gives the new state, unless the run ended.
    pub async fn commit(
        &self,
        event: Event,
        earner: Option<Earner>,
        edits: Vec<Edit>,
        now: Timestamp,
    ) -> Result<Option<State>, StepError> {
        let commit = {
            let mut change = self.prepare(event, earner, now, None)?;
            change.edits.extend(edits);
            self.context.store.submit(change)
        };
        commit.await?;
        let stored = self.run.lock();
        Ok((stored.retention == Retention::Live).then_some(stored.run.state))
    }

    /// Ends a request's run with its reply. A write's reply goes in the store, and so does a read's in a cluster.
    ///
    /// The commit is returned if `is_awaited`. A write's reply may be shown to nobody until that has ended.
    pub fn reply(
        &self,
        replied: Replied<'_>,
        is_awaited: bool,
        now: Timestamp,
    ) -> Result<(Arc<Reply>, Option<Commit>), IllegalTransition> {
        let Replied { outcome, content, earlier, cached, earner, cost, url_write } = replied;
        let (store, stored) = (&self.context.store, self.run());
        let order = stored.run.request().ok_or(IllegalTransition)?;
        let row = (!order.safe || store.cluster().is_shared).then(|| encode(&outcome));
        let lives = earlier.iter().map(|(_, freshness)| freshness).chain(cached).copied();
        let freshness = Freshness::of(&outcome, order, now).outliving(lives);
        let mut serving: SmallVec<[_; 4]> =
            earlier.iter().copied().filter(|(id, _)| *id != self.id).collect();
        let displaced = add_to_serving(&mut serving, (self.id, freshness), |run| run.1);

        let reply_bytes = row.as_ref().map_or(0, |row| row.len() as u32);
        let mut change = self.prepare(
            Event::Replied { freshness, content },
            earner,
            now,
            Some((ending_of(&outcome), reply_bytes, cost)),
        )?;
        change.url_write = url_write;
        if let Some(run) = &mut change.run {
            (run.reply, run.displaces) =
                (row.map(Into::into), displaced.into_iter().map(|(id, _)| id).collect());
        }
        let commit = match is_awaited {
            true => Some(store.submit(change)),
            false => {
                store.submit_unawaited(change);
                None
            }
        };
        Ok((Arc::new(Reply::new(StoredReply { run: self.id, freshness, content, outcome })), commit))
    }

    /// Whether this coordinator has lost its lease, so that no step of this run counts any more.
    pub fn is_lost(&self) -> bool {
        self.context.store.cluster().me() != self.member
    }

    /// Drops `work` if this coordinator loses its lease, since another one then takes the run up.
    pub async fn guard<T>(&self, work: impl Future<Output = T>) -> Result<T, JournalError> {
        while_member(&*self.context.store, self.member, work).await
    }
}

impl Drop for RunLock {
    fn drop(&mut self) {
        let stored = self.run.get_mut();
        if stored.owner.is_none() {
            return;
        }
        let released = StoredRun { owner: None, ..(**stored).clone() };
        if self.step(Event::Restarted, None, self.context.store.now()).is_err() {
            self.context
                .store
                .submit_unawaited(change_of(released, RunWrite::Update(self.member), Vec::new()).1);
        }
    }
}
