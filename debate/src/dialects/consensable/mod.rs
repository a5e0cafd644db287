//! The Consensable API. A panel answers the question, a chair finds the claims that they dispute, and each of
//! those is discussed.

mod events;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use http::Method;
use serde_json::{Value, json};

use self::events::ConsensableRenderer;
use super::runner::DebateRun;
use crate::accounts::admission::{Admission, AdmissionRequest};
use crate::accounts::lookup;
use crate::engine::Engine;
use crate::engine::plan::{Caps, ClaimsMode, DebatePlan, Format, ModelSelection};
use crate::engine::settings::{DEBATERS_MAX, DEBATERS_MIN, ROUNDS_MAX};
use crate::error::{ApiError, Resource};
use crate::middleware::{Access, ApiRequest, ApiResult, Middleware, ok_json};
use crate::money::Micros;
use crate::planning::{caps_for, default_selection, model_named, models_named, prepare};
use crate::providers::model::Model;
use crate::providers::search::{SearchService, Searcher};
use crate::record::{Dialect, Record, Status, Transcript};
use crate::store::Store;

const QUESTION_CHARS_MAX: usize = 20_000;
const MODES: [(&str, ClaimsMode); 4] = [
    ("ask", ClaimsMode::Ask),
    ("factcheck", ClaimsMode::Factcheck),
    ("debate", ClaimsMode::Debate),
    ("write", ClaimsMode::Write),
];

struct ConsensableApi {
    engine: Arc<Engine>,
    admission: Arc<Admission>,
    store: Store,
}

pub fn routes(
    middleware: &Middleware,
    engine: Arc<Engine>,
    admission: Arc<Admission>,
    store: Store,
) -> Router {
    let [public, authenticated] = [Access::Public, Access::Authenticated]
        .map(|access| middleware.endpoint(Dialect::Consensable, access));
    Router::new()
        .route("/api/synthesise", authenticated.on(&[Method::POST], synthesise))
        .route("/api/models", public.on(&[Method::GET], models))
        .route("/api/models/search", authenticated.on(&[Method::GET], search))
        .route("/api/results/{id}", authenticated.queued().on(&[Method::GET], own_result))
        .route("/api/public/results/{id}", public.queued().on(&[Method::GET], public_result))
        .with_state(Arc::new(ConsensableApi { engine, admission, store }))
}

async fn synthesise(api: Arc<ConsensableApi>, request: ApiRequest) -> ApiResult {
    let (engine, fields) = (&api.engine, &request.fields);
    let question = fields.required("question")?.text(QUESTION_CHARS_MAX)?;
    let modes = MODES.map(|mode| (mode.0, mode));
    let (name, mode) = fields.optional("mode", |mode| mode.choice(&modes))?.unwrap_or(MODES[0]);
    let wants_privacy = fields.optional("isPrivate", |flag| flag.boolean())?.unwrap_or(false);
    let (searcher, caps) = (searcher(engine, &request)?, caps(engine, &request)?);
    let plan = DebatePlan {
        searcher,
        ..DebatePlan::new(question, selection(engine, &request)?, Format::Claims(mode), caps)
    };

    let (debate, admission) = prepare(engine, request.dialect, plan, 1)?;
    let models = debate.plan.debaters.iter().map(|debater| debater.model.id.clone()).collect();
    let admission = AdmissionRequest { mode: Some(name.into()), wants_privacy, models, ..admission };
    let run =
        DebateRun::new(debate, api.admission.admit(&request.caller, admission).await?, ConsensableRenderer);
    let response = run.broadcast.respond(request.caller.is_service());
    tokio::spawn(async move { run.run(&api.engine).await });
    Ok(response)
}

/// The caller names the models if its plan allows that. Otherwise it gets the default ones, and those fields
/// are ignored.
fn selection(engine: &Engine, request: &ApiRequest) -> Result<ModelSelection, ApiError> {
    if !request.caller.plan().all_modes {
        return default_selection(engine, &request.caller, None);
    }
    let debaters = request.fields.required("debaterIds")?;
    let (ids, chair) = (debaters.list(DEBATERS_MIN..=DEBATERS_MAX)?, request.fields.required("chairId")?);
    let (debaters, chair) = (models_named(engine, &debaters, &ids)?, model_named(engine, &chair)?);
    Ok(ModelSelection { debaters, judge: chair.clone(), synthesizer: chair })
}

fn searcher(engine: &Engine, request: &ApiRequest) -> Result<Option<Arc<Searcher>>, ApiError> {
    let catalogue = &engine.catalogue;
    let Some(field) = request.fields.get("searchProvider") else { return Ok(catalogue.searcher(None)) };
    let choices = [
        ("auto", Some(None)),
        ("brave", Some(Some(SearchService::Brave))),
        ("perplexity", Some(Some(SearchService::Perplexity))),
        ("none", None),
    ];
    let Some(service) = field.choice(&choices)? else { return Ok(None) };
    match catalogue.searcher(service) {
        None if service.is_some() => {
            Err(field.invalid("names a service that this server does not have; try auto"))
        }
        searcher => Ok(searcher),
    }
}

/// Reads the caller's caps. Those on time and cost can only lower the server's own.
fn caps(engine: &Engine, request: &ApiRequest) -> Result<Caps, ApiError> {
    let (default, wanted) = (
        caps_for(engine, &request.caller),
        request.fields.optional("caps", |caps| caps.object())?.unwrap_or_default(),
    );
    let integer = |name, max| wanted.optional(name, |field| field.integer(1..=max));
    let cost =
        integer("maxCredits", u32::MAX)?.map(|credits| Micros(u64::from(credits) * Micros::PER_CREDIT).usd());
    let time = integer("maxSecs", u32::MAX)?.map(|seconds| Duration::from_secs(seconds.into()));
    Ok(Caps {
        rounds: integer("maxRounds", ROUNDS_MAX)?.unwrap_or(default.rounds),
        time: time.map_or(default.time, |time| time.min(default.time)),
        cost: cost.map_or(default.cost, |cost| cost.min(default.cost)),
    })
}

fn list_models(engine: &Engine, is_wanted: impl Fn(&Model) -> bool) -> ApiResult {
    let to_json = |model: &Arc<Model>| json!({"id": model.id, "name": model.name, "provider": model.provider.name, "standard": !model.is_premium});
    let models = engine.catalogue.usable().filter(|model| is_wanted(model));
    ok_json(json!({"models": models.map(to_json).collect::<Value>()}))
}

async fn models(api: Arc<ConsensableApi>, _: ApiRequest) -> ApiResult {
    list_models(&api.engine, |_| true)
}

async fn search(api: Arc<ConsensableApi>, request: ApiRequest) -> ApiResult {
    if !request.caller.plan().all_models {
        return Err(ApiError::UpgradeRequired(
            "This plan has only the standard models; an upgrade is required".into(),
        ));
    }
    let words = request.fields.required("q")?.text(200)?.to_lowercase();
    list_models(&api.engine, |model| {
        let text = format!("{} {} {}", model.id, model.name, model.provider.name).to_lowercase();
        words.split_whitespace().all(|word| text.contains(word))
    })
}

async fn own_result(api: Arc<ConsensableApi>, request: ApiRequest) -> ApiResult {
    request.caller.account(request.dialect)?;
    result(lookup::own_debate(&api.store, &request.caller, &request.id).await)
}

async fn public_result(api: Arc<ConsensableApi>, request: ApiRequest) -> ApiResult {
    result(lookup::public_debate(&api.store, &request.id).await)
}

fn result(found: Result<(Record, Transcript), ApiError>) -> ApiResult {
    let (record, transcript) = match found {
        Ok(found) if found.0.dialect == Dialect::Consensable && found.0.status == Status::Completed => found,
        Ok(_) | Err(ApiError::NotFound(_)) => return Err(ApiError::NotFound(Resource::Result)),
        Err(error) => return Err(error),
    };
    let mut result = json!({
        "id": record.id,
        "question": record.question,
        "mode": record.mode,
        "debaterIds": record.models,
        "isPrivate": record.is_private,
        "createdAt": record.created_at.to_string(),
        "transcriptId": record.id,
        "transcript": transcript.events,
    });
    transcript.result.into_iter().for_each(|(name, value)| result[name] = value);
    ok_json(result)
}
