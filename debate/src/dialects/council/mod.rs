//! The AI Council API. A request is accepted at once and runs in the background. Its caller then polls for it
//! or streams it.

mod events;
mod strategy;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use axum::response::IntoResponse;
use axum::{Json, Router};
use http::{Method, StatusCode};
use parking_lot::Mutex;
use serde_json::{Value, json};

use self::events::CouncilRenderer;
use super::render::{EventRenderer, RunError};
use super::runner::DebateRun;
use super::sse::Broadcast;
use crate::accounts::admission::Admission;
use crate::accounts::expiring::ExpiringValues;
use crate::accounts::lookup;
use crate::accounts::permit::DebatePermit;
use crate::accounts::rate_limit::RateBucket;
use crate::engine::plan::{Caps, DebatePlan};
use crate::engine::{Debate, Engine};
use crate::error::{ApiError, Resource};
use crate::fields::Fields;
use crate::ids::fingerprint;
use crate::middleware::{Access, ApiRequest, ApiResult, Middleware, json_with_status, ok_json};
use crate::planning::{caps_for, default_selection, prepare};
use crate::record::{Dialect, Record, Status, Transcript};
use crate::store::Store;
use crate::text::clip;

const QUERY_CHARS_MAX: usize = 100_000;
const SESSION_CHARS_MAX: usize = 256;
/// How many of a session's earlier questions and answers the models are shown.
const TURNS_MAX: usize = 5;
/// Each of those questions and answers is cut to this length.
const TURN_CHARS_MAX: usize = 2_000;
const SESSION_TTL: Duration = Duration::from_secs(30 * 86_400);
const IDEMPOTENCY_TTL: Duration = Duration::from_secs(86_400);
const INTERRUPTED: ApiError = ApiError::Unavailable("The server stopped during this request; send it again");

struct CouncilApi {
    engine: Arc<Engine>,
    admission: Arc<Admission>,
    /// Holds the sessions' history and the idempotency keys.
    expiring_values: Arc<ExpiringValues>,
    store: Store,
    /// The stream of each running request, by its id.
    live: Mutex<HashMap<String, Broadcast>>,
    /// Held while a request with an `Idempotency-Key` is admitted, so that two with the same key cannot both
    /// start.
    idempotency_lock: tokio::sync::Mutex<()>,
}

/// Restarts the interrupted requests, and returns the routes.
pub fn start(
    middleware: &Middleware,
    engine: Arc<Engine>,
    admission: Arc<Admission>,
    expiring_values: Arc<ExpiringValues>,
    store: Store,
) -> Router {
    let api = Arc::new(CouncilApi {
        engine,
        admission,
        expiring_values,
        store,
        live: Mutex::default(),
        idempotency_lock: tokio::sync::Mutex::default(),
    });
    resume(&api);
    let endpoint =
        middleware.endpoint(Dialect::Council, Access::Authenticated).rate_limited(RateBucket::Council);
    Router::new()
        .route("/api/v1/requests", endpoint.on(&[Method::POST], submit))
        .route("/api/v1/requests/{id}", endpoint.on(&[Method::GET], poll))
        .route("/api/v1/requests/{id}/stream", endpoint.on(&[Method::GET], stream))
        .route("/api/v1/requests/{id}/outcome", endpoint.on(&[Method::GET], outcome))
        .with_state(api)
}

async fn submit(api: Arc<CouncilApi>, request: ApiRequest) -> ApiResult {
    let (engine, caller, fields) = (&api.engine, &request.caller, &request.fields);
    let query = fields.required("query")?.text(QUERY_CHARS_MAX)?;
    let session = fields.optional("sessionId", |id| {
        if id.string()?.is_empty() { Ok("") } else { id.text(SESSION_CHARS_MAX) }
    })?;
    let session = session.filter(|id| !id.is_empty()).map(|id| format!("session {id}"));
    // Every request can be streamed, so this field is validated but has no effect.
    fields.optional("streaming", |flag| flag.boolean())?;
    let strategy = strategy::read(fields)?;
    let mut plan =
        strategy.plan(query, default_selection(engine, caller, None)?, caps_for(engine, caller))?;
    if let Some(session) = &session {
        plan.context = api.expiring_values.latest(&caller.owner(), session, TURNS_MAX).await?;
    }
    // A gateway credits its buyer if the debate fails, and what it spent is then lost. So it gets a second run.
    let is_from_gateway = caller.is_service();
    let (debate, admission) = prepare(engine, request.dialect, plan, 1 + u32::from(is_from_gateway))?;

    let key = request.headers.get("idempotency-key").filter(|_| !is_from_gateway);
    let key = key.map(|key| format!("key {}", String::from_utf8_lossy(key.as_bytes()).trim()));
    let content = fingerprint(&fields.only(&["query", "sessionId", "synthesisStrategy"]).to_string());
    let _guard = if key.is_some() { Some(api.idempotency_lock.lock().await) } else { None };
    if let Some(key) = &key
        && let Some((id, first)) =
            api.expiring_values.latest::<(String, String)>(&caller.owner(), key, 1).await?.pop()
    {
        if first != content {
            return Err(ApiError::Conflict("This Idempotency-Key was used for another request".into()));
        }
        return json_with_status(
            StatusCode::ACCEPTED,
            summary(&lookup::own_debate(&api.store, caller, &id).await?.0),
        );
    }
    let permit = api.admission.admit(caller, admission).await?;
    let record = permit.record().clone();
    if let Some(key) = &key {
        api.expiring_values.append(&record.owner, key, &(&record.id, content), IDEMPOTENCY_TTL).await?;
    }
    spawn_run(&api, debate, permit, session, is_from_gateway);
    // This tells a gateway that the 202 is not yet the service, and where to learn how it ends.
    let outcome =
        is_from_gateway.then(|| [("x-tollmesh-outcome", format!("/api/v1/requests/{}/outcome", record.id))]);
    Ok((StatusCode::ACCEPTED, outcome, Json(summary(&record))).into_response())
}

/// Runs an admitted request in the background, and adds its question and answer to `session`.
fn spawn_run(
    api: &Arc<CouncilApi>,
    debate: Debate,
    permit: DebatePermit,
    session: Option<String>,
    retries_once: bool,
) {
    let (api, Record { id, owner, question, .. }) = (api.clone(), permit.record().clone());
    let run =
        DebateRun { is_detached: true, retries_once, ..DebateRun::new(debate, permit, CouncilRenderer) };
    api.live.lock().insert(id.clone(), run.broadcast.clone());
    tokio::spawn(async move {
        let turn = |answer: &str| [&question[..], answer].map(|text| clip(text, TURN_CHARS_MAX));
        let remember = async |answer: String| {
            let Some(session) = &session else { return };
            if let Err(error) = api.expiring_values.append(&owner, session, &turn(&answer), SESSION_TTL).await
            {
                tracing::error!("a session lost a turn: {error}");
            }
        };
        run.run_then(&api.engine, remember).await;
        api.live.lock().remove(&id);
    });
}

/// Runs again the requests that a gateway sold under release 1, and that a stop or a crash interrupted.
fn resume(api: &Arc<CouncilApi>) {
    for permit in api.admission.take_interrupted() {
        let Record { question, extra, .. } = permit.record();
        let plan = || -> Option<DebatePlan> {
            let strategy =
                strategy::read(&Fields::from_body(extra["request"].to_string().as_bytes()).ok()?).ok()?;
            let caps = Caps { cost: extra["cap"].as_str()?.parse().ok()?, ..api.engine.default_caps() };
            strategy.plan(question, api.engine.select_models(None, |_| true)?, caps).ok()
        };
        if let Some(debate) = plan().and_then(|plan| api.engine.prepare(plan, 1)) {
            spawn_run(api, debate, permit, None, false);
        }
    }
}

fn summary(record: &Record) -> Value {
    let status = match record.status {
        Status::Running => "processing",
        Status::Completed => "completed",
        Status::Failed | Status::Aborted => "failed",
    };
    json!({"requestId": record.id, "status": status, "createdAt": record.created_at.to_string()})
}

/// Finds one of the caller's requests. One that a crash ended has no stored events, so it is given an error
/// event here.
async fn find(store: &Store, request: &ApiRequest) -> Result<(Record, Transcript), ApiError> {
    match lookup::own_debate(store, &request.caller, &request.id).await {
        Ok((record, mut transcript)) if record.dialect == Dialect::Council => {
            if transcript.events.is_empty() {
                transcript.events = CouncilRenderer.render_failure(&record, &RunError::Api(INTERRUPTED));
            }
            Ok((record, transcript))
        }
        Ok(_) | Err(ApiError::NotFound(_)) => Err(ApiError::NotFound(Resource::Request)),
        Err(error) => Err(error),
    }
}

async fn poll(api: Arc<CouncilApi>, request: ApiRequest) -> ApiResult {
    let (record, transcript) = find(&api.store, &request).await?;
    let mut answer = summary(&record);
    if let Some(ended_at) = record.ended_at {
        answer["completedAt"] = ended_at.to_string().into();
        transcript.result.into_iter().for_each(|(name, value)| answer[name] = value);
        if let Some(last) = transcript.events.last().filter(|_| record.status != Status::Completed) {
            answer["error"] = last["data"]["error"].clone();
        }
    }
    ok_json(answer)
}

/// Returns the stream of one of the caller's requests, whether it is running or has ended.
async fn broadcast_of(api: &CouncilApi, request: &ApiRequest) -> Result<Broadcast, ApiError> {
    // Look here before reading the store. A request leaves this map only after its end is stored, so in this
    // order it is found in one of the two.
    let live = api.live.lock().get(&request.id).cloned();
    let (record, transcript) = find(&api.store, request).await?;
    Ok(live.unwrap_or_else(|| {
        let (replay, frames) =
            (Broadcast::default(), transcript.events.iter().map(|event| CouncilRenderer.frame(event)));
        replay.end(&frames.collect::<String>(), record.status == Status::Completed);
        replay
    }))
}

async fn stream(api: Arc<CouncilApi>, request: ApiRequest) -> ApiResult {
    Ok(broadcast_of(&api, &request).await?.respond(false))
}

/// Answers once the request has ended: with 204 if it has a verdict, and otherwise with an error.
async fn outcome(api: Arc<CouncilApi>, request: ApiRequest) -> ApiResult {
    let outcome = broadcast_of(&api, &request).await?.outcome();
    if outcome.await {
        Ok(StatusCode::NO_CONTENT.into_response())
    } else {
        Err(ApiError::Unavailable("The request failed"))
    }
}
