//! Following a stream that another coordinator is running.
//!
//! A stream is copied through the journal's records only once a caller elsewhere asks for it. The copy only
//! shows it early. Its end, and whether it counts as whole, always come from the recorded reply.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::sleep;
use tollmesh_core::digest::Digest;
use tollmesh_core::key::RequestKey;
use tollmesh_core::reply::{Outcome, ReplyQuery};
use tollmesh_core::request::{ProxyRequest, ReplyFormat};
use tollmesh_core::run::{RequestOrder, RunId};
use tollmesh_store::{Edit, Journal, JournalError};

use super::stored::{CacheMiss, Stored, cache_entry, find};
use crate::error::EngineError;
use crate::feed::Feed;
use crate::flights::{Leader, ReplyBody, RunResult, Waiting};
use crate::state::Engine;

/// This table never has a row. Deleting a request's key from it is the message that asks for that stream.
pub const STREAM_REQUESTS: &str = "streams.wanted";
/// Keyed by request, run and number. Row 0 is the head, and the rest are pieces of the body.
const PIECES: &str = "streams";
/// Every coordinator holds the copy in memory, so the rest of a longer stream comes at its end.
const COPIED_BYTES_MAX: usize = 4 << 20;
const POLL_INTERVAL: Duration = Duration::from_millis(25);
const CLEAR_INTERVAL: Duration = Duration::from_secs(2);

fn row_key(key: &RequestKey, run: RunId, number: u32) -> Vec<u8> {
    [&key.0.0[..], &run.0.to_be_bytes(), &number.to_be_bytes()].concat()
}

/// For a caller that found its request busy, with no flight here. `None` unless it wants a stream.
pub(super) fn follow(engine: &Arc<Engine>, request: &ProxyRequest, query: ReplyQuery) -> Option<Waiting> {
    if request.options.format != ReplyFormat::Stream || !engine.journal.is_shared() {
        return None;
    }
    let leader = engine.flights.lead(query.key);
    let waiting = engine.flights.join(&query.key, ReplyFormat::Stream);
    if let Some(leader) = leader {
        tokio::spawn(read_copy(engine.clone(), leader, query));
    }
    waiting
}

/// If this ends without a result, a stream that it began breaks, and callers who have none yet look again.
async fn read_copy(engine: Arc<Engine>, leader: Leader, query: ReplyQuery) -> Result<(), EngineError> {
    let (records, key) = (engine.journal.records(), &query.key);
    let (mut followed, mut feed, mut next) = (None, None::<Feed>, 0);
    loop {
        sleep(POLL_INTERVAL).await;
        if let Some((run, _)) = engine.journal.held_run(key)? {
            if followed.is_none() {
                drop(records.write(vec![Edit::delete(STREAM_REQUESTS, key.0.0)]));
            }
            let run = *followed.get_or_insert(run);
            while let Some(piece) = records.read(PIECES, &row_key(key, run, next))? {
                if let Some(feed) = &feed {
                    feed.append(&piece);
                } else {
                    let head = postcard::from_bytes(&piece).map_err(|_| EngineError::Internal)?;
                    let content = engine
                        .journal
                        .run(run)?
                        .and_then(|run| run.request().and_then(RequestOrder::content));
                    leader.go_live(feed.insert(Feed::of_run(head, run, content)));
                }
                next += 1;
            }
        }
        match find(&engine, &query, &cache_entry(&engine, &query, CacheMiss::default()).await).await? {
            Stored::Busy if !leader.is_abandoned() => {}
            Stored::Reply(reply) => {
                if let (Some(feed), Outcome::Answered { answer, .. }) = (&feed, &reply.recorded.outcome)
                    && !(followed == Some(reply.recorded.run) && feed.complete(&answer.body))
                {
                    return Ok(());
                }
                leader.set_result(&Ok(reply));
                return Ok(());
            }
            Stored::Busy | Stored::Paid(_) | Stored::Refused(_) | Stored::Nothing => return Ok(()),
        }
    }
}

/// Begins to copy the stream of this key, if it is running here, for the coordinator that asked for it.
pub fn publish(engine: Arc<Engine>, key: &[u8]) {
    let Ok(key) = key.try_into().map(|key| RequestKey(Digest(key))) else { return };
    if let Ok(Some((run, true))) = engine.journal.held_run(&key)
        && let Some(waiting) = engine.flights.join(&key, ReplyFormat::Stream)
        && engine.published.lock().insert(run)
    {
        tokio::spawn(async move {
            let copying = write_copy(&engine.journal, &key, run, waiting);
            let _ = engine.journal.in_this_term(copying).await;
            engine.published.lock().remove(&run);
        });
    }
}

async fn write_copy(
    journal: &Journal,
    key: &RequestKey,
    run: RunId,
    waiting: Waiting,
) -> Result<(), JournalError> {
    let Ok(RunResult::Reply(ReplyBody::Live(mut follower))) = waiting.await else { return Ok(()) };
    let mut piece =
        Bytes::from(postcard::to_stdvec(&*follower.head).expect("a head can be written to memory"));
    let mut copied = 0;
    for number in 0.. {
        if copied <= COPIED_BYTES_MAX {
            journal.records().write(vec![Edit::put(PIECES, row_key(key, run, number), piece)]).await?;
        }
        let Ok(Some(next)) = follower.next().await else { break };
        (copied, piece) = (copied + next.len(), next);
    }
    Ok(())
}

/// Deletes the copies of runs that are over, whichever coordinator made them.
pub async fn keep_clearing_copies(engine: Arc<Engine>) {
    let journal = &engine.journal;
    let is_over = |row: &[u8]| {
        let Some((key, rest)) = row.split_first_chunk() else { return true };
        let held = journal.held_run(&RequestKey(Digest(*key)));
        held.is_ok_and(|held| held.is_none_or(|(run, _)| !rest.starts_with(&run.0.to_be_bytes())))
    };
    while engine.stopping.run_until_cancelled(sleep(CLEAR_INTERVAL)).await.is_some() {
        let rows = journal.records().scan(PIECES).ok().filter(|_| journal.is_eldest());
        let over = rows.into_iter().flatten().filter(|(row, _)| is_over(row));
        let edits: Vec<_> = over.map(|(row, _)| Edit::delete(PIECES, row)).collect();
        if !edits.is_empty() {
            let _ = journal.records().write(edits).await;
        }
    }
}
