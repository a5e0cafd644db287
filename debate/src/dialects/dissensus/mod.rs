//! The Dissensus API. Three characters argue in four phases, and their text is streamed as they write it.

mod events;
mod metrics;
mod selection;
mod trending;

use std::sync::Arc;
use std::time::Instant;
use tollmesh_core::shares::FairQueue;

use axum::Router;
use axum::response::IntoResponse;
use http::Method;
use serde_json::{Value, json};
use tollmesh_core::money::Usd;

use self::events::DissensusRenderer;
use self::metrics::Metrics;
use self::trending::Trending;
use super::runner::DebateRun;
use crate::accounts::admission::{Admission, AdmissionRequest};
use crate::accounts::call_billing::CallBilling;
use crate::accounts::caller::Caller;
use crate::accounts::rate_limit::RateBucket;
use crate::card;
use crate::engine::plan::{Caps, DIALECTIC_AGENTS, DIALECTIC_ROUNDS, DebatePlan, Format};
use crate::engine::{Debate, Engine};
use crate::error::ApiError;
use crate::middleware::{Access, ApiRequest, ApiResult, Middleware, ok_json};
use crate::planning::{caps_for, prepare};
use crate::providers::model::Model;
use crate::record::Dialect;

const TOPIC_CHARS_MIN: usize = 3;
const TOPIC_CHARS_MAX: usize = 500;
const CARD_TOPIC_CHARS_MAX: usize = 200;
/// The most that is spent on summarising a card's verdict. It equals a card's price under `tollmesh dev`.
const SUMMARY_COST_MAX: Usd = Usd::micros(1_000);
/// Drawing keeps a thread busy, so further cards wait.
const CARDS_AT_ONCE: usize = 4;

struct DissensusApi {
    engine: Arc<Engine>,
    admission: Arc<Admission>,
    call_billing: Arc<CallBilling>,
    metrics: Metrics,
    trending: Trending,
    cards: FairQueue,
}

pub fn routes(
    middleware: &Middleware,
    engine: Arc<Engine>,
    admission: Arc<Admission>,
    call_billing: Arc<CallBilling>,
) -> Router {
    let trending = Trending::new(engine.settings.trending_url.clone());
    let read =
        middleware.endpoint(Dialect::Dissensus, Access::Public).rate_limited(RateBucket::DissensusRead);
    let open = middleware.endpoint(Dialect::Dissensus, Access::OptionalAuth);
    Router::new()
        .route("/api/health", read.on(&[Method::GET], health))
        .route("/api/config", read.on(&[Method::GET], config))
        .route("/api/providers", read.on(&[Method::GET], providers))
        .route("/api/metrics", read.on(&[Method::GET], metrics))
        .route("/api/debate-of-the-day", read.on(&[Method::GET], debate_of_the_day))
        .route(
            "/api/debate/validate",
            open.rate_limited(RateBucket::DissensusValidate).on(&[Method::POST], validate),
        )
        .route(
            "/api/debate/stream",
            open.rate_limited(RateBucket::DissensusStream).on(&[Method::GET], stream),
        )
        .route("/api/card", open.rate_limited(RateBucket::DissensusCard).on(&[Method::POST], draw))
        .with_state(Arc::new(DissensusApi {
            engine,
            admission,
            call_billing,
            metrics: Metrics::new(),
            trending,
            cards: FairQueue::new(CARDS_AT_ONCE),
        }))
}

async fn health(api: Arc<DissensusApi>, _: ApiRequest) -> ApiResult {
    let names: Vec<_> = selection::providers(&api.engine.catalogue).into_keys().collect();
    ok_json(json!({"status": "ok", "service": "dissensus-engine", "providers": names.join(", ")}))
}

fn has_server_key(admission: &Admission, request: &ApiRequest, models: &[Arc<Model>]) -> bool {
    admission.may_use_server_keys(&request.caller) && models[0].provider.is_usable()
}

async fn config(api: Arc<DissensusApi>, request: ApiRequest) -> ApiResult {
    let providers = selection::providers(&api.engine.catalogue);
    let keys = providers
        .iter()
        .map(|(name, models)| (name.as_str(), has_server_key(&api.admission, &request, models)));
    let available: Vec<_> = keys.clone().filter_map(|(name, has_key)| has_key.then_some(name)).collect();
    ok_json(
        json!({"serverKeys": keys.collect::<Value>(), "availableProviders": available, "maxTopicLength": TOPIC_CHARS_MAX}),
    )
}

async fn providers(api: Arc<DissensusApi>, request: ApiRequest) -> ApiResult {
    let per_thousand =
        |price: Usd| price.times(1, 1000).and_then(|price| price.to_string().parse::<f64>().ok());
    let to_json = |model: &Arc<Model>| {
        let [input, output] = [model.price.input, model.price.output].map(per_thousand);
        json!({"id": model.id, "name": model.name, "costPer1kIn": input, "costPer1kOut": output})
    };
    let provider = |(name, models): (String, Vec<_>)| {
        (
            name,
            json!({"hasServerKey": has_server_key(&api.admission, &request, &models), "models": models.iter().map(to_json).collect::<Value>()}),
        )
    };
    ok_json(selection::providers(&api.engine.catalogue).into_iter().map(provider).collect())
}

async fn metrics(api: Arc<DissensusApi>, request: ApiRequest) -> ApiResult {
    let recent = request.fields.optional("recent", |recent| recent.integer(0..=u32::MAX))?.unwrap_or(12);
    ok_json(api.metrics.report(recent as usize))
}

async fn debate_of_the_day(api: Arc<DissensusApi>, _: ApiRequest) -> ApiResult {
    ok_json(json!({"topic": api.trending.topic().await}))
}

fn topic(request: &ApiRequest, chars_max: usize) -> Result<&str, ApiError> {
    let topic = request.fields.optional("topic", |topic| topic.string())?.unwrap_or_default();
    match topic.chars().count() {
        0 => Err("Missing topic".into()),
        1..TOPIC_CHARS_MIN => Err(format!("Topic must be at least {TOPIC_CHARS_MIN} characters")),
        length if length > chars_max => Err(format!("Topic must be {chars_max} characters or less")),
        _ => Ok(topic),
    }
    .map_err(ApiError::Malformed)
}

/// Reads and prepares the debate that a request asks for. It also returns the name of the provider that the
/// caller chose.
fn read_debate(
    api: &DissensusApi,
    request: &ApiRequest,
    caps: Caps,
) -> Result<(Debate, AdmissionRequest, String), ApiError> {
    let topic = topic(request, TOPIC_CHARS_MAX)?;
    let may_use_server_keys = api.admission.may_use_server_keys(&request.caller);
    let (selection, key, provider) = selection::choose(&api.engine.catalogue, request, may_use_server_keys)?;
    // What a gateway's buyer paid limits only the operator's spending, so it does not cap a debate on the
    // caller's own key.
    let caps =
        Caps { rounds: DIALECTIC_ROUNDS, ..if key.is_some() { api.engine.default_caps() } else { caps } };
    let mut plan = DebatePlan { key, ..DebatePlan::new(topic, selection, Format::Dialectic, caps) };
    plan.debaters.iter_mut().zip(DIALECTIC_AGENTS).for_each(|(debater, name)| debater.name = name.into());
    let (debate, admission) = prepare(&api.engine, request.dialect, plan, 1)?;
    Ok((debate, admission, provider))
}

async fn validate(api: Arc<DissensusApi>, request: ApiRequest) -> ApiResult {
    read_debate(&api, &request, api.engine.default_caps())?.1.check(request.caller.plan())?;
    ok_json(json!({"ok": true}))
}

async fn stream(api: Arc<DissensusApi>, request: ApiRequest) -> ApiResult {
    let (debate, admission, provider) = read_debate(&api, &request, caps_for(&api.engine, &request.caller))?;
    let (topic, is_from_gateway) = (debate.plan.question.clone(), request.caller.is_service());
    let permit = api.admission.admit(&request.caller, admission).await?;
    let run = DebateRun::new(debate, permit, DissensusRenderer { provider: provider.clone() });
    let response = run.broadcast.respond(is_from_gateway);
    api.metrics.begin(&topic, &provider, !request.caller.is_anonymous());
    tokio::spawn(async move {
        let began = Instant::now();
        let status = run.run(&api.engine).await;
        api.metrics.end(status, began.elapsed());
    });
    Ok(response)
}

async fn draw(api: Arc<DissensusApi>, request: ApiRequest) -> ApiResult {
    let topic = topic(&request, CARD_TOPIC_CHARS_MAX)?.to_owned();
    let verdict =
        request.fields.optional("verdict", |verdict| verdict.string())?.filter(|verdict| !verdict.is_empty());
    let mut verdict = verdict.ok_or_else(|| ApiError::Malformed("Missing verdict".into()))?.to_owned();
    if verdict.chars().nth(card::VERDICT_CHARS_MAX).is_some()
        && api.admission.may_use_server_keys(&request.caller)
    {
        verdict = summarise(&api, &request.caller, &verdict).await.unwrap_or(verdict);
    }
    let turn = api.cards.wait(request.caller.id()).await;
    let png = tokio::task::spawn_blocking(move || (card::draw(&topic, &verdict), turn).0).await;
    let png = png.map_err(|_| ApiError::Unavailable("The card could not be drawn"))?;
    let headers = [
        ("content-type", "image/png"),
        ("content-disposition", "attachment; filename=\"dissensus-debate-card.png\""),
    ];
    Ok((headers, png).into_response())
}

/// Returns `None` if the call fails, or if the caller's plan or balance does not allow it. The card then shows the
/// start of the verdict.
async fn summarise(api: &DissensusApi, caller: &Caller, verdict: &str) -> Option<String> {
    let call = api.engine.summary(verdict, caller.paid().unwrap_or(SUMMARY_COST_MAX))?;
    let reply = api
        .call_billing
        .run(caller, "Card summary", call.max_cost, api.engine.clone().run_single(call))
        .await;
    Some(reply.ok()??.trim().to_owned())
}
