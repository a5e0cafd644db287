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
use tollmesh_core::time::Timestamp;
use tollmesh_store::journal::{RunQuery, RunSet};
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
/// By run, the key of each stream that has pieces.
const COPIES: &str = "streams.copies";
/// Each piece is a commit, so the rest of a longer stream comes at its end.
const COPIED_BYTES_MAX: usize = 4 << 20;
const POLL_INTERVAL: Duration = Duration::from_millis(25);
/// Each deleted row takes one of PostgreSQL's locks, of which there are only a few thousand.
const CLEARED_AT_ONCE: usize = 200;
const CLEAR_INTERVAL: Duration = Duration::from_secs(2);

fn row_key(key: &RequestKey, run: RunId, number: u32) -> Vec<u8> {
    [&key.0.0[..], &run.0.to_be_bytes(), &number.to_be_bytes()].concat()
}

/// For a caller that found its request busy, with no flight here. `None` unless it wants a stream.
pub(super) fn follow(engine: &Arc<Engine>, request: &ProxyRequest, query: ReplyQuery) -> Option<Waiting> {
    if request.options.format != ReplyFormat::Stream || !engine.journal.cluster.is_shared() {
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
    let (records, key) = (&engine.journal.records, &query.key);
    let (mut followed, mut feed, mut next) = (None, None::<Feed>, 0);
    loop {
        sleep(POLL_INTERVAL).await;
        let runs = runs_under(&engine.journal, *key, query.arrived).await?;
        if let Some(stored) = runs.owned_under(*key) {
            if followed.is_none() {
                drop(records.write(vec![Edit::delete(STREAM_REQUESTS, key.0.0).announced()]));
            }
            let run = *followed.get_or_insert(stored.id);
            while let Some(piece) = records.read(PIECES, &row_key(key, run, next)).await? {
                if let Some(feed) = &feed {
                    feed.append(&piece);
                } else {
                    let head = postcard::from_bytes(&piece).map_err(|_| EngineError::Internal)?;
                    let content = stored.run.request().and_then(RequestOrder::content);
                    leader.go_live(feed.insert(Feed::of_run(head, run, content)));
                }
                next += 1;
            }
        }
        match find(&engine, &query, &cache_entry(&engine, &query, CacheMiss::default()).await, &Ok(runs))
            .await?
        {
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

async fn runs_under(journal: &Journal, key: RequestKey, arrived: Timestamp) -> Result<RunSet, JournalError> {
    journal.runs.find(&RunQuery { keys: [key].into_iter().collect(), arrived, ..RunQuery::default() }).await
}

/// Begins to copy the stream of this key, if it is running here, for the coordinator that asked for it.
pub fn publish(engine: Arc<Engine>, key: &[u8]) {
    let Ok(key) = key.try_into().map(|key| RequestKey(Digest(key))) else { return };
    let Some(waiting) = engine.flights.join(&key, ReplyFormat::Stream) else { return };
    tokio::spawn(async move {
        let (journal, runs) = (&engine.journal, runs_under(&engine.journal, key, engine.now()).await.ok()?);
        let run = runs
            .owned_under(key)
            .filter(|run| run.owner.is_some_and(|owner| journal.cluster.is_me(owner)))?
            .id;
        if engine.published.lock().insert(run) {
            let _ = journal.cluster.while_member(write_copy(journal, &key, run, waiting)).await;
            engine.published.lock().remove(&run);
        }
        Some(())
    });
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
            let edits = vec![
                Edit::put(PIECES, row_key(key, run, number), piece),
                Edit::put(COPIES, run.0.to_be_bytes(), key.0.0.to_vec()),
            ];
            journal.records.write(edits).await?;
        }
        let Ok(Some(next)) = follower.next().await else { break };
        (copied, piece) = (copied + next.len(), next);
    }
    Ok(())
}

/// Deletes the copies of runs that are over, whichever coordinator made them.
pub async fn keep_clearing_copies(engine: Arc<Engine>) {
    while engine.stopping.run_until_cancelled(sleep(CLEAR_INTERVAL)).await.is_some() {
        if engine.journal.cluster.is_primary() {
            let _ = clear_copies(&engine.journal).await;
        }
    }
}

async fn clear_copies(journal: &Journal) -> Result<(), JournalError> {
    for (run, key) in journal.records.scan(COPIES).await? {
        let id = RunId(run.as_slice().try_into().map(u64::from_be_bytes).unwrap_or_default());
        if journal.runs.get(id).await?.is_none_or(|run| run.owner.is_none()) {
            let pieces = journal.records.scan_prefix(PIECES, &[&key[..], &run].concat()).await?;
            for some in pieces.chunks(CLEARED_AT_ONCE) {
                journal
                    .records
                    .write(some.iter().map(|(row, _)| Edit::delete(PIECES, row)).collect())
                    .await?;
            }
            journal.records.write(vec![Edit::delete(COPIES, run)]).await?;
        }
    }
    Ok(())
}
