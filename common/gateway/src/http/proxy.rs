//! `POST /proxy`, and the sale of a request, whether it came that way or as a call to a target.

use std::borrow::Cow;
use std::convert::Infallible;
use std::slice::from_ref;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{Either, OptionFuture, select};
use http::header::{CACHE_CONTROL, CONTENT_LENGTH};
use http::request::Parts;
use http::{HeaderValue, Request, StatusCode, Version};
use hyper::body::{Body as _, Incoming};
use tokio::sync::{Semaphore, oneshot};
use tollmesh_core::bad_request::RequestError;
use tollmesh_core::guard::Guard;
use tollmesh_core::money::{Price, Usd};
use tollmesh_core::reloadable::Reloadable;
use tollmesh_core::reply::{Meta, Outcome, Reply};
use tollmesh_core::request::{LookupOptions, ProxyRequest, ReplyFormat};
use tollmesh_core::run::RunId;
use tollmesh_core::shares::{CallerId, Eviction};
use tollmesh_core::targets::{Catalog, METHOD_OVERRIDE_REFUSED, RouteMatch};
use tollmesh_core::time::Timestamp;
use tollmesh_engine::{Buyer, CacheMiss, Credential, EngineError, MemoryPermit, ReplyBody, Served};
use tollmesh_settlement::{Charge, Schemes};
use tollmesh_store::off_runtime;

use super::body::{BodyReader, UNCOUNTED_BYTES_MAX, Uploader, refuse_upload};
use super::checkout::{Checkout, balance_in, payment_header, with_cost};
use super::described::PROXY;
use super::download::Downloads;
use super::mount::Mount;
use super::select_queue::SelectQueue;
use super::upgrade::Upgrader;
use super::{raw, retries};
use crate::counters::Counters;
use crate::discovery::targets;
use crate::error::ApiError;
use crate::respond::with_body;
use crate::upstream::{Download, Relay, Retry, Upload};

/// A larger body is parsed, or selected from, on another thread, so that it stalls no other caller.
const SMALL_BODY_BYTES: usize = 256 * 1024;
const PRIVATE: HeaderValue = HeaderValue::from_static("private");

pub(crate) struct ProxyService {
    pub checkout: Arc<Checkout>,
    pub bodies: BodyReader,
    pub downloads: Downloads,
    pub select_queue: SelectQueue,
    pub catalog: Reloadable<Catalog>,
    pub guard: Guard,
    pub upgrader: Box<dyn Upgrader>,
    pub counters: Arc<Counters>,
    /// The resource that a challenge for `/proxy` names, unless it depends on the caller's `Host`.
    pub resource: String,
}

/// How one caller asked for a request.
pub(super) struct Call<'a> {
    pub head: &'a Parts,
    /// `None` for `POST /proxy`.
    pub mount: Option<&'a Mount>,
    /// The request's body, if it has not been read.
    pub upload: Option<Upload>,
    pub arrived: Timestamp,
    /// Whose share its response is counted against.
    pub caller: CallerId,
    /// Its connection, or its stream in HTTP/2.
    pub connection: Option<&'a Eviction>,
}

/// Marks a response whose upstream may still be reading the caller's upload.
#[derive(Clone)]
pub(super) struct StillRelayed;

type Parsed = Result<ProxyRequest, RequestError>;

pub(super) async fn answer(
    service: &Arc<ProxyService>,
    request: Request<Incoming>,
    uploader: Uploader<'_>,
) -> Response {
    service.counters.requests.fetch_add(1, Relaxed);
    let (head, body) = request.into_parts();
    let (body, memory) = match read_body(service, &head, body, uploader).await {
        Ok(read) => read,
        Err(failure) => return refuse_upload(failure),
    };
    let call = Call {
        head: &head,
        mount: None,
        upload: None,
        arrived: service.checkout.engine.now(),
        caller: uploader.caller,
        connection: uploader.connection,
    };
    serve(service, call, parse_off_thread(service, &head, body, memory, parse).await).await
}

/// Reads a body within `limits.request_size`. A balance key is checked before a large one is read, which then uses
/// that balance's share of memory.
pub(super) async fn read_body(
    service: &ProxyService,
    head: &Parts,
    body: Incoming,
    mut uploader: Uploader<'_>,
) -> Result<(Bytes, MemoryPermit), ApiError> {
    if body.size_hint().lower() > UNCOUNTED_BYTES_MAX as u64
        && payment_header(&head.headers).is_none()
        && let Some(digest) = balance_in(&head.headers)
    {
        match Box::pin(service.checkout.balance_caller(digest?)).await {
            Ok(balance) => uploader.caller = balance,
            Err(unknown @ EngineError::UnknownKey) => return Err(unknown.into()),
            // A cache hit is served while the journal is away.
            Err(_) => {}
        }
    }
    service.bodies.read(body, service.bodies.limits.get().request_size, uploader).await
}

fn parse(service: &ProxyService, head: &Parts, body: Bytes) -> Parsed {
    let depth = service.bodies.limits.get().json_depth;
    let parse = |catalog: &Catalog| ProxyRequest::parse(&head.headers, &body, depth, service.guard, catalog);
    let mut request = service.catalog.with(parse)?;
    // HTTP/1.0 has no chunks, so a broken stream would look like a whole one.
    if head.version == Version::HTTP_10 && request.options.format == ReplyFormat::Stream {
        request.options.format = ReplyFormat::Raw;
    }
    Ok(request)
}

/// Runs `parse` on another thread if the body is large. While it waits for its turn there, it may have to give way.
pub(super) async fn parse_off_thread(
    service: &Arc<ProxyService>,
    head: &Parts,
    body: Bytes,
    mut memory: MemoryPermit,
    parse: impl FnOnce(&ProxyService, &Parts, Bytes) -> Parsed + Send + 'static,
) -> Result<(Parsed, MemoryPermit), EngineError> {
    /// Parsing takes a few times the body's size, which no budget counts.
    static PARSERS: Semaphore = Semaphore::const_new(1);
    if body.len() <= SMALL_BODY_BYTES {
        return Ok((parse(service, head, body), memory));
    }
    let turn = match select(Box::pin(PARSERS.acquire()), Box::pin(memory.give_way())).await {
        Either::Left((turn, _)) => turn,
        Either::Right((limit, _)) => return Err(limit.into()),
    };
    memory.make_evictable().set_busy(true);
    let (service, head) = (service.clone(), head.clone());
    // The thread keeps the turn and the memory, because it goes on even if the caller hangs up.
    let parsing = tokio::task::spawn_blocking(move || ((parse(&service, &head, body), memory), turn).0);
    parsing.await.map_err(|_| EngineError::Internal)
}

/// Answers from memory if it can, and else sells the request.
pub(super) async fn serve(
    service: &Arc<ProxyService>,
    call: Call<'_>,
    parsed: Result<(Parsed, MemoryPermit), EngineError>,
) -> Response {
    let (parsed, memory) = match parsed {
        Ok(parsed) => parsed,
        Err(error) => return ApiError::from(error).into_response(),
    };
    let mut miss = CacheMiss::default();
    if let Ok(request @ ProxyRequest { options, max_usd, .. }) = &parsed
        && payment_header(&call.head.headers).is_none()
    {
        match tollmesh_engine::peek(&service.checkout.engine, request, call.arrived) {
            Ok(reply) if !is_slow_to_render(&reply, options) => {
                let response = render(
                    service,
                    Served::from_store(reply),
                    options,
                    call.mount,
                    (call.arrived, call.caller),
                );
                return with_cost(response.into_response(), max_usd.and(Some(Usd::ZERO)));
            }
            Ok(_) => {}
            Err(missed) => miss = missed,
        }
    }
    // Erasing its type keeps the compiler's proof that a connection's task is `Send` within its depth limit.
    sell(service, call, parsed, miss, memory).boxed().await
}

async fn sell(
    service: &Arc<ProxyService>,
    call: Call<'_>,
    mut parsed: Parsed,
    miss: CacheMiss,
    memory: MemoryPermit,
) -> Response {
    let headers = &call.head.headers;
    let has_identifier =
        parsed.as_mut().is_ok_and(|request| retries::identify(request, headers, call.upload.is_some()));
    let route_match = parsed.as_ref().ok().and_then(|request| request.job.route_match.clone());
    let route_match = route_match.as_deref();
    let resource = match (call.mount, service.checkout.public_url.for_request(headers)) {
        (Some(mount), _) => Cow::from(&mount.resource),
        (None, Cow::Borrowed(_)) => Cow::from(&service.resource),
        (None, Cow::Owned(url)) => Cow::from(url + "/proxy"),
    };
    let summary = route_match.map(|route_match| targets::summary(&route_match.target, route_match.route()));
    let mut charge = PROXY.charge(Price::Request, &resource);
    if let Some((route_match, summary)) = route_match.zip(summary.as_deref()) {
        // A directory would list `/proxy` itself at this route's price, or join a host to the wrong path.
        let extensions = targets::extensions(route_match, call.mount.is_some_and(|mount| !mount.is_own_host));
        charge = Charge { price: Price::Usd(route_match.price), description: summary, extensions, ..charge };
        // An idempotent route may be sent again long after a permit's deadline.
        if route_match.is_metered() && !route_match.route().idempotent {
            charge.schemes = Schemes::All { timeout: route_match.route().timeout };
        }
    }
    let (sale, buyer) = service.checkout.open(
        &charge,
        headers,
        call.caller,
        parsed.as_ref().ok().and_then(|request| request.max_usd),
    );
    let key = parsed.as_ref().ok().map(|request| request.options.key);
    let result = match parsed {
        Err(RequestError::Empty) if matches!(buyer.credential(), Credential::None) => {
            Err(ApiError::from(EngineError::Unpaid(None)))
        }
        Err(error) => Err(error.into()),
        Ok(_) if route_match.is_some_and(RouteMatch::is_probe) => Err(match buyer.credential() {
            Credential::None => EngineError::Unpaid(None).into(),
            _ => ApiError::Invalid("model is required".into()),
        }),
        Ok(request) => match execute(service, &call, request, buyer, miss, memory).await {
            Err(ApiError::Engine(EngineError::Conflict)) if has_identifier => Err(ApiError::IdentifierReused),
            Err(_) if call.upload.as_ref().is_some_and(Upload::is_refused) => {
                Err(ApiError::Invalid(METHOD_OVERRIDE_REFUSED.into()))
            }
            result => result,
        },
    };
    sale.close(result, |run| key.is_some_and(|key| run.is_for(key))).await
}

/// Takes a request through the engine, and writes the reply that it ends in.
async fn execute(
    service: &Arc<ProxyService>,
    call: &Call<'_>,
    mut request: ProxyRequest,
    buyer: Buyer<'_>,
    miss: CacheMiss,
    mut memory: MemoryPermit,
) -> Result<Response, ApiError> {
    let (engine, options) = (&service.checkout.engine, request.options.clone());
    let is_free = request.job.route_match.as_deref().is_some_and(RouteMatch::is_free);
    let retry = match options.idempotency {
        Some(_) => Retry::ByKey,
        None if buyer.payment_id().is_some() && !is_free => Retry::ByPayment,
        None => Retry::Never,
    };
    let fingerprinted = call.upload.as_ref().filter(|_| retry == Retry::ByPayment);
    fingerprinted.inspect(|upload| upload.start_fingerprint());
    let relayed =
        request.job.route_match.as_mut().filter(|found| found.route().is_relayed() && call.mount.is_some());
    let download = relayed.map(|route_match| {
        let (relay, download) = Relay::new(call.upload.clone(), retry);
        route_match.extensions.insert(relay);
        download
    });
    // A caller with no credential can only wait for another's run, and a free read can be sent again.
    let may_give_way = if is_free { options.safe } else { matches!(buyer.credential(), Credential::None) };
    let evictable = call.connection.filter(|_| may_give_way).inspect(|connection| connection.set_busy(false));
    let serving = async {
        if is_free {
            return Box::pin(tollmesh_engine::serve_free(engine, request, memory)).await;
        }
        let displaced = (may_give_way && memory.size() > 0).then(|| Box::pin(memory.give_way()));
        tokio::select! {
            biased;
            served = tollmesh_engine::serve_paid(engine, request, buyer, (call.arrived, miss), memory) => served,
            Some(limit) = OptionFuture::from(displaced) => Err(limit.into()),
        }
    };
    let served = match download.zip(call.mount) {
        None => serving.await,
        Some((download, mount)) => match first_of(download, Box::pin(serving)).await {
            Either::Right(served) => served,
            Either::Left(download) => {
                service.counters.misses.fetch_add(1, Relaxed);
                let mut response = raw::relayed(download, mount);
                response.extensions_mut().insert(StillRelayed);
                return Ok(response);
            }
        },
    };
    evictable.filter(|_| !is_free).inspect(|connection| connection.set_busy(true));
    if let (Some(upload), Ok(Served { body: ReplyBody::Whole(reply), cached: true })) =
        (fingerprinted, &served)
        && let Outcome::Answered { answer, .. } = &reply.recorded.outcome
        && !upload.clone().matches(&answer.headers, service.bodies.limits.get().header_timeout).await
    {
        return Err(EngineError::Unpaid(Some("this payment was used for another request".into())).into());
    }
    match (served?, call.mount) {
        (Served { body: ReplyBody::Live(follower), cached }, Some(mount))
            if !raw::can_stream(&follower.head, mount) =>
        {
            let counter = if cached { &service.counters.hits } else { &service.counters.misses };
            counter.fetch_add(1, Relaxed);
            raw::collected(follower, mount).await.map_err(|_| broken(&options))
        }
        (served, Some(mount)) => render(service, served, &options, Some(mount), (call.arrived, call.caller)),
        (served, None) => render_in_turn(service, served, options, (call.arrived, call.caller)).await,
    }
}

/// A relayed reply is answered at its head, and the rest of its run goes on without this caller's task.
async fn first_of<T>(
    mut download: oneshot::Receiver<Download>,
    serving: impl Future<Output = T>,
) -> Either<Download, T> {
    tokio::select! {
        biased;
        Ok(download) = &mut download => Either::Left(download),
        // A short run can begin its reply and end, between two looks.
        served = serving => download.try_recv().map_or(Either::Right(served), Either::Left),
    }
}

fn broken(options: &LookupOptions) -> ApiError {
    if !options.safe {
        return ApiError::OutcomeUnknown;
    }
    EngineError::UpstreamFailed("it broke off or took too long, and its price is credited".into()).into()
}

fn is_slow_to_render(reply: &Reply, options: &LookupOptions) -> bool {
    options.selection.is_some() && reply.plain().len() > SMALL_BODY_BYTES
}

async fn render_in_turn(
    service: &Arc<ProxyService>,
    served: Served,
    options: LookupOptions,
    asked: (Timestamp, CallerId),
) -> Result<Response, ApiError> {
    let reply = match &served.body {
        ReplyBody::Whole(reply) if is_slow_to_render(reply, &options) => reply,
        _ => return render(service, served, &options, None, asked),
    };
    // A reply that was just paid for cannot be refused, and no budget would count it while it waited.
    if !served.cached {
        return off_runtime(reply.size(), || render(service, served, &options, None, asked));
    }
    let (service, turn) = (service.clone(), service.select_queue.wait(reply, asked.1).await?);
    let rendering =
        tokio::task::spawn_blocking(move || (render(&service, served, &options, None, asked), turn).0);
    rendering.await.unwrap_or(Err(EngineError::Internal.into()))
}

fn render(
    service: &ProxyService,
    Served { body, cached }: Served,
    options: &LookupOptions,
    mount: Option<&Mount>,
    (arrived, caller): (Timestamp, CallerId),
) -> Result<Response, ApiError> {
    let counter = if cached { &service.counters.hits } else { &service.counters.misses };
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
        |source: &Bytes, pieces: &[Bytes]| service.downloads.body(&reply, source, pieces, caller);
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
            let now = service.checkout.engine.now();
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
