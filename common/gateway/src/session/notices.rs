//! The two messages that the gateway itself sends in a session.

use std::fmt::Display;
use std::time::Duration;

use serde::Serialize;
use serde_json::value::RawValue;
use tollmesh_core::money::Usd;
use tollmesh_core::node::served_by;
use tollmesh_core::run::Earner;
use tollmesh_core::session::{Limit, MEGABYTE, Quota, Rates, Terms};

/// A JSON number in its shortest plain form: `5` rather than `5.0`, and `0.000001` rather than `1e-6`.
type Decimal = Box<RawValue>;

fn decimal(number: impl Display) -> Decimal {
    RawValue::from_string(number.to_string()).expect("a finite decimal is a JSON number")
}

/// Clients recognise a notice by its start, so `type` comes first.
#[derive(Serialize)]
#[serde(tag = "type", rename_all = "snake_case", rename_all_fields = "camelCase")]
enum Notice {
    SessionStart {
        session_id: String,
        model: &'static str,
        #[serde(rename = "served_by")]
        served_by: String,
        limits: Limits,
        pricing: Pricing,
    },
    SessionExpired {
        reason: &'static str,
        final_usage: Usage,
    },
}

/// A session on a key has only those that its caller named.
#[derive(Serialize)]
struct Limits {
    #[serde(rename = "timeSeconds")]
    seconds: Option<Decimal>,
    #[serde(rename = "dataMB")]
    megabytes: Option<Decimal>,
}

#[derive(Serialize)]
struct Pricing {
    #[serde(rename = "totalCost")]
    total: Decimal,
    #[serde(rename = "pricePerMinute")]
    minute: Decimal,
    #[serde(rename = "pricePerMB")]
    megabyte: Decimal,
}

#[derive(Serialize)]
struct Usage {
    #[serde(rename = "durationMinutes")]
    minutes: Decimal,
    #[serde(rename = "dataMB")]
    megabytes: Decimal,
}

pub(super) fn session_start(
    terms: Terms,
    quota: Quota,
    rates: Rates,
    cost: Usd,
    earner: Option<Earner>,
) -> String {
    to_json(&Notice::SessionStart {
        session_id: uuid::Builder::from_random_bytes(rand::random()).into_uuid().to_string(),
        model: terms.model.name(),
        served_by: served_by(earner.map(|earner| earner.node)).to_string(),
        limits: Limits {
            seconds: quota.time.map(|time| decimal(time.as_millis() as f64 / 1000.0)),
            megabytes: quota.bytes.map(|_| decimal(terms.megabytes())),
        },
        pricing: Pricing {
            total: decimal(cost),
            minute: decimal(rates.minute),
            megabyte: decimal(rates.megabyte),
        },
    })
}

pub(super) fn session_expired(limit: Limit, time_used: Duration, bytes_used: u64) -> String {
    let minutes = decimal(time_used.as_millis() as f64 / 60_000.0);
    let megabytes = decimal(bytes_used as f64 / MEGABYTE as f64);
    to_json(&Notice::SessionExpired { reason: limit.reason(), final_usage: Usage { minutes, megabytes } })
}

fn to_json(notice: &Notice) -> String {
    serde_json::to_string(notice).expect("a notice has string keys")
}
