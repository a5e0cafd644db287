//! The DebateTalk API. The debaters answer without seeing each other, and deliberate until a judge finds
//! agreement. A synthesis and grades follow.

mod events;
mod models;

use std::sync::Arc;

use axum::Router;
use http::Method;
use serde_json::json;

use self::events::DebateTalkRenderer;
use self::models::QUESTION_CHARS_MAX;
use super::runner::DebateRun;
use crate::accounts::admission::{Admission, AdmissionRequest};
use crate::accounts::call_billing::CallBilling;
use crate::engine::Engine;
use crate::engine::plan::{Caps, DebatePlan, Format, PanelOptions};
use crate::engine::settings::{DEBATERS_MAX, DEBATERS_MIN, ROUNDS_MAX};
use crate::middleware::{Access, ApiRequest, ApiResult, Middleware, ok_json};
use crate::planning::{caps_for, debate_access, models_named, prepare, saved_or_auto_selection};
use crate::record::Dialect;

/// The longest question in a URL's query, which has less room than a body.
const QUERY_CHARS_MAX: usize = 2_000;

struct DebateTalkApi {
    engine: Arc<Engine>,
    admission: Arc<Admission>,
}

pub fn routes(
    middleware: &Middleware,
    engine: Arc<Engine>,
    admission: Arc<Admission>,
    call_billing: Arc<CallBilling>,
) -> Router {
    let [public, open] = [Access::Public, debate_access(&admission)]
        .map(|access| middleware.endpoint(Dialect::DebateTalk, access));
    let by_query = open.on(&[Method::GET], |api, request| debate(api, request, QUERY_CHARS_MAX));
    let by_body = open.on(&[Method::POST], |api, request| debate(api, request, QUESTION_CHARS_MAX));
    Router::new()
        .route("/debate", by_query.merge(by_body))
        .route("/health", public.on(&[Method::GET], |_, _| async { ok_json(json!({"status": "ok"})) }))
        .with_state(Arc::new(DebateTalkApi { engine: engine.clone(), admission }))
        .merge(models::routes(middleware, engine, call_billing))
}

async fn debate(api: Arc<DebateTalkApi>, request: ApiRequest, chars_max: usize) -> ApiResult {
    let (engine, fields) = (&api.engine, &request.fields);
    let question = fields.required("question")?.text(chars_max)?;
    let rounds = fields.optional("rounds", |rounds| rounds.integer(1..=ROUNDS_MAX))?;
    let named = fields.optional("models", |models| {
        models_named(engine, &models, &models.list(DEBATERS_MIN..=DEBATERS_MAX)?)
    })?;
    let (mut selection, default_rounds) = saved_or_auto_selection(engine, &request.caller)?;
    selection.debaters = named.unwrap_or(selection.debaters);
    let extra = json!({"models_config": {
        "debaters": selection.debaters.iter().map(|model| &model.id).collect::<Vec<_>>(),
        "adjudicator": selection.judge.id,
        "synthesizer": selection.synthesizer.id,
    }});
    let caps = Caps { rounds: rounds.unwrap_or(default_rounds), ..caps_for(engine, &request.caller) };
    let plan = DebatePlan::new(
        question,
        selection,
        Format::Panel(PanelOptions { is_graded: true, ..PanelOptions::default() }),
        caps,
    );

    let (debate, admission) = prepare(engine, request.dialect, plan, 1)?;
    let permit = api.admission.admit(&request.caller, AdmissionRequest { extra, ..admission }).await?;
    let run = DebateRun::new(debate, permit, DebateTalkRenderer);
    let response = run.broadcast.respond(request.caller.is_service());
    tokio::spawn(async move { run.run(&api.engine).await });
    Ok(response)
}
