//! DebateTalk's routes that save an account's choice of models, and estimate what a debate would cost.

use std::sync::Arc;

use axum::Router;
use http::Method;
use serde_json::{Value, json};

use crate::accounts::account::{AccountDirectory, ModelConfig};
use crate::engine::plan::{Caps, DebatePlan, Format, ModelSelection, PanelOptions};
use crate::engine::settings::{DEBATERS_MAX, DEBATERS_MIN, ROUNDS_MAX};
use crate::engine::{Engine, typical_cost};
use crate::error::ApiError;
use crate::middleware::{ApiRequest, ApiResult, Endpoint, ok_json};
use crate::money::Micros;
use crate::planning::{auto_selection, model_named, models_named};
use crate::providers::model::Model;

const DEBATES_A_MONTH: u64 = 100;
/// Used for an estimate when the caller gives no question. Only its length matters.
const TYPICAL_QUESTION: &str =
    "Should a company of fifty people that works in three time zones give up its office?";

struct ModelConfigApi {
    engine: Arc<Engine>,
    directory: Arc<AccountDirectory>,
}

pub fn routes(endpoint: &Endpoint, engine: Arc<Engine>, directory: Arc<AccountDirectory>) -> Router {
    Router::new()
        .route(
            "/v1/user/model-config",
            endpoint.on(&[Method::GET], read).merge(endpoint.on(&[Method::PUT], save)),
        )
        .route("/v1/user/estimate-cost", endpoint.on(&[Method::POST], estimate))
        .with_state(Arc::new(ModelConfigApi { engine, directory }))
}

fn config_of(auto_mode: bool, (selection, max_rounds): (ModelSelection, u32)) -> ModelConfig {
    ModelConfig {
        auto_mode,
        num_debaters: selection.debaters.len(),
        debaters: selection.debaters.iter().map(|model| model.id.clone()).collect(),
        adjudicator: selection.judge.id.clone(),
        synthesizer: selection.synthesizer.id.clone(),
        max_rounds,
    }
}

/// Returns what auto mode would choose now. On a server with no models, its lists are empty.
fn auto_config(engine: &Engine, request: &ApiRequest) -> ModelConfig {
    let none = ModelConfig { auto_mode: true, ..ModelConfig::default() };
    auto_selection(engine, &request.caller).map_or(none, |default| config_of(true, default))
}

async fn read(api: Arc<ModelConfigApi>, request: ApiRequest) -> ApiResult {
    let (saved, plan) = (request.account()?.model_config.clone(), request.caller.plan());
    let to_json = |model: &Arc<Model>| {
        let [input, output] =
            [model.price.input, model.price.output].map(|price| Micros::covering(price).to_dollars());
        json!({
            "id": model.id,
            "display_name": model.name,
            "provider": model.provider.name,
            "context_window": model.context_window,
            "tier_required": if model.is_premium { "pro" } else { "free" },
            "is_accessible": plan.all_models || !model.is_premium,
            "cost_per_million_input_tokens": input,
            "cost_per_million_output_tokens": output,
        })
    };
    ok_json(json!({
        "config": saved.unwrap_or_else(|| auto_config(&api.engine, &request)),
        "tier_limits": {
            "max_debaters": plan.debaters.cap(DEBATERS_MAX as u64),
            "max_rounds": plan.rounds.cap(ROUNDS_MAX.into()),
            "adjudicator_is_algorithmic_only": false,
        },
        "available_models": api.engine.catalogue.usable().map(to_json).collect::<Value>(),
    }))
}

fn named_selection(engine: &Engine, request: &ApiRequest) -> Result<ModelSelection, ApiError> {
    let fields = &request.fields;
    let debaters = fields.required("debaters")?;
    Ok(ModelSelection {
        debaters: models_named(engine, &debaters, &debaters.list(DEBATERS_MIN..=DEBATERS_MAX)?)?,
        judge: model_named(engine, &fields.required("adjudicator")?)?,
        synthesizer: model_named(engine, &fields.required("synthesizer")?)?,
    })
}

async fn save(api: Arc<ModelConfigApi>, request: ApiRequest) -> ApiResult {
    let (account, fields, plan) = (request.account()?, &request.fields, request.caller.plan());
    let mut config = None;
    if !fields.required("auto_mode")?.boolean()? {
        let debaters =
            fields.required("num_debaters")?.integer(DEBATERS_MIN as u32..=DEBATERS_MAX as u32)? as usize;
        let rounds = fields.required("max_rounds")?.integer(1..=ROUNDS_MAX)?;
        plan.check_panel(debaters, rounds)?;
        let selection = named_selection(&api.engine, &request)?;
        if selection.debaters.len() != debaters {
            return Err(ApiError::invalid(
                "debaters",
                format!("must have {debaters} models, as num_debaters says"),
            ));
        }
        let premium = selection
            .debaters
            .iter()
            .chain([&selection.judge, &selection.synthesizer])
            .find(|model| model.is_premium);
        plan.check_model(premium.map(|model| model.id.as_str()))?;
        config = Some(config_of(false, (selection, rounds)));
    }
    let account = api.directory.update(&account.id, |account| account.model_config = config).await?;
    ok_json(json!(account.model_config.unwrap_or_else(|| auto_config(&api.engine, &request))))
}

async fn estimate(api: Arc<ModelConfigApi>, request: ApiRequest) -> ApiResult {
    request.account()?;
    let (engine, fields) = (&api.engine, &request.fields);
    let question = fields.optional("question", |question| question.text(100_000))?;
    // A request with a question has the same form as one to `/debate`, so all its other fields are optional.
    let is_auto =
        question.is_some() && fields.get("auto_mode").is_none() || fields.required("auto_mode")?.boolean()?;
    let rounds = if question.is_some() { fields.get("rounds") } else { Some(fields.required("rounds")?) };
    let rounds = rounds.map(|rounds| rounds.integer(1..=ROUNDS_MAX)).transpose()?;
    let (mut selection, default_rounds) = if is_auto {
        auto_selection(engine, &request.caller)?
    } else {
        (named_selection(&api.engine, &request)?, engine.settings.rounds)
    };
    if let Some(models) = fields.get("models") {
        selection.debaters = models_named(engine, &models, &models.list(DEBATERS_MIN..=DEBATERS_MAX)?)?;
    }
    let caps = Caps { rounds: rounds.unwrap_or(default_rounds), ..engine.default_caps() };
    let format = Format::Panel(PanelOptions { is_graded: true, ..PanelOptions::default() });
    let plan = DebatePlan::new(question.unwrap_or(TYPICAL_QUESTION), selection, format, caps);

    let [debaters, adjudicator, synthesizer] =
        typical_cost(&plan, engine.settings.answer_tokens).map(Micros::covering);
    let total = debaters + adjudicator + synthesizer;
    let max = engine.prepare(plan, 1).map(|debate| Micros::covering(debate.plan.caps.cost).to_dollars());
    ok_json(json!({
        "estimated_cost_usd": total.to_dollars(),
        "estimated_usd": total.to_dollars(),
        "estimated_credits": total.credits(),
        "max_cost_usd": max,
        "breakdown": {"debaters": debaters.to_dollars(), "adjudicator": adjudicator.to_dollars(), "synthesizer": synthesizer.to_dollars()},
        "monthly_projection": {
            "debates_per_month": DEBATES_A_MONTH,
            "estimated_monthly_cost_usd": Micros(total.0.saturating_mul(DEBATES_A_MONTH)).to_dollars(),
        },
    }))
}
