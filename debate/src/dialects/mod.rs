//! Four APIs over one engine. Each turns a request into a plan, and has a [`stage::Voice`] that words the
//! plan's events. None calls a model itself.

mod consensable;
mod council;
mod debatetalk;
mod dissensus;
mod sse;
mod stage;

use std::sync::Arc;

use serde_json::{Value, json};

use crate::accounts::{Application, Caller, Refusal};
use crate::door::{Call, Routes};
use crate::engine::event::Claim;
use crate::engine::plan::{Caps, Cast, Plan};
use crate::engine::{Debate, Engine};
use crate::fields::Field;
use crate::providers::Model;
use crate::providers::health::Health;
use crate::record::Dialect;
use crate::server::App;
use crate::text::clip;

pub use self::council::resume;
pub use self::debatetalk::usual_cast;

const NO_MODELS: Refusal = Refusal::Unavailable("This server has no model configured, so it cannot debate");

/// What the dialects keep between requests.
pub struct Shared {
    council: council::Sittings,
    metrics: dissensus::Metrics,
    trending: dissensus::Trending,
    health: Arc<Health>,
}

impl Shared {
    pub fn new(engine: &Engine) -> Self {
        Self {
            council: council::Sittings::default(),
            metrics: dissensus::Metrics::new(),
            trending: dissensus::Trending::new(engine.settings.trending_url.clone()),
            health: Health::new(engine.catalogue.usable().cloned(), engine.settings.check_interval),
        }
    }
}

pub fn routes() -> Routes {
    consensable::routes().merge(dissensus::routes()).merge(council::routes()).merge(debatetalk::routes())
}

/// The usual panel, among the models that the caller's plan has.
fn cast_for(app: &App, caller: &Caller, seats: Option<usize>) -> Result<Cast, Refusal> {
    let cast = app.engine.cast(seats, |model| caller.plan().all_models || !model.is_premium);
    cast.ok_or_else(|| match app.engine.catalogue.usable().next() {
        Some(_) => Refusal::Plan("This plan has none of this server's models; an upgrade is required".into()),
        None => NO_MODELS,
    })
}

/// The models that `field` names as `ids`.
pub fn models_named(app: &App, field: &Field<'_>, ids: &[&str]) -> Result<Vec<Arc<Model>>, Refusal> {
    let catalogue = &app.engine.catalogue;
    catalogue.usable().next().ok_or(NO_MODELS)?;
    let unknown =
        |id| field.wrong(format!("names {:?}, which is not one of this server's models", clip(id, 80)));
    ids.iter().zip(0..).map(|(id, place)| catalogue.choose(id, place).ok_or_else(|| unknown(id))).collect()
}

pub fn model_named(app: &App, field: &Field<'_>) -> Result<Arc<Model>, Refusal> {
    Ok(models_named(app, field, &[field.string()?])?.remove(0))
}

/// A gateway's debate costs no more than its buyer paid.
fn caps_for(call: &Call) -> Caps {
    let caps = call.app.engine.caps();
    Caps { cost: call.caller.paid().map_or(caps.cost, |paid| paid.min(caps.cost)), ..caps }
}

/// For a debate that may be run `runs` times.
fn prepare(app: &App, dialect: Dialect, plan: Plan, runs: u32) -> Result<(Debate, Application), Refusal> {
    let cap = plan.caps.cost;
    let debate = app.engine.prepare(plan, runs).ok_or_else(|| {
        Refusal::Malformed(format!(
            "This debate may cost ${cap}, which is too little for this question and these models; shorten it, or \
             choose fewer or cheaper models"
        ))
    })?;
    let plan = &debate.plan;
    let application = Application {
        models: plan.seats.iter().map(|seat| seat.name.clone()).collect(),
        premium_model: plan.models().find(|model| model.is_premium).map(|model| model.id.clone()),
        rounds: plan.caps.rounds,
        has_own_key: plan.key.is_some(),
        ..Application::new(dialect, &plan.question, plan.caps.cost)
    };
    Ok((debate, application))
}

fn claim(claim: &Claim) -> Value {
    json!({"claim": claim.text, "confidence": claim.confidence})
}
