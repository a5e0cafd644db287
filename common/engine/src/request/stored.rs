//! Finding a stored reply, or a run, under one key: first in the cache, and then in the journal.

use std::sync::Arc;

use http::Method;
use tollmesh_core::key::UrlKey;
use tollmesh_core::reply::{Match, Reply, ReplyQuery};
use tollmesh_core::request::{Audience, ProxyRequest};
use tollmesh_core::run::StoredRun;
use tollmesh_core::time::Timestamp;
use tollmesh_store::cache::CacheEntry;
use tollmesh_store::journal::{Found, RunSet};

use crate::error::EngineError;
use crate::flights::ReplyBody;
use crate::state::Engine;

/// The callers of a reply above this size take turns to load it.
const UNQUEUED_BYTES_MAX: u32 = 64 * 1024;

pub struct Served {
    pub body: ReplyBody,
    /// False for the one caller whose call executed it.
    pub cached: bool,
}

impl Served {
    pub fn from_store(reply: Arc<Reply>) -> Self {
        Self { body: ReplyBody::Whole(reply), cached: true }
    }
}

/// What [`peek`] learnt, so that the look-up which follows need not ask the cache again.
#[derive(Default)]
pub struct CacheMiss {
    pub(super) is_absent_from_memory: bool,
}

/// The quick way to most hits, which looks in memory only. It is not for a caller with a payment, since that
/// payment may have a run of its own.
pub fn peek(engine: &Engine, request: &ProxyRequest, arrived: Timestamp) -> Result<Arc<Reply>, CacheMiss> {
    if !request.options.safe || request.options.audience == Audience::Payer {
        return Err(CacheMiss::default());
    }
    let entry = engine.cache.peek(&request.options.key).ok_or(CacheMiss { is_absent_from_memory: true })?;
    let query = query_for(engine, request, entry.url, arrived);
    pick(&entry, &query).ok().flatten().ok_or_else(CacheMiss::default)
}

/// The caller's question, about the request's shared key. Writes that succeed after this are no concern of a
/// read's, so callers who arrived together still share one run of a URL that is written often.
pub(super) fn query_for(
    engine: &Engine,
    request: &ProxyRequest,
    url: UrlKey,
    arrived: Timestamp,
) -> ReplyQuery {
    let options = &request.options;
    let replaces = matches!(request.job.outbound.method, Method::PUT | Method::PATCH | Method::DELETE);
    ReplyQuery {
        key: options.key,
        url,
        safe: options.safe,
        idempotency: options.idempotency,
        ttl: options.ttl,
        arrived,
        stale_through: engine.journal.runs.stale_through(url),
        supersedable: (replaces && !options.safe && options.idempotency.is_none()).then_some(options.content),
    }
}

/// What there is under one key.
pub(super) enum Stored {
    Reply(Arc<Reply>),
    /// Somebody is working on it.
    Busy,
    /// A run that is paid for and has no reply, or has lost it.
    Paid(Arc<StoredRun>),
    /// The caller can have neither the stored run nor a new one.
    Refused(EngineError),
    Nothing,
}

/// The cache's entry for the key. A write's reply is never found by its key there.
pub(super) async fn cache_entry(engine: &Engine, query: &ReplyQuery, miss: CacheMiss) -> CacheEntry {
    let entry = match (query.safe, miss.is_absent_from_memory) {
        (false, _) => None,
        (true, true) => engine.cache.get_from_disk(&query.key).await,
        (true, false) => engine.cache.get(&query.key).await,
    };
    entry.unwrap_or_default()
}

/// `runs` is an error while the journal is down, and a cached reply is served all the same.
pub(super) async fn find(
    engine: &Engine,
    query: &ReplyQuery,
    entry: &CacheEntry,
    runs: &Result<RunSet, EngineError>,
) -> Result<Stored, EngineError> {
    match pick(entry, query) {
        Ok(None) => {}
        Ok(Some(reply)) => return Ok(Stored::Reply(reply)),
        Err(conflict) => return Ok(Stored::Refused(conflict)),
    }
    Ok(match runs.as_ref().map_err(Clone::clone)?.find(query) {
        Found::Nothing => Stored::Nothing,
        Found::Busy => Stored::Busy,
        Found::Paid(run) => Stored::Paid(run),
        Found::Done(run) => match Box::pin(reply_of(engine, query, &run, true)).await? {
            Some(reply) => Stored::Reply(reply),
            // The cache has lost a read's reply, so the read runs again for free.
            None if query.safe && run.reply_bytes == 0 && run.has_free_rerun_after(0) => Stored::Paid(run),
            None if query.safe => Stored::Nothing,
            None => Stored::Refused(EngineError::ReplyExpired.in_run(run.id)),
        },
        Found::Conflict => Stored::Refused(EngineError::Conflict),
        Found::Superseded => Stored::Refused(EngineError::Superseded),
        Found::Settling(run) => Stored::Refused(EngineError::SettlementPending.in_run(run)),
    })
}

fn pick(entry: &CacheEntry, query: &ReplyQuery) -> Result<Option<Arc<Reply>>, EngineError> {
    for reply in &entry.replies {
        let recorded = &reply.recorded;
        match query.judge(recorded.run, recorded.freshness, recorded.content, || None) {
            Match::Serves => return Ok(Some(reply.clone())),
            Match::Conflict => return Err(EngineError::Conflict),
            Match::Unusable | Match::Superseded => {}
        }
    }
    Ok(None)
}

/// The reply of a run under the query's key, whatever its age. `serves_key` says whether others may find it by that key.
pub(super) async fn reply_of(
    engine: &Engine,
    query: &ReplyQuery,
    run: &StoredRun,
    serves_key: bool,
) -> Result<Option<Arc<Reply>>, EngineError> {
    let Engine { cache, journal, .. } = engine;
    let cached = || cache.of_run(&query.key, run.id, query.safe);
    let reply = cached().await;
    if reply.is_some() || (query.safe && run.reply_bytes == 0) {
        return Ok(reply);
    }
    let load = async || {
        let Some(reply) = journal.runs.reply(run).await?.map(Arc::new) else { return Ok(None) };
        if query.safe && serves_key {
            cache.put(&query.key, query.url, CacheEntry::default(), reply.clone(), None);
        } else {
            cache.put_copy(reply.clone(), Some(engine.now() + journal.limits().payment_window));
        }
        Ok(Some(reply))
    };
    if run.reply_bytes <= UNQUEUED_BYTES_MAX {
        return load().await;
    }
    // The callers of one large reply take turns, so that all but the first find the copy that it loaded.
    let _turn = engine.large_reads.acquire().await;
    match cached().await {
        Some(reply) => Ok(Some(reply)),
        None => load().await,
    }
}
