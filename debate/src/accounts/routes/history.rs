//! DebateTalk's history and usage, which cover an account's debates in all dialects.

use std::ops::Range;

use http::Method;
use serde_json::{Value, json};

use super::DEBATETALK as DOOR;
use crate::accounts::Refusal;
use crate::accounts::books::Books;
use crate::accounts::history::calendar::Day;
use crate::accounts::history::usage::{self, Usage};
use crate::accounts::history::{self, Filter};
use crate::accounts::plans::Tier;
use crate::dollars::Micros;
use crate::door::{Answer, Call, Routes, json};
use crate::record::{Record, Status};
use crate::text::clip;

const PAGE_USUAL: u32 = 20;
const PAGE_MAX: u32 = 100;
const SEARCH_CHARS_MAX: usize = 200;
const PREVIEW_CHARS_MAX: usize = 200;
const STATUSES: [(&str, Status); 3] =
    [("completed", Status::Completed), ("failed", Status::Failed), ("aborted", Status::Aborted)];

pub fn routes() -> Routes {
    Routes::new()
        .route("/v1/user/history", DOOR.on(&[Method::GET], list))
        .route("/v1/user/history/{id}", DOOR.on(&[Method::GET], one))
        .route("/v1/user/usage", DOOR.on(&[Method::GET], totals))
        .route("/v1/user/usage/detailed", DOOR.on(&[Method::GET], daily))
}

fn show(record: &Record) -> Value {
    json!({
        "id": record.id,
        "title": record.title,
        "question": record.question,
        "question_preview": clip(&record.question, PREVIEW_CHARS_MAX),
        "status": record.status,
        "dialect": record.dialect,
        "rounds_completed": record.tally.rounds,
        "consensus_reached": record.tally.consensus_reached,
        "models_used": record.models,
        "models_config": record.extra["models_config"],
        "cost_usd": record.cost.number(),
        "created_at": record.created_at.to_string(),
    })
}

async fn list(call: Call) -> Answer {
    let (account, fields) = (call.account()?, &call.fields);
    let page = u64::from(fields.optional("page", |page| page.whole(1..=u32::MAX))?.unwrap_or(1));
    let limit = u64::from(fields.optional("limit", |limit| limit.whole(1..=PAGE_MAX))?.unwrap_or(PAGE_USUAL));
    let search = fields.get("search").filter(|search| search.string().is_ok_and(|text| !text.is_empty()));
    let filter = Filter {
        from: fields.optional("from", |from| from.time())?.map(|(first, _)| first),
        to: fields.optional("to", |to| to.time())?.map(|(_, last)| last),
        status: fields.optional("status", |status| status.choice(&STATUSES))?,
        search: search.map(|search| search.text(SEARCH_CHARS_MAX).map(str::to_owned)).transpose()?,
    };
    let found =
        history::page(&call.app.store, &account.id, &filter, (page - 1) * limit, limit as usize).await?;
    let pages = found.total.div_ceil(limit);
    json(json!({
        "debates": found.records.iter().map(show).collect::<Value>(),
        "pagination": {"page": page, "limit": limit, "total": found.total, "pages": pages, "has_more": page < pages},
    }))
}

async fn one(call: Call) -> Answer {
    call.account()?;
    let (record, transcript) = call.app.accounts.debate(&call.caller, &call.id).await?;
    let mut shown = show(&record);
    shown["events"] = transcript.events.into();
    shown["synthesis"] = transcript.synthesis.into();
    shown["accuracy_scores"] = transcript.accuracy_scores.into();
    shown["token_usage"] = transcript.token_usage.into();
    json(shown)
}

/// The `period`, which is the first of `periods` unless it is given, and its days' usage.
async fn usage_in(
    call: &Call,
    periods: &[(&'static str, Range<Day>)],
) -> Result<(&'static str, Vec<Usage>), Refusal> {
    let account = call.account()?;
    let choices: Vec<_> = periods.iter().map(|period| (period.0, period)).collect();
    let (name, days) =
        call.fields.optional("period", |period| period.choice(&choices))?.unwrap_or(&periods[0]);
    Ok((name, usage::of_days(&call.app.store, &account.id, days.clone()).await?))
}

/// This month so far, and the last.
fn months(today: Day) -> [Range<Day>; 2] {
    let first = today.first_of_month();
    [first..today.plus(1), first.plus(-1).first_of_month()..first]
}

async fn totals(call: Call) -> Answer {
    let today = Day::of(call.app.accounts.now());
    let ([month, last_month], since) = (months(today), |first: Day| first..today.plus(1));
    let periods = [
        ("current_month", month),
        ("last_month", last_month),
        ("last_7d", since(today.plus(-6))),
        ("last_30d", since(today.plus(-29))),
        ("all_time", since(Day(0))),
    ];
    let ((period, days), store, account) =
        (usage_in(&call, &periods).await?, &call.app.store, call.account()?);
    let sum = |part: fn(&Usage) -> u64| days.iter().map(part).fold(0, u64::saturating_add);
    let (completed, cost) = (sum(|day| day.completed), Micros(sum(|day| day.cost.0)));
    let mean = |total: f64| if completed == 0 { 0.0 } else { (total / completed as f64 * 1e6).round() / 1e6 };
    let mut totals = json!({
        "period": period,
        "debates_run": sum(|day| day.debates),
        "debates_today": usage::of_days(store, &account.id, since(today)).await?.first().map_or(0, |day| day.debates),
        "total_tokens": sum(|day| day.tokens_in.saturating_add(day.tokens_out)),
        "total_cost_usd": cost.number(),
        "avg_cost_per_debate_usd": mean(cost.number()),
        "avg_rounds": mean(sum(|day| day.rounds) as f64),
        "consensus_rate": mean(sum(|day| day.agreed) as f64),
    });
    if call.caller.plan().tier == Tier::Pro {
        totals["credit_balance_usd"] = Books::read(store, &account.id).await?.balance.number().into();
    }
    json(totals)
}

async fn daily(call: Call) -> Answer {
    let today = Day::of(call.app.accounts.now());
    let ([month, last_month], since) = (months(today), |first: Day| first..today.plus(1));
    let periods = [
        ("month", month),
        ("today", since(today)),
        ("week", since(today.plus(-6))),
        ("lastMonth", last_month),
    ];
    let (period, days) = usage_in(&call, &periods).await?;
    let show = |day: &Usage| {
        json!({
            "date": day.day.to_string(),
            "debates": day.debates,
            "tokens_in": day.tokens_in,
            "tokens_out": day.tokens_out,
            "cost_usd": day.cost.number(),
        })
    };
    json(json!({"period": period, "daily": days.iter().map(show).collect::<Value>()}))
}
