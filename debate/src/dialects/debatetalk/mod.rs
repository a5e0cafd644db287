//! DebateTalk: a blind round, then deliberation until a judge finds agreement, a synthesis and grades.

mod catalogue;
mod voice;

use http::Method;
use serde_json::json;

use self::voice::Reporter;
use super::stage::Show;
use super::{caps_for, cast_for, models_named, prepare, sse};
use crate::accounts::{Application, Caller, Meter, Refusal};
use crate::door::{Access, Answer, Call, Door, Routes, json};
use crate::engine::plan::{Caps, Cast, Format, Panel, Plan};
use crate::engine::settings::{ROUNDS_MAX, SEATS_MAX, SEATS_MIN};
use crate::record::Dialect;
use crate::server::App;

const QUERY_CHARS_MAX: usize = 2_000;
const BODY_CHARS_MAX: usize = 100_000;

pub fn routes() -> Routes {
    let [public, open, known] =
        [Access::Public, Access::Open, Access::Known].map(|access| Door::new(Dialect::DebateTalk, access));
    let by_query = open.on(&[Method::GET], |call| debate(call, QUERY_CHARS_MAX));
    Routes::new()
        .route("/debate", by_query.merge(open.on(&[Method::POST], |call| debate(call, BODY_CHARS_MAX))))
        .route(
            "/v1/models/recommend",
            known.metered(Meter::Recommend).on(&[Method::POST], catalogue::recommend),
        )
        .route("/v1/public/model-status", public.on(&[Method::GET], catalogue::status))
        .route("/health", public.on(&[Method::GET], |_| async { json(json!({"status": "ok"})) }))
}

/// The panel of auto mode, and its rounds, within the caller's plan.
pub fn usual_cast(app: &App, caller: &Caller) -> Result<(Cast, u32), Refusal> {
    let (mut cast, plan) = (cast_for(app, caller, None)?, caller.plan());
    cast.debaters.truncate(plan.debaters.cap(SEATS_MAX as u64) as usize);
    Ok((cast, plan.rounds.cap(app.engine.settings.rounds.into()) as u32))
}

/// The account's saved panel, else the usual one.
fn own_cast(app: &App, caller: &Caller) -> Result<(Cast, u32), Refusal> {
    let Some(config) = caller.model_config() else {
        return usual_cast(app, caller);
    };
    let model = |id: &String| {
        let gone =
            || Refusal::Conflict(format!("Your model config names {id}, which this server no longer has"));
        app.engine.catalogue.choose(id, 0).ok_or_else(gone)
    };
    let debaters = config.debaters.iter().map(model).collect::<Result<_, _>>()?;
    let cast =
        Cast { debaters, judge: model(&config.adjudicator)?, synthesizer: model(&config.synthesizer)? };
    Ok((cast, config.max_rounds))
}

async fn debate(call: Call, chars_max: usize) -> Answer {
    let (app, fields) = (&call.app, &call.fields);
    let question = fields.required("question")?.text(chars_max)?;
    let rounds = fields.optional("rounds", |rounds| rounds.whole(1..=ROUNDS_MAX))?;
    let named = fields
        .optional("models", |models| models_named(app, &models, &models.list(SEATS_MIN..=SEATS_MAX)?))?;
    let (mut cast, usual_rounds) = own_cast(app, &call.caller)?;
    cast.debaters = named.unwrap_or(cast.debaters);
    let extra = json!({"models_config": {
        "debaters": cast.debaters.iter().map(|model| &model.id).collect::<Vec<_>>(),
        "adjudicator": cast.judge.id,
        "synthesizer": cast.synthesizer.id,
    }});
    let caps = Caps { rounds: rounds.unwrap_or(usual_rounds), ..caps_for(&call) };
    let plan = Plan::new(question, cast, Format::Panel(Panel { is_graded: true, ..Panel::default() }), caps);

    let (debate, application) = prepare(app, call.dialect, plan, 1)?;
    let ticket = app.accounts.admit(&call.caller, Application { extra, ..application }).await?;
    let show = Show::new(debate, ticket, Reporter);
    let response = show.broadcast.respond(sse::unnamed, call.caller.is_service());
    tokio::spawn(show.run(call.app));
    Ok(response)
}
