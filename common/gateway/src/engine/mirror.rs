//! Following a stream that another coordinator is running.
//!
//! A stream is copied through the journal's records only once a caller elsewhere asks for it. The copy
//! just shows it early: its end, and whether it counts as whole, always come from the recorded reply.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::sleep;
use tollmesh_core::digest::Digest;
use tollmesh_core::reply::Outcome;
use tollmesh_core::request::{Form, ProxyRequest, RequestKey};
use tollmesh_core::run::RunId;
use tollmesh_core::time::Timestamp;
use tollmesh_store::{Edit, JournalError};

use super::flights::{Given, Lead, Waiting};
use super::look::Look;
use super::{Engine, Feed};
use crate::failure::Failure;

/// It never has a row: deleting a request's key is the message to that request's owner.
pub(super) const WANTS: &str = "streams.wanted";
/// By request, run and number. Row 0 is the head, and the rest are pieces of the body.
const PIECES: &str = "streams";
/// Every coordinator holds the copy in memory. The rest of a longer stream comes at its end.
const COPIED_BYTES_MAX: usize = 4 << 20;
const LOOK_EVERY: Duration = Duration::from_millis(25);
const CLEAR_EVERY: Duration = Duration::from_secs(2);

fn row(key: &RequestKey, run: RunId, number: u32) -> Vec<u8> {
    [&key.0.0[..], &run.0.to_be_bytes(), &number.to_be_bytes()].concat()
}

impl Engine {
    /// For a caller that found its request busy elsewhere. `None` unless it wants a stream.
    pub(super) fn mirror(self: &Arc<Self>, request: &ProxyRequest, arrived: Timestamp) -> Option<Waiting> {
        if request.wanted.form != Form::Stream || !self.journal.is_shared() {
            return None;
        }
        match Lead::take(self, &request.wanted) {
            Err(waiting) => Some(waiting),
            Ok(lead) => {
                let (waiting, request) = (self.flights.join(&request.wanted), request.clone());
                tokio::spawn(async move { lead.mirror(&request, arrived).await });
                waiting
            }
        }
    }

    /// Another coordinator wants the stream of this key.
    pub(super) fn publish(self: Arc<Self>, key: &[u8]) {
        let Ok(key) = key.try_into().map(|key| RequestKey(Digest(key))) else { return };
        if let Ok(Some((run, true))) = self.journal.held_run(&key)
            && let Some(waiting) = self.flights.join_as(&key, Form::Stream)
            && self.published.lock().insert(run)
        {
            tokio::spawn(async move {
                let _ = self.journal.in_this_term(self.copy(&key, run, waiting)).await;
                self.published.lock().remove(&run);
            });
        }
    }

    async fn copy(&self, key: &RequestKey, run: RunId, waiting: Waiting) -> Result<(), JournalError> {
        let Ok(Ok(Given::Live(mut follower))) = waiting.await else { return Ok(()) };
        let mut piece =
            Bytes::from(postcard::to_stdvec(&*follower.head).expect("a head can be written to memory"));
        let mut copied = 0;
        for number in 0.. {
            if copied <= COPIED_BYTES_MAX {
                self.journal.records().write(vec![Edit::put(PIECES, row(key, run, number), piece)]).await?;
            }
            let Ok(Some(next)) = follower.next().await else { break };
            (copied, piece) = (copied + next.len(), next);
        }
        Ok(())
    }

    /// Deletes the copies of runs that are over, whoever made them.
    pub(super) async fn keep_clearing_streams(self: Arc<Self>) {
        let is_over = |row: &[u8]| {
            let Some((key, rest)) = row.split_first_chunk() else { return true };
            let held = self.journal.held_run(&RequestKey(Digest(*key)));
            held.is_ok_and(|held| held.is_none_or(|(run, _)| !rest.starts_with(&run.0.to_be_bytes())))
        };
        while self.stopping.run_until_cancelled(sleep(CLEAR_EVERY)).await.is_some() {
            let rows = self.journal.records().scan(PIECES).ok().filter(|_| self.journal.is_eldest());
            let over = rows.into_iter().flatten().filter(|(row, _)| is_over(row));
            let edits: Vec<_> = over.map(|(row, _)| Edit::delete(PIECES, row)).collect();
            if !edits.is_empty() {
                let _ = self.journal.records().write(edits).await;
            }
        }
    }
}

impl Lead {
    /// If it ends with no landing, a stream that it began breaks, and callers who have none look again.
    async fn mirror(mut self, request: &ProxyRequest, arrived: Timestamp) -> Result<(), Failure> {
        let (engine, wanted) = (self.engine.clone(), &request.wanted);
        let (records, key) = (engine.journal.records(), &wanted.key);
        let (mut followed, mut feed, mut next) = (None, None::<Feed>, 0);
        loop {
            sleep(LOOK_EVERY).await;
            if let Some((run, _)) = engine.journal.held_run(key)? {
                if followed.is_none() {
                    drop(records.write(vec![Edit::delete(WANTS, key.0.0)]));
                }
                let run = *followed.get_or_insert(run);
                while let Some(piece) = records.read(PIECES, &row(key, run, next))? {
                    if let Some(feed) = &feed {
                        feed.append(&piece);
                    } else {
                        let head = postcard::from_bytes(&piece).map_err(|_| Failure::Internal)?;
                        feed = engine.flights.go_live(request, head);
                    }
                    next += 1;
                }
            }
            match engine.look(wanted, None, arrived).await? {
                Look::Busy if !engine.flights.desert(key) => {}
                Look::Reply(reply) => {
                    if let (Some(feed), Outcome::Answered { answer, .. }) = (&feed, &reply.recorded.outcome)
                        && !(followed == Some(reply.recorded.run) && feed.complete(&answer.body))
                    {
                        return Ok(());
                    }
                    self.landing = Some(Ok(reply));
                    return Ok(());
                }
                Look::Busy | Look::Work { .. } => return Ok(()),
            }
        }
    }
}
