//! `GET /ws`: sells a token.

use std::sync::Arc;

use axum::extract::{RawQuery, State};
use axum::response::Response;
use http::{HeaderMap, Method};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;
use tollmesh_core::money::Usd;
use tollmesh_core::payment::PaymentId;
use tollmesh_core::request::{Origin, Schemes, Target, max_usd, quoted, refuse_misspelling};
use tollmesh_core::run::{Goods, TOKEN_LIFE};
use tollmesh_core::session::{MEGABYTES_MAX, MINUTES_MAX, Terms};
use tollmesh_payments::Price;

use super::ticket::Ticket;
use crate::discovery::{Described, Operation};
use crate::engine::{self, Credential, PurchaseRequest};
use crate::failure::Failure;
use crate::gateway::Gateway;
use crate::http::{Sale, parameter, secret_json};

const PARAMETERS: [&str; 4] = ["model", "minutes", "megabytes", "target"];

pub(crate) static BUY: Described = Described::new(|| {
    let cost = |gateway: &Gateway| {
        let prices = Terms::LARGEST.map(|terms| terms.price(gateway.base.config.sessions.rates(terms.model)));
        [Usd::micros(1), prices.into_iter().max().unwrap_or_default()].map(Price::Usd)
    };
    let quantity =
        |default, most| json!({"type": "number", "exclusiveMinimum": 0, "maximum": most, "default": default});
    let query = json!({
        "type": "object",
        "properties": {
            "model": {"enum": ["hybrid", "time", "data"], "default": "hybrid", "description": "What is billed"},
            "minutes": quantity(5, MINUTES_MAX),
            "megabytes": quantity(50, MEGABYTES_MAX),
            "target": {"type": "string", "description": "A WebSocket to relay to. Without it, messages are requests"},
        },
    });
    Operation::new::<Token>(Method::GET, "/ws", "A metered WebSocket session")
        .costing(cost)
        .query(query)
        .headers(Sale::CLAIM)
        .failing(&[403, 409, 502, 504])
});

#[derive(Serialize, JsonSchema)]
struct Token {
    /// Good for one connection.
    token: String,
    connect_url: String,
    /// In seconds.
    expires_in: u64,
}

pub(crate) async fn buy(
    State(gateway): State<Arc<Gateway>>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    let ticket = read(query.as_deref().unwrap_or_default())?;
    let guard = gateway.base.upstream.dialer.guard;
    let target = ticket.target.as_deref().map(|url| Target::parse("target", url, Schemes::WebSocket, guard));
    let origin = target.transpose()?.map(|(target, _)| target.origin);

    let price = ticket.terms.price(gateway.base.config.sessions.rates(ticket.terms.model));
    let url = gateway.url_for(&headers);
    // Without the query: a resource is shown to facilitators, and a target may hold a secret.
    let resource = format!("{url}/ws");
    let charge = BUY.charge(Price::Usd(price), &resource);
    let (sale, buyer) = Sale::open(&gateway, &charge, &headers, max_usd(&headers)?);
    let has_credential = matches!(buyer.credential(), Credential::Payment(_) | Credential::Balance(_));
    if has_credential && would_pay(&gateway, buyer.payment_id()).await? {
        admit(&gateway, origin).await?;
    }
    let terms = ticket.encode(&gateway.base.journal);
    let purchase =
        PurchaseRequest { goods: Goods::Session, terms, price, idempotency_key: Sale::claim(&headers) };
    let result = engine::buy(&gateway.engine, purchase, buyer).await.map(|bought| {
        let token = hex::encode(bought.secret);
        let connect_url = format!("{}/ws-connect?token={token}", url.replacen("http", "ws", 1));
        secret_json(&Token { token, connect_url, expires_in: TOKEN_LIFE.as_secs() })
    });
    Ok(sale.close(result, |run| run.purchase().is_some()).await)
}

fn read(query: &str) -> Result<Ticket, Failure> {
    for (name, _) in url::form_urlencoded::parse(query.as_bytes()) {
        refuse_misspelling(&name, &PARAMETERS, "parameter")?;
        // In `target=wss://host/?a=1&b=2`, ignoring `b` would charge for another target than was meant.
        if query.contains('?') && !PARAMETERS.iter().any(|known| name.trim().eq_ignore_ascii_case(known)) {
            let advice = "percent-encode the target if it is part of that";
            return Err(Failure::Invalid(format!("{} is not a parameter; {advice}", quoted(&name))));
        }
    }
    let [model, minutes, megabytes, target] = PARAMETERS.map(|name| parameter(Some(query), name));
    let terms = Terms::parse(model?.as_deref(), minutes?.as_deref(), megabytes?.as_deref())?;
    Ok(Ticket { terms, target: target? })
}

/// A payment that has bought its token already is owed that token, whatever has changed since.
async fn would_pay(gateway: &Gateway, payment: Option<PaymentId>) -> Result<bool, Failure> {
    Ok(match payment {
        Some(id) => !gateway.base.journal.is_used(id).await?,
        None => true,
    })
}

/// Refuses what can be known to fail, before any money moves.
async fn admit(gateway: &Gateway, origin: Option<Origin>) -> Result<(), Failure> {
    drop(gateway.sessions.place()?);
    match origin {
        Some(origin) => gateway.base.upstream.dialer.check(&origin).await,
        None => Ok(()),
    }
}
