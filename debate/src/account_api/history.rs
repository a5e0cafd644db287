//! DebateTalk's routes for history and usage. They cover an account's debates in every dialect.

use std::ops::Range;
use std::sync::Arc;

use axum::Router;
use http::Method;
use serde_json::{Value, json};

use crate::accounts::balance::BalanceState;
use crate::accounts::history::usage::{self, DailyUsage};
use crate::accounts::history::{self, Filter};
use crate::accounts::lookup;
use crate::accounts::plans::Tier;
use crate::calendar::Day;
use crate::clock::Clock;
use crate::error::ApiError;
use crate::middleware::{ApiRequest, ApiResult, Endpoint, ok_json};
use crate::money::Micros;
use crate::record::{Record, Status};
use crate::store::Store;
use crate::text::clip;

const PAGE_SIZE_DEFAULT: u32 = 20;
const PAGE_SIZE_MAX: u32 = 100;
const SEARCH_CHARS_MAX: usize = 200;
const PREVIEW_CHARS_MAX: usize = 200;
const STATUSES: [(&str, Status); 3] =
    [("completed", Status::Completed), ("failed", Status::Failed), ("aborted", Status::Aborted)];

struct HistoryApi {
    store: Store,
    clock: Clock,
}

pub fn routes(endpoint: &Endpoint, store: Store, clock: Clock) -> Router {
    Router::new()
        .route("/v1/user/history", endpoint.queued().on(&[Method::GET], list))
        .route("/v1/user/history/{id}", endpoint.queued().on(&[Method::GET], one))
        .route("/v1/user/usage", endpoint.on(&[Method::GET], totals))
        .route("/v1/user/usage/detailed", endpoint.on(&[Method::GET], daily))
        .with_state(Arc::new(HistoryApi { store, clock }))
}

fn to_json(record: &Record) -> Value {
    json!({
        "id": record.id,
        "title": record.title,
        "question": record.question,
        "question_preview": clip(&record.question, PREVIEW_CHARS_MAX),
        "status": record.status,
        "dialect": record.dialect,
        "rounds_completed": record.stats.rounds,
        "consensus_reached": record.stats.consensus_reached,
        "models_used": record.models,
        "models_config": record.extra["models_config"],
        "cost_usd": record.cost.to_dollars(),
        "created_at": record.created_at.to_string(),
    })
}

async fn list(api: Arc<HistoryApi>, request: ApiRequest) -> ApiResult {
    let (account, fields) = (request.account()?, &request.fields);
    let page = u64::from(fields.optional("page", |page| page.integer(1..=u32::MAX))?.unwrap_or(1));
    let limit = u64::from(
        fields.optional("limit", |limit| limit.integer(1..=PAGE_SIZE_MAX))?.unwrap_or(PAGE_SIZE_DEFAULT),
    );
    let search = fields.get("search").filter(|search| search.string().is_ok_and(|text| !text.is_empty()));
    let filter = Filter {
        from: fields.optional("from", |from| from.time())?.map(|(first, _)| first),
        to: fields.optional("to", |to| to.time())?.map(|(_, last)| last),
        status: fields.optional("status", |status| status.choice(&STATUSES))?,
        search: search.map(|search| search.text(SEARCH_CHARS_MAX).map(str::to_owned)).transpose()?,
    };
    let found = history::page(&api.store, &account.id, &filter, (page - 1) * limit, limit as usize).await?;
    let pages = found.total.div_ceil(limit);
    ok_json(json!({
        "debates": found.records.iter().map(to_json).collect::<Value>(),
        "pagination": {"page": page, "limit": limit, "total": found.total, "pages": pages, "has_more": page < pages},
    }))
}

async fn one(api: Arc<HistoryApi>, request: ApiRequest) -> ApiResult {
    request.account()?;
    let (record, transcript) = lookup::own_debate(&api.store, &request.caller, &request.id).await?;
    let mut body = to_json(&record);
    body["events"] = transcript.events.into();
    body["synthesis"] = transcript.synthesis.into();
    body["accuracy_scores"] = transcript.accuracy_scores.into();
    body["token_usage"] = transcript.token_usage.into();
    ok_json(body)
}

/// Returns the name of the `period` that the request asks for, and the usage of its days. The default is the
/// first of `periods`.
async fn usage_in(
    store: &Store,
    request: &ApiRequest,
    periods: &[(&'static str, Range<Day>)],
) -> Result<(&'static str, Vec<DailyUsage>), ApiError> {
    let account = request.account()?;
    let choices: Vec<_> = periods.iter().map(|period| (period.0, period)).collect();
    let (name, days) =
        request.fields.optional("period", |period| period.choice(&choices))?.unwrap_or(&periods[0]);
    Ok((name, usage::of_days(store, &account.id, days.clone()).await?))
}

/// Returns the days of this month so far, and those of last month.
fn months(today: Day) -> [Range<Day>; 2] {
    let first = today.first_of_month();
    [first..today.plus(1), first.plus(-1).first_of_month()..first]
}

async fn totals(api: Arc<HistoryApi>, request: ApiRequest) -> ApiResult {
    let today = Day::of(api.clock.now());
    let ([month, last_month], since) = (months(today), |first: Day| first..today.plus(1));
    let periods = [
        ("current_month", month),
        ("last_month", last_month),
        ("last_7d", since(today.plus(-6))),
        ("last_30d", since(today.plus(-29))),
        ("all_time", since(Day(0))),
    ];
    let ((period, days), store, account) =
        (usage_in(&api.store, &request, &periods).await?, &api.store, request.account()?);
    let sum = |part: fn(&DailyUsage) -> u64| days.iter().map(part).fold(0, u64::saturating_add);
    let (completed, cost) = (sum(|day| day.completed), Micros(sum(|day| day.cost.0)));
    let mean = |total: f64| if completed == 0 { 0.0 } else { (total / completed as f64 * 1e6).round() / 1e6 };
    let mut totals = json!({
        "period": period,
        "debates_run": sum(|day| day.debates),
        "debates_today": usage::of_days(store, &account.id, since(today)).await?.first().map_or(0, |day| day.debates),
        "total_tokens": sum(|day| day.tokens_in.saturating_add(day.tokens_out)),
        "total_cost_usd": cost.to_dollars(),
        "avg_cost_per_debate_usd": mean(cost.to_dollars()),
        "avg_rounds": mean(sum(|day| day.rounds) as f64),
        "consensus_rate": mean(sum(|day| day.agreed) as f64),
    });
    if request.caller.plan().tier == Tier::Pro {
        totals["credit_balance_usd"] =
            BalanceState::read(store, &account.id).await?.balance.to_dollars().into();
    }
    ok_json(totals)
}

async fn daily(api: Arc<HistoryApi>, request: ApiRequest) -> ApiResult {
    let today = Day::of(api.clock.now());
    let ([month, last_month], since) = (months(today), |first: Day| first..today.plus(1));
    let periods = [
        ("month", month),
        ("today", since(today)),
        ("week", since(today.plus(-6))),
        ("lastMonth", last_month),
    ];
    let (period, days) = usage_in(&api.store, &request, &periods).await?;
    let to_json = |day: &DailyUsage| {
        json!({
            "date": day.day.to_string(),
            "debates": day.debates,
            "tokens_in": day.tokens_in,
            "tokens_out": day.tokens_out,
            "cost_usd": day.cost.to_dollars(),
        })
    };
    ok_json(json!({"period": period, "daily": days.iter().map(to_json).collect::<Value>()}))
}
