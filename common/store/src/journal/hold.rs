//! The sole right to work on a run, and the steps that it allows.

use parking_lot::MutexGuard;
use tollmesh_core::run::{Event, RunId, State};
use tollmesh_core::time::Timestamp;

use super::books::Books;
use super::shared::Deferred;
use super::{Earner, Journal, StepError};
use crate::JournalError;
use crate::disk::Edit;

/// Dropping it while a write is `Sent`, or a session open, counts as a crash.
#[must_use]
pub struct Hold {
    pub(super) journal: Journal,
    pub(super) id: RunId,
    pub(super) term: u32,
}

impl Hold {
    pub fn id(&self) -> RunId {
        self.id
    }

    pub(super) fn books(&self) -> Result<MutexGuard<'_, Books>, JournalError> {
        self.journal.books_of(self.term)
    }

    /// Written with the next batch, which nobody waits for. A shared journal takes the step only then, and
    /// so does not say if it was illegal.
    pub fn step(&self, event: Event, earner: Option<Earner>, now: Timestamp) -> Result<(), StepError> {
        let (mut books, id) = (self.books()?, self.id);
        if self.journal.is_shared() {
            self.journal.defer(&mut books, Deferred::Step { id, event, earner, now, reply: None });
        } else {
            books.step(id, event, earner, now, self.journal.limits().payment_window)?;
        }
        Ok(())
    }

    /// A step together with `edits`, durable when it returns. Gives the new state, unless the run ended.
    pub async fn commit(
        &self,
        event: Event,
        earner: Option<Earner>,
        edits: Vec<Edit>,
        now: Timestamp,
    ) -> Result<Option<State>, StepError> {
        let step = || {
            let mut books = self.books()?;
            let state = books.step(self.id, event, earner, now, self.journal.limits().payment_window)?;
            books.stage(edits);
            Ok::<_, StepError>((state, self.journal.commit_of(&mut books)))
        };
        let (state, commit) = self.journal.in_turn(None, step).await??;
        commit.await?;
        Ok(state)
    }

    /// Drops `work` if the hold becomes void, since another coordinator then takes the run up.
    pub async fn guard<T>(&self, work: impl Future<Output = T>) -> Result<T, JournalError> {
        self.journal.in_term(self.term, work).await
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let mut books = self.journal.0.books.lock();
        if !self.journal.is_shared() {
            books.release(self.id);
        } else if books.term == self.term {
            self.journal.defer(&mut books, Deferred::Release(self.id));
        }
    }
}
