//! Consensable: a panel answers, a chair finds the disputed claims, and each of those is discussed.

mod voice;

use std::sync::Arc;
use std::time::Duration;

use http::Method;
use serde_json::{Value, json};

use self::voice::Chair;
use super::stage::Show;
use super::{caps_for, cast_for, model_named, models_named, prepare, sse};
use crate::accounts::{Application, Refusal};
use crate::dollars::Micros;
use crate::door::{Access, Answer, Call, Door, Routes, json};
use crate::engine::plan::{Caps, Cast, Format, Mode, Plan};
use crate::engine::settings::{ROUNDS_MAX, SEATS_MAX, SEATS_MIN};
use crate::providers::Model;
use crate::providers::search::{Searcher, Service};
use crate::record::{Dialect, Record, Status, Transcript};

const QUESTION_CHARS_MAX: usize = 20_000;
const MODES: [(&str, Mode); 4] =
    [("ask", Mode::Ask), ("factcheck", Mode::Factcheck), ("debate", Mode::Debate), ("write", Mode::Write)];

pub fn routes() -> Routes {
    let [public, known] =
        [Access::Public, Access::Known].map(|access| Door::new(Dialect::Consensable, access));
    Routes::new()
        .route("/api/synthesise", known.on(&[Method::POST], synthesise))
        .route("/api/models", public.on(&[Method::GET], models))
        .route("/api/models/search", known.on(&[Method::GET], search))
        .route("/api/results/{id}", known.on(&[Method::GET], own_result))
        .route("/api/public/results/{id}", public.on(&[Method::GET], public_result))
}

async fn synthesise(call: Call) -> Answer {
    let (app, fields) = (&call.app, &call.fields);
    let question = fields.required("question")?.text(QUESTION_CHARS_MAX)?;
    let modes = MODES.map(|mode| (mode.0, mode));
    let (name, mode) = fields.optional("mode", |mode| mode.choice(&modes))?.unwrap_or(MODES[0]);
    let wants_privacy = fields.optional("isPrivate", |flag| flag.flag())?.unwrap_or(false);
    let (searcher, caps) = (searcher(&call)?, caps(&call)?);
    let plan = Plan { searcher, ..Plan::new(question, cast(&call)?, Format::Claims(mode), caps) };

    let (debate, application) = prepare(app, call.dialect, plan, 1)?;
    let models = debate.plan.seats.iter().map(|seat| seat.model.id.clone()).collect();
    let application = Application { mode: Some(name.into()), wants_privacy, models, ..application };
    let show = Show::new(debate, app.accounts.admit(&call.caller, application).await?, Chair);
    let response = show.broadcast.respond(sse::unnamed, call.caller.is_service());
    tokio::spawn(show.run(call.app));
    Ok(response)
}

fn cast(call: &Call) -> Result<Cast, Refusal> {
    if !call.caller.plan().all_modes {
        return cast_for(&call.app, &call.caller, None);
    }
    let debaters = call.fields.required("debaterIds")?;
    let (ids, chair) = (debaters.list(SEATS_MIN..=SEATS_MAX)?, call.fields.required("chairId")?);
    let (debaters, chair) = (models_named(&call.app, &debaters, &ids)?, model_named(&call.app, &chair)?);
    Ok(Cast { debaters, judge: chair.clone(), synthesizer: chair })
}

fn searcher(call: &Call) -> Result<Option<Arc<Searcher>>, Refusal> {
    let catalogue = &call.app.engine.catalogue;
    let Some(field) = call.fields.get("searchProvider") else { return Ok(catalogue.searcher(None)) };
    let choices = [
        ("auto", Some(None)),
        ("brave", Some(Some(Service::Brave))),
        ("perplexity", Some(Some(Service::Perplexity))),
        ("none", None),
    ];
    let Some(service) = field.choice(&choices)? else { return Ok(None) };
    match catalogue.searcher(service) {
        None if service.is_some() => {
            Err(field.wrong("names a service that this server does not have; try auto"))
        }
        searcher => Ok(searcher),
    }
}

/// A caller's caps on time and cost only ever lower the server's.
fn caps(call: &Call) -> Result<Caps, Refusal> {
    let (usual, wanted) =
        (caps_for(call), call.fields.optional("caps", |caps| caps.object())?.unwrap_or_default());
    let whole = |name, most| wanted.optional(name, |field| field.whole(1..=most));
    let cost =
        whole("maxCredits", u32::MAX)?.map(|credits| Micros(u64::from(credits) * Micros::PER_CREDIT).usd());
    let time = whole("maxSecs", u32::MAX)?.map(|seconds| Duration::from_secs(seconds.into()));
    Ok(Caps {
        rounds: whole("maxRounds", ROUNDS_MAX)?.unwrap_or(usual.rounds),
        time: time.map_or(usual.time, |time| time.min(usual.time)),
        cost: cost.map_or(usual.cost, |cost| cost.min(usual.cost)),
    })
}

fn listed(call: &Call, is_wanted: impl Fn(&Model) -> bool) -> Answer {
    let show = |model: &Arc<Model>| json!({"id": model.id, "name": model.name, "provider": model.provider.name, "standard": !model.is_premium});
    let models = call.app.engine.catalogue.usable().filter(|model| is_wanted(model));
    json(json!({"models": models.map(show).collect::<Value>()}))
}

async fn models(call: Call) -> Answer {
    listed(&call, |_| true)
}

async fn search(call: Call) -> Answer {
    if !call.caller.plan().all_models {
        return Err(Refusal::Plan("This plan has only the standard models; an upgrade is required".into()));
    }
    let words = call.fields.required("q")?.text(200)?.to_lowercase();
    listed(&call, |model| {
        let text = format!("{} {} {}", model.id, model.name, model.provider.name).to_lowercase();
        words.split_whitespace().all(|word| text.contains(word))
    })
}

async fn own_result(call: Call) -> Answer {
    call.caller.account(call.dialect)?;
    result(call.app.accounts.debate(&call.caller, &call.id).await)
}

async fn public_result(call: Call) -> Answer {
    result(call.app.accounts.public_debate(&call.id).await)
}

fn result(found: Result<(Record, Transcript), Refusal>) -> Answer {
    let (record, transcript) = match found {
        Ok(found) if found.0.dialect == Dialect::Consensable && found.0.status == Status::Completed => found,
        Ok(_) | Err(Refusal::NotFound(_)) => return Err(Refusal::NotFound("result")),
        Err(refusal) => return Err(refusal),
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
    json(result)
}
