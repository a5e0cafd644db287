//! Writing a run's reply in the form that one caller asked for.

use std::convert::Infallible;
use std::slice::from_ref;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_LENGTH};
use http::{HeaderValue, StatusCode};
use tollmesh_core::reply::{Meta, Outcome, Reply};
use tollmesh_core::request::{LookupOptions, ReplyFormat};
use tollmesh_core::run::RunId;
use tollmesh_core::shares::CallerId;
use tollmesh_core::time::Timestamp;
use tollmesh_engine::{Engine, EngineError, ReplyBody, Served};
use tollmesh_store::off_runtime;

use super::download::Downloads;
use super::mount::Mount;
use super::raw;
use super::select_queue::SelectQueue;
use crate::counters::Counters;
use crate::error::ApiError;
use crate::respond::with_body;

/// A larger reply is selected from on another thread, so that it stalls no other caller.
const SMALL_REPLY_BYTES: usize = 256 * 1024;
const PRIVATE: HeaderValue = HeaderValue::from_static("private");

pub(crate) struct Renderer {
    pub engine: Arc<Engine>,
    pub downloads: Downloads,
    pub select_queue: SelectQueue,
    pub counters: Arc<Counters>,
}

pub(super) fn broken(options: &LookupOptions) -> ApiError {
    if !options.safe {
        return ApiError::OutcomeUnknown;
    }
    EngineError::UpstreamFailed("it broke off or took too long, and its price is credited".into()).into()
}

pub(super) fn is_slow_to_render(reply: &Reply, options: &LookupOptions) -> bool {
    options.selection.is_some() && reply.plain().len() > SMALL_REPLY_BYTES
}

/// For a reply that [`is_slow_to_render`].
pub(super) async fn render_in_turn(
    renderer: &Arc<Renderer>,
    served: Served,
    options: LookupOptions,
    asked: (Timestamp, CallerId),
) -> Result<Response, ApiError> {
    let ReplyBody::Whole(reply) = &served.body else {
        return render(renderer, served, &options, None, asked);
    };
    // A reply that was just paid for cannot be refused, and no budget would count it while it waited.
    if !served.cached {
        return off_runtime(reply.size(), || render(renderer, served, &options, None, asked));
    }
    let (renderer, turn) = (renderer.clone(), renderer.select_queue.wait(reply, asked.1).await?);
    let rendering =
        tokio::task::spawn_blocking(move || (render(&renderer, served, &options, None, asked), turn).0);
    rendering.await.unwrap_or(Err(EngineError::Internal.into()))
}

pub(super) fn render(
    renderer: &Renderer,
    Served { body, cached }: Served,
    options: &LookupOptions,
    mount: Option<&Mount>,
    (arrived, caller): (Timestamp, CallerId),
) -> Result<Response, ApiError> {
    let counter = if cached { &renderer.counters.hits } else { &renderer.counters.misses };
    counter.fetch_add(1, Relaxed);
    let reply = match body {
        ReplyBody::Whole(reply) => reply,
        ReplyBody::Live(follower) => return Ok(raw::live(follower, mount)),
    };
    // A free route has no run.
    let run = Some(reply.recorded.run).filter(|run| *run != RunId::default());
    let failed = |error: ApiError| {
        Err(run.into_iter().fold(error, |error, run| ApiError::InRun(run, Box::new(error))))
    };
    let large_body =
        |source: &Bytes, pieces: &[Bytes]| renderer.downloads.body(&reply, source, pieces, caller);
    let mut response = match (&reply.recorded.outcome, options.format) {
        (Outcome::TooLarge, _) => return failed(EngineError::ReplyTooLarge.into()),
        (Outcome::Unknown, _) => return failed(broken(options)),
        (Outcome::CutShort, _) => return failed(ApiError::CutShort),
        (Outcome::NotKept, _) => return failed(ApiError::NotKept),
        (Outcome::Unreachable, _) => {
            let why = "the target is down; what was paid for this call comes back as credit";
            return failed(EngineError::Unreachable(why.into()).into());
        }
        // The buyer's client would take it for a challenge of ours, and find none in it.
        (Outcome::Answered { answer, .. }, _)
            if answer.status == 402 && mount.is_some_and(|mount| !mount.is_free) =>
        {
            return failed(ApiError::TargetUnpaid);
        }
        (Outcome::Answered { .. }, ReplyFormat::Plain) if options.selection.is_none() => {
            match large_body(reply.plain(), from_ref(reply.plain())) {
                None => with_body(StatusCode::OK, reply.plain().clone()),
                Some(body) => with_length(body, reply.plain().len()),
            }
        }
        (Outcome::Answered { answer, .. }, ReplyFormat::Stream | ReplyFormat::Raw) => {
            return Ok(raw::whole(
                answer,
                large_body(&answer.body, from_ref(&answer.body)),
                options.format,
                mount,
            ));
        }
        (Outcome::Answered { .. }, format @ (ReplyFormat::Plain | ReplyFormat::Verbose)) => {
            let now = renderer.engine.now();
            let meta = Meta { cached, key: options.key, took: now.since(arrived), now };
            let pieces = reply
                .written(options.selection.as_deref(), (format == ReplyFormat::Verbose).then_some(&meta));
            let length: usize = pieces.iter().map(Bytes::len).sum();
            let body = large_body(reply.plain(), &pieces).unwrap_or_else(|| {
                Body::from_stream(futures_util::stream::iter(pieces.into_iter().map(Ok::<_, Infallible>)))
            });
            with_length(body, length)
        }
    };
    response.headers_mut().insert(CACHE_CONTROL, PRIVATE);
    Ok(response)
}

fn with_length(body: Body, length: usize) -> Response {
    let mut response = with_body(StatusCode::OK, body);
    response.headers_mut().insert(CONTENT_LENGTH, length.into());
    response
}
