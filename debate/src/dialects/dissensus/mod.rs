//! Dissensus: three characters argue in four phases, and are streamed as they write.

mod casting;
mod metrics;
mod trending;
mod voice;

use std::sync::Arc;
use std::time::Instant;

use axum::response::IntoResponse;
use http::Method;
use serde_json::{Value, json};
use tokio::sync::Semaphore;
use tollmesh_core::money::Usd;

pub use self::metrics::Metrics;
pub use self::trending::Trending;
use self::voice::Narrator;
use super::stage::Show;
use super::{caps_for, prepare};
use crate::accounts::{Application, Meter, Refusal};
use crate::card;
use crate::door::{Access, Answer, Call, Door, Routes, json};
use crate::engine::Debate;
use crate::engine::plan::{Caps, DIALECTIC_ROUNDS, DIALECTIC_SEATS, Format, Plan};
use crate::providers::Model;
use crate::record::Dialect;

const TOPIC_CHARS_MIN: usize = 3;
const TOPIC_CHARS_MAX: usize = 500;
const CARD_TOPIC_CHARS_MAX: usize = 200;
/// The most that is spent on a card's summary, which is the card's price at a gateway.
const SUMMARY_COST_MAX: Usd = Usd::micros(1_000);
/// Cards being drawn; the rest wait their turn.
static DRAWING: Semaphore = Semaphore::const_new(4);

pub fn routes() -> Routes {
    let read = Door::new(Dialect::Dissensus, Access::Public).metered(Meter::DissensusRead);
    let open = Door::new(Dialect::Dissensus, Access::Open);
    Routes::new()
        .route("/api/health", read.on(&[Method::GET], health))
        .route("/api/config", read.on(&[Method::GET], config))
        .route("/api/providers", read.on(&[Method::GET], providers))
        .route("/api/metrics", read.on(&[Method::GET], metrics))
        .route("/api/debate-of-the-day", read.on(&[Method::GET], of_the_day))
        .route("/api/debate/validate", open.metered(Meter::DissensusValidate).on(&[Method::POST], validate))
        .route("/api/debate/stream", open.metered(Meter::DissensusStream).on(&[Method::GET], stream))
        .route("/api/card", open.metered(Meter::DissensusCard).on(&[Method::POST], draw))
}

async fn health(call: Call) -> Answer {
    let names: Vec<_> = casting::providers(&call.app).into_keys().collect();
    json(json!({"status": "ok", "service": "dissensus-engine", "providers": names.join(", ")}))
}

fn has_server_key(call: &Call, models: &[Arc<Model>]) -> bool {
    call.app.accounts.serves(&call.caller) && models[0].provider.is_usable()
}

async fn config(call: Call) -> Answer {
    let providers = casting::providers(&call.app);
    let keys = providers.iter().map(|(name, models)| (name.as_str(), has_server_key(&call, models)));
    let available: Vec<_> = keys.clone().filter_map(|(name, has_key)| has_key.then_some(name)).collect();
    json(
        json!({"serverKeys": keys.collect::<Value>(), "availableProviders": available, "maxTopicLength": TOPIC_CHARS_MAX}),
    )
}

async fn providers(call: Call) -> Answer {
    let per_thousand =
        |price: Usd| price.times(1, 1000).and_then(|price| price.to_string().parse::<f64>().ok());
    let show = |model: &Arc<Model>| {
        let [input, output] = [model.price.input, model.price.output].map(per_thousand);
        json!({"id": model.id, "name": model.name, "costPer1kIn": input, "costPer1kOut": output})
    };
    let provider = |(name, models): (String, Vec<_>)| {
        (
            name,
            json!({"hasServerKey": has_server_key(&call, &models), "models": models.iter().map(show).collect::<Value>()}),
        )
    };
    json(casting::providers(&call.app).into_iter().map(provider).collect())
}

async fn metrics(call: Call) -> Answer {
    let recent = call.fields.optional("recent", |recent| recent.whole(0..=u32::MAX))?.unwrap_or(12);
    json(call.app.dialects.metrics.report(recent as usize))
}

async fn of_the_day(call: Call) -> Answer {
    json(json!({"topic": call.app.dialects.trending.topic().await}))
}

fn topic(call: &Call, chars_max: usize) -> Result<&str, Refusal> {
    let topic = call.fields.optional("topic", |topic| topic.string())?.unwrap_or_default();
    match topic.chars().count() {
        0 => Err("Missing topic".into()),
        1..TOPIC_CHARS_MIN => Err(format!("Topic must be at least {TOPIC_CHARS_MIN} characters")),
        length if length > chars_max => Err(format!("Topic must be {chars_max} characters or less")),
        _ => Ok(topic),
    }
    .map_err(Refusal::Malformed)
}

/// With the provider as the caller named it.
fn read(call: &Call, caps: Caps) -> Result<(Debate, Application, String), Refusal> {
    let topic = topic(call, TOPIC_CHARS_MAX)?;
    let (cast, key, provider) = casting::choose(call)?;
    // What a buyer paid bounds only what the operator pays.
    let caps = Caps { rounds: DIALECTIC_ROUNDS, ..if key.is_some() { call.app.engine.caps() } else { caps } };
    let mut plan = Plan { key, ..Plan::new(topic, cast, Format::Dialectic, caps) };
    plan.seats.iter_mut().zip(DIALECTIC_SEATS).for_each(|(seat, name)| seat.name = name.into());
    let (debate, application) = prepare(&call.app, call.dialect, plan, 1)?;
    Ok((debate, application, provider))
}

async fn validate(call: Call) -> Answer {
    read(&call, call.app.engine.caps())?.1.check(call.caller.plan())?;
    json(json!({"ok": true}))
}

async fn stream(call: Call) -> Answer {
    let (debate, application, provider) = read(&call, caps_for(&call))?;
    let (app, topic, is_sold) = (call.app, debate.plan.question.clone(), call.caller.is_service());
    let ticket = app.accounts.admit(&call.caller, application).await?;
    let show = Show::new(debate, ticket, Narrator { provider: provider.clone() });
    let response = show.broadcast.respond(voice::frame, is_sold);
    app.dialects.metrics.begin(&topic, &provider, is_sold);
    tokio::spawn(async move {
        let began = Instant::now();
        let status = show.run(app.clone()).await;
        app.dialects.metrics.end(status, began.elapsed());
    });
    Ok(response)
}

async fn draw(call: Call) -> Answer {
    let topic = topic(&call, CARD_TOPIC_CHARS_MAX)?.to_owned();
    let verdict =
        call.fields.optional("verdict", |verdict| verdict.string())?.filter(|verdict| !verdict.is_empty());
    let mut verdict = verdict.ok_or_else(|| Refusal::Malformed("Missing verdict".into()))?.to_owned();
    if verdict.chars().nth(card::VERDICT_CHARS_MAX).is_some() && call.app.accounts.serves(&call.caller) {
        let cap = call.caller.paid().unwrap_or(SUMMARY_COST_MAX);
        verdict = call.app.engine.summarise(&verdict, cap).await.unwrap_or(verdict);
    }
    let turn = DRAWING.acquire().await;
    let png = tokio::task::spawn_blocking(move || (card::draw(&topic, &verdict), turn).0).await;
    let png = png.map_err(|_| Refusal::Unavailable("The card could not be drawn"))?;
    let headers = [
        ("content-type", "image/png"),
        ("content-disposition", "attachment; filename=\"dissensus-debate-card.png\""),
    ];
    Ok((headers, png).into_response())
}
