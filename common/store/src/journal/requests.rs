//! What the journal knows about a request key, and the replies to writes.

use std::sync::Arc;

use tollmesh_core::digest::Digest;
use tollmesh_core::reply::{Life, Outcome, Recorded, Reply};
use tollmesh_core::request::Wanted;
use tollmesh_core::run::{Event, Illegal, RequestOrder, RunId, State};
use tollmesh_core::time::Timestamp;

use super::table::REPLIES;
use super::{Commit, Earner, Hold, Journal, StepError};
use crate::disk::Edit;
use crate::{JournalError, decode, encode};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Found {
    Nothing,
    /// Its idempotency key was used for a different request.
    Conflict,
    /// This run's reply serves the caller. A write's is in the journal; a read's is cached, or lost.
    Done(RunId),
    Settling,
    /// Paid for, and waiting for someone to bring the request again.
    Paid(RunId),
    /// A task is working on it.
    Busy,
}

impl Journal {
    pub fn find(&self, wanted: &Wanted, arrived: Timestamp) -> Result<Found, JournalError> {
        let books = self.books()?;
        let mut found = Found::Nothing;
        for (id, live) in books.runs_of(&wanted.key) {
            let run = &live.run;
            let life = run.life();
            // A read's run stands only for a free rerun, which money that has gone back does not buy.
            let is_spent = |life: Life| wanted.safe && (run.deadline <= arrived || life.credited);
            if life.is_some_and(|life| life.ends() <= arrived || is_spent(life)) {
                continue;
            }
            if wanted.conflicts_with(run.request().and_then(RequestOrder::content)) {
                return Ok(Found::Conflict);
            }
            let this = match run.state {
                // A held run's reply may not be on the disk yet.
                _ if live.held => Found::Busy,
                State::Done(life) if life.serves(arrived, wanted.ttl) => Found::Done(id),
                State::Done(_) => continue,
                State::Settling => Found::Settling,
                State::Paid { .. } => Found::Paid(id),
                _ => Found::Busy,
            };
            if !matches!(found, Found::Done(_)) {
                found = this;
            }
        }
        Ok(found)
    }

    /// A write's reply, while its run lives. Reads the disk.
    pub fn reply(&self, id: RunId) -> Result<Option<Reply>, JournalError> {
        let books = self.books()?;
        let Some(live) = books.runs.get(&id) else { return Ok(None) };
        let (Some(life), Some(order)) = (live.run.life(), live.run.request()) else { return Ok(None) };
        let (content, has_row) = (order.content(), live.reply_bytes > 0);
        drop(books);
        let outcome = match self.records().read(REPLIES, &id.0.to_be_bytes())? {
            Some(row) => decode("a reply", &row)?,
            None if has_row => return Ok(None),
            // A restart ended it.
            None => Outcome::Unknown,
        };
        Ok(Some(Reply::new(Recorded { run: id, life, content, outcome })))
    }

    pub fn reply_bytes(&self, id: RunId) -> u32 {
        self.0.books.lock().runs.get(&id).map_or(0, |live| live.reply_bytes)
    }

    /// Requests that are paid for and have no reply yet.
    pub fn paid_keys(&self) -> usize {
        self.0.books.lock().paid_keys
    }
}

impl Hold {
    /// Ends a request's run with its reply. A write's reply goes in the journal, and may be shown to
    /// nobody until the returned commit ends. `cached` is the lives of the key's replies in the cache.
    pub fn reply(
        &self,
        outcome: Outcome,
        (safe, content): (bool, Option<Digest>),
        cached: impl IntoIterator<Item = Life>,
        earner: Option<Earner>,
        now: Timestamp,
    ) -> Result<(Arc<Reply>, Option<Commit>), StepError> {
        let row = (!safe).then(|| encode(&outcome));
        let mut books = self.journal.books()?;
        let order = books.runs.get(&self.id).and_then(|live| live.run.request()).ok_or(Illegal)?;
        let earlier = books.runs_of(&order.key).filter_map(|(_, live)| live.run.life());
        let life = Life::of(&outcome, order, now).outliving(earlier.chain(cached));
        books.step(
            self.id,
            Event::Replied { life, content },
            earner,
            now,
            self.journal.0.limits.payment_window,
        )?;
        let commit = row.map(|row| {
            books.reply_bytes += row.len() as u64;
            books.runs.get_mut(&self.id).expect("it just stepped").reply_bytes = row.len() as u32;
            books.stage([Edit::put(REPLIES, self.id.0.to_be_bytes(), row)]);
            self.journal.commit_of(&mut books)
        });
        drop(books);
        Ok((Arc::new(Reply::new(Recorded { run: self.id, life, content, outcome })), commit))
    }
}
