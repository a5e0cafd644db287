//! AI Council: a request is accepted at once, and then polled or streamed.

mod strategy;
mod voice;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use http::{Method, StatusCode};
use parking_lot::Mutex;
use serde_json::{Value, json};

use self::voice::Clerk;
use super::sse::Broadcast;
use super::stage::{Show, Trouble, Voice};
use super::{caps_for, cast_for, prepare};
use crate::accounts::{Application, Meter, Refusal, Ticket, fingerprint};
use crate::door::{Access, Answer, Call, Door, Routes, json, json_as};
use crate::engine::Debate;
use crate::engine::plan::{Caps, Plan};
use crate::fields::Fields;
use crate::record::{Dialect, Record, Status, Transcript};
use crate::server::App;
use crate::text::clip;

const QUERY_CHARS_MAX: usize = 100_000;
const SESSION_CHARS_MAX: usize = 256;
/// Of a session's earlier questions, each cut to this length, as is its answer.
const TURNS_MAX: usize = 5;
const TURN_CHARS_MAX: usize = 2_000;
const SESSION_LIFE: Duration = Duration::from_secs(30 * 86_400);
const IDEMPOTENCY_LIFE: Duration = Duration::from_secs(86_400);
const INTERRUPTED: Refusal = Refusal::Unavailable("The server stopped during this request; send it again");

#[derive(Default)]
pub struct Sittings {
    /// By request, while it runs.
    live: Mutex<HashMap<String, Broadcast>>,
    /// Held while a request with an `Idempotency-Key` is admitted.
    keyed: tokio::sync::Mutex<()>,
}

pub fn routes() -> Routes {
    let door = Door::new(Dialect::Council, Access::Known).metered(Meter::Council);
    Routes::new()
        .route("/api/v1/requests", door.on(&[Method::POST], submit))
        .route("/api/v1/requests/{id}", door.on(&[Method::GET], poll))
        .route("/api/v1/requests/{id}/stream", door.on(&[Method::GET], stream))
}

async fn submit(call: Call) -> Answer {
    let (app, caller, fields) = (&call.app, &call.caller, &call.fields);
    let query = fields.required("query")?.text(QUERY_CHARS_MAX)?;
    let session = fields.optional("sessionId", |id| {
        if id.string()?.is_empty() { Ok("") } else { id.text(SESSION_CHARS_MAX) }
    })?;
    let session = session.filter(|id| !id.is_empty()).map(|id| format!("session {id}"));
    // Every request can be streamed, so this is only checked.
    fields.optional("streaming", |flag| flag.flag())?;
    let strategy = strategy::read(fields)?;
    let mut plan = strategy.plan(query, cast_for(app, caller, None)?, caps_for(&call))?;
    if let Some(session) = &session {
        plan.context = app.accounts.recall(&caller.owner(), session, TURNS_MAX).await?;
    }
    // A gateway has counted the 202 as served, so its buyer gets a second try in place of a credit.
    let is_sold = caller.is_service();
    let cap = plan.caps.cost.to_string();
    let (debate, application) = prepare(app, call.dialect, plan, 1 + u32::from(is_sold))?;
    let extra = json!({"request": fields.only(&["synthesisStrategy"]), "cap": cap});
    let application = Application {
        survives_restart: is_sold,
        extra: if is_sold { extra } else { Value::Null },
        ..application
    };

    let key = call.headers.get("idempotency-key").filter(|_| !is_sold);
    let key = key.map(|key| format!("key {}", String::from_utf8_lossy(key.as_bytes()).trim()));
    let content = fingerprint(&fields.only(&["query", "sessionId", "synthesisStrategy"]).to_string());
    let _turn = if key.is_some() { Some(app.dialects.council.keyed.lock().await) } else { None };
    if let Some(key) = &key
        && let Some((id, first)) =
            app.accounts.recall::<(String, String)>(&caller.owner(), key, 1).await?.pop()
    {
        if first != content {
            return Err(Refusal::Conflict("This Idempotency-Key was used for another request".into()));
        }
        return json_as(StatusCode::ACCEPTED, summary(&app.accounts.debate(caller, &id).await?.0));
    }
    let ticket = app.accounts.admit(caller, application).await?;
    let record = ticket.record().clone();
    if let Some(key) = &key {
        app.accounts.remember(&record.owner, key, &(&record.id, content), IDEMPOTENCY_LIFE).await?;
    }
    sit(app, debate, ticket, session, is_sold);
    json_as(StatusCode::ACCEPTED, summary(&record))
}

fn sit(app: &Arc<App>, debate: Debate, ticket: Ticket, session: Option<String>, reruns: bool) {
    let (app, Record { id, owner, question, .. }) = (app.clone(), ticket.record().clone());
    let show = Show { is_detached: true, reruns, ..Show::new(debate, ticket, Clerk) };
    app.dialects.council.live.lock().insert(id.clone(), show.broadcast.clone());
    tokio::spawn(async move {
        let turn = |answer: &str| [&question[..], answer].map(|text| clip(text, TURN_CHARS_MAX));
        let remember = async |answer: String| {
            let Some(session) = &session else { return };
            if let Err(error) = app.accounts.remember(&owner, session, &turn(&answer), SESSION_LIFE).await {
                tracing::error!("a session lost a turn: {error}");
            }
        };
        show.run_then(app.clone(), remember).await;
        app.dialects.council.live.lock().remove(&id);
    });
}

/// Runs again the requests that a gateway sold and a stop or a crash cut short.
pub fn resume(app: &Arc<App>) {
    for ticket in app.accounts.take_interrupted() {
        let Record { question, extra, .. } = ticket.record();
        let plan = || -> Option<Plan> {
            let strategy =
                strategy::read(&Fields::of_body(extra["request"].to_string().as_bytes()).ok()?).ok()?;
            let caps = Caps { cost: extra["cap"].as_str()?.parse().ok()?, ..app.engine.caps() };
            strategy.plan(question, app.engine.cast(None, |_| true)?, caps).ok()
        };
        if let Some(debate) = plan().and_then(|plan| app.engine.prepare(plan, 1)) {
            sit(app, debate, ticket, None, false);
        }
    }
}

fn summary(record: &Record) -> Value {
    let status = match record.status {
        Status::Running => "processing",
        Status::Completed => "completed",
        Status::Failed | Status::Aborted => "failed",
    };
    json!({"requestId": record.id, "status": status, "createdAt": record.created_at.to_string()})
}

/// A request that a crash ended has no events of its own, and is given its error here.
async fn find(call: &Call) -> Result<(Record, Transcript), Refusal> {
    match call.app.accounts.debate(&call.caller, &call.id).await {
        Ok((record, mut transcript)) if record.dialect == Dialect::Council => {
            if transcript.events.is_empty() {
                transcript.events = Clerk.fail(&record, &Trouble::Refused(INTERRUPTED));
            }
            Ok((record, transcript))
        }
        Ok(_) | Err(Refusal::NotFound(_)) => Err(Refusal::NotFound("request")),
        Err(refusal) => Err(refusal),
    }
}

async fn poll(call: Call) -> Answer {
    let (record, transcript) = find(&call).await?;
    let mut answer = summary(&record);
    if let Some(ended_at) = record.ended_at {
        answer["completedAt"] = ended_at.to_string().into();
        transcript.result.into_iter().for_each(|(name, value)| answer[name] = value);
        if let Some(last) = transcript.events.last().filter(|_| record.status != Status::Completed) {
            answer["error"] = last["data"]["error"].clone();
        }
    }
    json(answer)
}

async fn stream(call: Call) -> Answer {
    // Before the store is read: a request leaves this map only once its ending is stored.
    let live = call.app.dialects.council.live.lock().get(&call.id).cloned();
    let (record, transcript) = find(&call).await?;
    let broadcast = live.unwrap_or_else(|| {
        let replay = Broadcast::default();
        replay.end(transcript.events, record.status == Status::Completed);
        replay
    });
    Ok(broadcast.respond(voice::frame, false))
}
