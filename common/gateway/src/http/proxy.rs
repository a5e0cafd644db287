//! `POST /proxy`, and the sale of a request, whether it came that way or as a call to a target.

use std::borrow::Cow;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};

use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::future::{BoxFuture, Either, select};
use http::request::Parts;
use http::{Request, Version};
use hyper::body::{Body as _, Incoming};
use tokio::sync::oneshot;
use tollmesh_core::bad_request::RequestError;
use tollmesh_core::boxed::boxed;
use tollmesh_core::guard::Guard;
use tollmesh_core::money::{Price, Usd};
use tollmesh_core::reloadable::Reloadable;
use tollmesh_core::reply::Outcome;
use tollmesh_core::request::{ProxyRequest, ReplyFormat};
use tollmesh_core::shares::{CallerId, Eviction, FairQueue};
use tollmesh_core::targets::{Catalog, METHOD_OVERRIDE_REFUSED, RouteMatch};
use tollmesh_core::time::Timestamp;
use tollmesh_engine::{Buyer, CacheMiss, Credential, EngineError, MemoryPermit, ReplyBody, Served};
use tollmesh_settlement::{Charge, Schemes};

use super::body::{BodyReader, UNCOUNTED_BYTES_MAX, Uploader, refuse_upload};
use super::checkout::{Checkout, balance_in, payment_header, with_cost};
use super::described::PROXY;
use super::mount::Mount;
use super::render::{Renderer, broken, is_slow_to_render, render, render_in_turn};
use super::upgrade::Upgrader;
use super::{raw, retries};
use crate::counters::Counters;
use crate::discovery::targets;
use crate::error::ApiError;
use crate::upstream::{Download, Relay, Retry, Upload};

/// A larger body is parsed on another thread, so that it stalls no other caller.
const SMALL_BODY_BYTES: usize = 256 * 1024;

pub(crate) struct ProxyService {
    pub checkout: Arc<Checkout>,
    pub bodies: BodyReader,
    pub renderer: Arc<Renderer>,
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

/// The request is boxed, since it passes through several futures, each of which would keep a copy.
type Parsed = Result<Box<ProxyRequest>, RequestError>;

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
    let mut request = Box::new(service.catalog.with(parse)?);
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
    static PARSERS: LazyLock<FairQueue> = LazyLock::new(|| FairQueue::new(1));
    if body.len() <= SMALL_BODY_BYTES {
        return Ok((parse(service, head, body), memory));
    }
    let turn = match select(Box::pin(PARSERS.wait(memory.caller())), Box::pin(memory.give_way())).await {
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
    if let Ok(request @ ProxyRequest { options, max_usd, .. }) = parsed.as_deref()
        && payment_header(&call.head.headers).is_none()
    {
        match tollmesh_engine::peek(&service.checkout.engine, request, call.arrived) {
            Ok(reply) if !is_slow_to_render(&reply, options) => {
                let response = render(
                    &service.renderer,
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
    let selling: BoxFuture<'_, Response> = boxed(|| sell(service, call, parsed, miss, memory));
    selling.await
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
    mut request: Box<ProxyRequest>,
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
    let asked = (call.arrived, miss);
    let serving: BoxFuture<'_, Result<Served, EngineError>> = if is_free {
        Box::pin(tollmesh_engine::serve_free(engine, *request, memory))
    } else if may_give_way && memory.size() > 0 {
        let displaced = memory.give_way();
        let serving = tollmesh_engine::serve_paid(engine, *request, buyer, asked, memory);
        Box::pin(async {
            tokio::select! {
                biased;
                served = serving => served,
                limit = displaced => Err(limit.into()),
            }
        })
    } else {
        boxed(|| tollmesh_engine::serve_paid(engine, *request, buyer, asked, memory))
    };
    let served = match download.zip(call.mount) {
        None => serving.await,
        Some((download, mount)) => match Box::pin(first_of(download, serving)).await {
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
        && !Box::pin(upload.clone().matches(&answer.headers, service.bodies.limits.get().header_timeout))
            .await
    {
        return Err(EngineError::Unpaid(Some("this payment was used for another request".into())).into());
    }
    match (served?, call.mount) {
        (Served { body: ReplyBody::Live(follower), cached }, Some(mount))
            if !raw::can_stream(&follower.head, mount) =>
        {
            let counter = if cached { &service.counters.hits } else { &service.counters.misses };
            counter.fetch_add(1, Relaxed);
            Box::pin(raw::collected(follower, mount)).await.map_err(|_| broken(&options))
        }
        (served, None) if matches!(&served.body, ReplyBody::Whole(reply) if is_slow_to_render(reply, &options)) => {
            Box::pin(render_in_turn(&service.renderer, served, options, (call.arrived, call.caller))).await
        }
        (served, mount) => render(&service.renderer, served, &options, mount, (call.arrived, call.caller)),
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
