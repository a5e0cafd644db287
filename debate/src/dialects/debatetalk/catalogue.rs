//! Which models to use, and how they are doing.

use serde_json::{Value, json};
use tollmesh_core::time::Timestamp;

use super::{BODY_CHARS_MAX, usual_cast};
use crate::dialects::cast_for;
use crate::door::{Answer, Call, json};
use crate::engine::settings::{SEATS_MAX, SEATS_MIN};
use crate::providers::health::Report;

/// A model that answers now is `degraded` if fewer of the day's checks passed.
const UPTIME_GOOD: f64 = 0.95;

pub async fn recommend(call: Call) -> Answer {
    let (app, caller) = (&call.app, &call.caller);
    let question = call.fields.required("question")?.text(BODY_CHARS_MAX)?;
    let seats =
        call.fields.optional("num_debaters", |seats| seats.whole(SEATS_MIN as u32..=SEATS_MAX as u32))?;
    let cast = match seats {
        Some(seats) => {
            caller.plan().check_panel(seats as usize, 1)?;
            cast_for(app, caller, Some(seats as usize))?
        }
        None => usual_cast(app, caller)?.0,
    };
    json(json!({
        "question_type": app.engine.classify(&cast.judge, question).await,
        "debaters": cast.debaters.iter().map(|model| &model.id).collect::<Vec<_>>(),
        "synthesizer": cast.synthesizer.id,
        "adjudicator": cast.judge.id,
    }))
}

pub async fn status(call: Call) -> Answer {
    let reports = call.app.dialects.health.reports().await;
    let updated_at = reports.iter().filter_map(|report| Some(report.checks.back()?.at)).max();
    let models: Value = reports.iter().map(show).collect();
    json(json!({"models": models, "updated_at": updated_at.unwrap_or_else(Timestamp::now).to_string()}))
}

fn show(Report { model, checks }: &Report) -> Value {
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
