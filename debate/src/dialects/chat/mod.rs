//! OpenAI's chat completions API, in which a debate is a model. The conversation is the question, the verdict is the
//! content, and the rounds are the reasoning.

mod events;
mod request;

use std::sync::Arc;

use axum::response::IntoResponse;
use axum::{Json, Router};
use http::Method;
use serde_json::{Value, json};
use tollmesh_core::time::Timestamp;

use self::events::{Completion, CompletionRenderer, StreamRenderer};
use self::request::{ChatRequest, MODEL};
use super::runner::DebateRun;
use crate::accounts::admission::Admission;
use crate::accounts::permit::DebatePermit;
use crate::engine::plan::{Caps, DebatePlan, Format, PanelOptions};
use crate::engine::{Debate, Engine};
use crate::error::{ApiError, Resource};
use crate::middleware::{Access, ApiRequest, ApiResult, Middleware, ok_json};
use crate::planning::{caps_for, debate_access, prepare, saved_or_auto_selection};
use crate::record::Dialect;

struct ChatApi {
    engine: Arc<Engine>,
    admission: Arc<Admission>,
    started: Timestamp,
}

pub fn routes(middleware: &Middleware, engine: Arc<Engine>, admission: Arc<Admission>) -> Router {
    // Clients list the models to check a key, so a wrong key is refused there too.
    let [listing, debating] = [Access::OptionalAuth, debate_access(&admission)]
        .map(|access| middleware.endpoint(Dialect::Chat, access));
    Router::new()
        .route("/v1/chat/completions", debating.on(&[Method::POST], complete))
        .route("/v1/models", listing.on(&[Method::GET], models))
        .route("/v1/models/{id}", listing.on(&[Method::GET], model))
        .with_state(Arc::new(ChatApi { engine, admission, started: Timestamp::now() }))
}

fn model_json(api: &ChatApi) -> Value {
    json!({"id": MODEL, "object": "model", "created": api.started.seconds(), "owned_by": "tollmesh"})
}

async fn models(api: Arc<ChatApi>, _: ApiRequest) -> ApiResult {
    ok_json(json!({"object": "list", "data": [model_json(&api)]}))
}

async fn model(api: Arc<ChatApi>, request: ApiRequest) -> ApiResult {
    if request.id == MODEL { ok_json(model_json(&api)) } else { Err(ApiError::NotFound(Resource::Model)) }
}

async fn complete(api: Arc<ChatApi>, request: ApiRequest) -> ApiResult {
    let (engine, caller) = (&api.engine, &request.caller);
    let ChatRequest { question, instructions, context, is_streamed, includes_usage } =
        ChatRequest::read(&request.fields)?;
    let (selection, rounds) = saved_or_auto_selection(engine, caller)?;
    let caps = Caps { rounds, ..caps_for(engine, caller) };
    let plan = DebatePlan::new(&question, selection, Format::Panel(PanelOptions::default()), caps);
    let plan = DebatePlan { instructions, context, streams_verdict: is_streamed, ..plan };
    let (debate, admission) = prepare(engine, request.dialect, plan, 1)?;
    let permit = api.admission.admit(caller, admission).await?;
    if !is_streamed {
        // The parsed body would otherwise count against the caller's memory for the whole debate.
        drop(request);
        return wait_for_verdict(api, debate, permit).await;
    }
    let run = DebateRun::new(debate, permit, StreamRenderer { includes_usage });
    let response = run.broadcast.respond(caller.is_service());
    tokio::spawn(async move { run.run(&api.engine).await });
    Ok(response)
}

async fn wait_for_verdict(api: Arc<ChatApi>, debate: Debate, permit: DebatePermit) -> ApiResult {
    let renderer = CompletionRenderer::default();
    let completion = renderer.completion.clone();
    let run = DebateRun::new(debate, permit, renderer);
    // If the caller hangs up, this future is dropped, and the debate sees that its only reader has gone.
    let outcome = run.broadcast.outcome();
    tokio::spawn(async move { run.run(&api.engine).await });
    outcome.await;
    let Completion { status, body, may_retry } = completion.lock().take().ok_or_else(ApiError::stopping)?;
    Ok((status, [("x-should-retry", may_retry.to_string())], Json(body)).into_response())
}
