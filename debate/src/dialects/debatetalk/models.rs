//! DebateTalk's routes that recommend models for a question and report each model's health.

use std::sync::Arc;

use axum::Router;
use http::Method;
use serde_json::{Value, json};
use tollmesh_core::time::Timestamp;

use crate::accounts::call_billing::CallBilling;
use crate::accounts::rate_limit::RateBucket;
use crate::engine::settings::{DEBATERS_MAX, DEBATERS_MIN};
use crate::engine::{Engine, parse};
use crate::middleware::{Access, ApiRequest, ApiResult, Middleware, ok_json};
use crate::planning::{auto_selection, default_selection};
use crate::providers::health::{HealthMonitor, HealthReport};
use crate::record::Dialect;

/// A model that answers now is shown as `degraded` if a smaller share than this of the last day's checks
/// passed.
const UPTIME_GOOD: f64 = 0.95;

/// The longest question in a request's body.
pub const QUESTION_CHARS_MAX: usize = 100_000;

struct RecommendApi {
    engine: Arc<Engine>,
    call_billing: Arc<CallBilling>,
}

pub fn routes(middleware: &Middleware, engine: Arc<Engine>, call_billing: Arc<CallBilling>) -> Router {
    let public = middleware.endpoint(Dialect::DebateTalk, Access::Public);
    let limited =
        middleware.endpoint(Dialect::DebateTalk, Access::Authenticated).rate_limited(RateBucket::Recommend);
    let health = HealthMonitor::new(
        engine.catalogue.usable().cloned(),
        engine.settings.check_interval,
        engine.settings.answer_tokens,
    );
    Router::new()
        .route(
            "/v1/models/recommend",
            limited
                .on(&[Method::POST], recommend)
                .with_state(Arc::new(RecommendApi { engine, call_billing })),
        )
        .route("/v1/public/model-status", public.on(&[Method::GET], status).with_state(health))
}

async fn recommend(api: Arc<RecommendApi>, request: ApiRequest) -> ApiResult {
    let (engine, caller) = (&api.engine, &request.caller);
    let question = request.fields.required("question")?.text(QUESTION_CHARS_MAX)?;
    let debaters = request
        .fields
        .optional("num_debaters", |debaters| debaters.integer(DEBATERS_MIN as u32..=DEBATERS_MAX as u32))?;
    let selection = match debaters {
        Some(debaters) => {
            caller.plan().check_panel(debaters as usize, 1)?;
            default_selection(engine, caller, Some(debaters as usize))?
        }
        None => auto_selection(engine, caller)?.0,
    };
    let call = engine.classification(selection.judge.clone(), question);
    let reply = api
        .call_billing
        .run(caller, "Recommendation", call.max_cost, engine.clone().run_single(call))
        .await?;
    ok_json(json!({
        "question_type": parse::question_type(&reply.unwrap_or_default()),
        "debaters": selection.debaters.iter().map(|model| &model.id).collect::<Vec<_>>(),
        "synthesizer": selection.synthesizer.id,
        "adjudicator": selection.judge.id,
    }))
}

async fn status(health: Arc<HealthMonitor>, _: ApiRequest) -> ApiResult {
    let reports = health.reports().await;
    let updated_at = reports.iter().filter_map(|report| Some(report.checks.back()?.at)).max();
    let models: Value = reports.iter().map(to_json).collect();
    ok_json(json!({"models": models, "updated_at": updated_at.unwrap_or_else(Timestamp::now).to_string()}))
}

fn to_json(HealthReport { model, checks }: &HealthReport) -> Value {
    let passed: Vec<_> = checks.iter().filter_map(|check| Some(check.latency?.as_millis() as u64)).collect();
    let latest = checks.back().and_then(|check| check.latency);
    let uptime = passed.len() as f64 / checks.len() as f64;
    json!({
        "id": model.id,
        "display_name": model.name,
        "provider": model.provider.name,
        "is_healthy": latest.is_some(),
        "status": match latest {
            None => "offline",
            Some(_) if uptime < UPTIME_GOOD => "degraded",
            Some(_) => "online",
        },
        "latency_ms": latest.map(|latency| latency.as_millis() as u64),
        "uptime_24h": uptime,
        "uptime_pct": uptime * 100.0,
        "avg_latency_24h_ms": passed.iter().sum::<u64>().checked_div(passed.len() as u64),
        "checks_24h": checks.len(),
    })
}
