//! What the journal knows about a request key, and the replies to writes.

use std::sync::Arc;

use tollmesh_core::digest::Digest;
use tollmesh_core::key::{RequestKey, UrlKey};
use tollmesh_core::reply::{Freshness, Match, Outcome, Reply, ReplyQuery, StoredReply, UrlWrite};
use tollmesh_core::run::{Event, IllegalTransition, RequestOrder, RunId, State};
use tollmesh_core::time::Timestamp;

use super::books::Books;
use super::challenged::ChallengedRuns;
use super::shared::Deferred;
use super::table::REPLIES;
use super::{Commit, Earner, Hold, Journal, StepError};
use crate::{JournalError, decode, encode};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Found {
    Nothing,
    /// Its idempotency key was used for a different request.
    Conflict,
    /// This run's reply serves the caller. A write's is in the journal; a read's is cached, or lost.
    Done(RunId),
    /// A different write to its URL has succeeded since this one was answered.
    Superseded,
    Settling,
    /// Paid for, and waiting for someone to bring the request again.
    Paid(RunId),
    /// A task is working on it.
    Busy,
}

/// A reply up to this size is read from the disk in place; a larger one on another thread.
pub const SMALL_REPLY_BYTES: u32 = 64 * 1024;

impl Books {
    pub fn find(&self, query: &ReplyQuery) -> Found {
        let mut found = Found::Nothing;
        for (id, live) in self.runs_of(&query.key) {
            let run = &live.run;
            let content = run.request().and_then(RequestOrder::content);
            let this = match run.state {
                // A read whose reply is not in the journal stands only for a free rerun. There is none after
                // the window, or once the money has gone back.
                State::Done(freshness)
                    if query.safe
                        && live.reply_bytes == 0
                        && (run.deadline <= query.arrived || freshness.credited) =>
                {
                    continue;
                }
                State::Done(freshness) => {
                    let freshness = self.challenged.freshness_of(id, freshness);
                    match query.judge(id, freshness, content, || self.url_writes.last(query.url)) {
                        Match::Conflict => Found::Conflict,
                        // A held run's reply may not be on the disk yet.
                        _ if live.held && query.arrived < freshness.ends() => Found::Busy,
                        Match::Serves => Found::Done(id),
                        Match::Superseded => Found::Superseded,
                        Match::Unusable => continue,
                    }
                }
                _ if query.conflicts_with(content) => Found::Conflict,
                _ if live.held => Found::Busy,
                State::Settling => Found::Settling,
                State::Paid { .. } => Found::Paid(id),
                _ => Found::Busy,
            };
            if this == Found::Conflict {
                return this;
            }
            if !matches!(found, Found::Done(_)) {
                found = this;
            }
        }
        found
    }

    /// The runs that a challenge for `query` extends. Those that no later challenge can extend are not looked
    /// at again.
    fn runs_to_extend(&mut self, query: &ReplyQuery) -> Vec<RunId> {
        let mut runs = self.challenged.candidates_for(query.key);
        runs.retain(|&id| {
            let run = &self.runs[&id].run;
            if self.challenged.contains(id)
                || run.freshness().is_some_and(|freshness| ChallengedRuns::is_past(freshness, query.arrived))
            {
                self.challenged.remove(id, run);
                return false;
            }
            let is_payers_own = run.request().is_some_and(|order| order.key != query.key);
            is_payers_own
                && run.freshness().is_none_or(|freshness| freshness.serves(query.arrived, query.ttl))
        });
        runs
    }
}

impl Journal {
    pub fn find(&self, query: &ReplyQuery) -> Result<Found, JournalError> {
        Ok(self.books()?.find(query))
    }

    /// Reads of `url` whose runs are numbered up to this are out of date. It is known while the journal is down.
    pub fn stale_through(&self, url: UrlKey) -> RunId {
        self.0.url_writes.stale_through(url)
    }

    /// Ends the stored reads of `url`, and supersedes other writes to it. It is written with the next batch.
    pub fn record_write(&self, url: UrlKey, write: UrlWrite) -> Result<(), JournalError> {
        let mut books = self.books()?;
        if self.is_shared() {
            self.defer(&mut books, Deferred::Write(url, write));
        } else {
            books.record_write(url, write);
        }
        Ok(())
    }

    /// Gives the unpaid caller of `query`, whose key is the shared one, time to pay and join its payer's run.
    pub async fn note_challenge(&self, query: &ReplyQuery) -> Result<(), JournalError> {
        let commit = {
            let mut books = self.books()?;
            let runs = books.runs_to_extend(query);
            if runs.is_empty() {
                return Ok(());
            }
            books.stage(runs.into_iter().map(|id| ChallengedRuns::edit(id, true)));
            self.commit_of(&mut books)
        };
        // The payment may go to another coordinator, or come after a restart.
        commit.await
    }

    /// The run of this key that is being worked on, and whether by this coordinator.
    pub fn held_run(&self, key: &RequestKey) -> Result<Option<(RunId, bool)>, JournalError> {
        let books = self.books()?;
        let is_ours = |id| books.sharing.as_ref().is_none_or(|sharing| !sharing.owners.contains_key(&id));
        Ok(books.runs_of(key).find(|(_, live)| live.held).map(|(id, _)| (id, is_ours(id))))
    }

    /// A reply that the journal keeps, while its run lives.
    pub async fn reply(&self, id: RunId) -> Result<Option<Reply>, JournalError> {
        let about = self.books()?.runs.get(&id).and_then(|live| {
            let order = live.run.request()?;
            Some((live.run.freshness()?, order.content(), order.safe, live.reply_bytes))
        });
        let Some((freshness, content, safe, size)) = about else { return Ok(None) };
        let key = id.0.to_be_bytes();
        let row = if size == 0 {
            None
        } else if size <= SMALL_REPLY_BYTES || self.is_shared() {
            self.archived(REPLIES, &key).await?
        } else {
            let records = self.records();
            let reading = tokio::task::spawn_blocking(move || records.read(REPLIES, &key));
            reading.await.map_err(|_| JournalError::Closed)??
        };
        let outcome = match row {
            Some(row) => decode("a reply", &row)?,
            None if size > 0 || safe => return Ok(None),
            // A restart ended it.
            None => Outcome::Unknown,
        };
        Ok(Some(Reply::new(StoredReply { run: id, freshness, content, outcome })))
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
        cached: impl IntoIterator<Item = Freshness>,
        earner: Option<Earner>,
        now: Timestamp,
    ) -> Result<(Arc<Reply>, Option<Commit>), StepError> {
        let row = (!safe || self.journal.is_shared()).then(|| encode(&outcome));
        let mut books = self.books()?;
        let order = books.runs.get(&self.id).and_then(|live| live.run.request()).ok_or(IllegalTransition)?;
        let earlier = books.runs_of(&order.key).filter_map(|(_, live)| live.run.freshness());
        let freshness = Freshness::of(&outcome, order, now).outliving(earlier.chain(cached));
        let (id, event) = (self.id, Event::Replied { freshness, content });
        if self.journal.is_shared() {
            self.journal.defer(&mut books, Deferred::Step { id, event, earner, now, reply: row });
        } else {
            books.step(id, event, earner, now, self.journal.limits().payment_window)?;
            if let Some(row) = row {
                books.keep_reply(id, row);
            }
        }
        let commit = (!safe).then(|| self.journal.commit_of(&mut books));
        drop(books);
        Ok((Arc::new(Reply::new(StoredReply { run: self.id, freshness, content, outcome })), commit))
    }
}
