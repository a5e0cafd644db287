//! What the handlers share when they turn a request into a debate: choosing its models, setting its caps, and
//! preparing it for admission.

use std::sync::Arc;

use crate::accounts::admission::{Admission, AdmissionRequest};
use crate::accounts::caller::Caller;
use crate::engine::plan::{Caps, DebatePlan, ModelSelection};
use crate::engine::settings::DEBATERS_MAX;
use crate::engine::{Debate, Engine};
use crate::error::ApiError;
use crate::fields::Field;
use crate::middleware::Access;
use crate::providers::model::Model;
use crate::record::Dialect;
use crate::text::clip;

pub const NO_MODELS: ApiError =
    ApiError::Unavailable("This server has no model configured, so it cannot debate");

/// Chooses the server's default models, among those that the caller's plan allows.
pub fn default_selection(
    engine: &Engine,
    caller: &Caller,
    debaters: Option<usize>,
) -> Result<ModelSelection, ApiError> {
    let selection = engine.select_models(debaters, |model| caller.plan().all_models || !model.is_premium);
    selection.ok_or_else(|| match engine.catalogue.usable().next() {
        Some(_) => ApiError::UpgradeRequired(
            "This plan has none of this server's models; an upgrade is required".into(),
        ),
        None => NO_MODELS,
    })
}

/// Resolves the model `ids` that the caller gave in `field`.
pub fn models_named(engine: &Engine, field: &Field<'_>, ids: &[&str]) -> Result<Vec<Arc<Model>>, ApiError> {
    let catalogue = &engine.catalogue;
    catalogue.usable().next().ok_or(NO_MODELS)?;
    let unknown =
        |id| field.invalid(format!("names {:?}, which is not one of this server's models", clip(id, 80)));
    ids.iter()
        .zip(0..)
        .map(|(id, position)| catalogue.choose(id, position).ok_or_else(|| unknown(id)))
        .collect()
}

pub fn model_named(engine: &Engine, field: &Field<'_>) -> Result<Arc<Model>, ApiError> {
    Ok(models_named(engine, field, &[field.string()?])?.remove(0))
}

/// The default caps for this caller. A debate that a gateway sold may cost no more than its buyer paid.
pub fn caps_for(engine: &Engine, caller: &Caller) -> Caps {
    let caps = engine.default_caps();
    Caps { cost: caller.paid().map_or(caps.cost, |paid| paid.min(caps.cost)), ..caps }
}

/// Gives a plan a budget that covers `runs` runs of it, and builds the request to admit it.
pub fn prepare(
    engine: &Engine,
    dialect: Dialect,
    plan: DebatePlan,
    runs: u32,
) -> Result<(Debate, AdmissionRequest), ApiError> {
    let cap = plan.caps.cost;
    let debate = engine.prepare(plan, runs).ok_or_else(|| {
        ApiError::Malformed(format!(
            "This debate may cost ${cap}, which is too little for this question and these models; shorten it, or \
             choose fewer or cheaper models"
        ))
    })?;
    let plan = &debate.plan;
    let admission = AdmissionRequest {
        models: plan.debaters.iter().map(|debater| debater.name.clone()).collect(),
        premium_model: plan.models().find(|model| model.is_premium).map(|model| model.id.clone()),
        rounds: plan.caps.rounds,
        has_own_key: plan.key.is_some(),
        ..AdmissionRequest::new(dialect, &plan.question, plan.caps.cost)
    };
    Ok((debate, admission))
}

/// Chooses the models and the number of rounds for DebateTalk's auto mode, within the caller's plan.
pub fn auto_selection(engine: &Engine, caller: &Caller) -> Result<(ModelSelection, u32), ApiError> {
    let (mut selection, plan) = (default_selection(engine, caller, None)?, caller.plan());
    selection.debaters.truncate(plan.debaters.cap(DEBATERS_MAX as u64) as usize);
    Ok((selection, plan.rounds.cap(engine.settings.rounds.into()) as u32))
}

/// Returns the models and the number of rounds that the account has saved, or else those of auto mode.
pub fn saved_or_auto_selection(engine: &Engine, caller: &Caller) -> Result<(ModelSelection, u32), ApiError> {
    let Some(config) = caller.model_config() else {
        return auto_selection(engine, caller);
    };
    let model = |id: &String| {
        let gone =
            || ApiError::Conflict(format!("Your model config names {id}, which this server no longer has"));
        engine.catalogue.choose(id, 0).ok_or_else(gone)
    };
    let debaters = config.debaters.iter().map(model).collect::<Result<_, _>>()?;
    let selection = ModelSelection {
        debaters,
        judge: model(&config.adjudicator)?,
        synthesizer: model(&config.synthesizer)?,
    };
    Ok((selection, config.max_rounds))
}

/// Who may call a route whose debates always run on the operator's keys. Where a credential is needed, a caller
/// without one is refused before its body is read.
pub fn debate_access(admission: &Admission) -> Access {
    if admission.allows_anonymous() { Access::OptionalAuth } else { Access::Authenticated }
}
