//! `GET /ws`: sells a token.

use std::sync::Arc;

use axum::extract::{RawQuery, State};
use axum::response::Response;
use http::HeaderMap;
use serde_json::json;
use tollmesh_core::payment::PaymentId;
use tollmesh_core::request::{Origin, Schemes, Target, quoted, refuse_misspelling};
use tollmesh_core::run::{Goods, TOKEN_LIFE};
use tollmesh_core::session::Terms;
use tollmesh_payments::{Charge, Price};

use super::ticket::Ticket;
use crate::engine::{Means, Wish};
use crate::failure::Failure;
use crate::gateway::Gateway;
use crate::http::{Sale, parameter, secret_json};

const PARAMETERS: [&str; 4] = ["model", "minutes", "megabytes", "target"];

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
    let description = "A metered WebSocket session";
    let charge = Charge { price: Price::Usd(price), resource: &resource, description, without_icp: false };
    let (sale, means) = Sale::open(&gateway, &charge, &headers);
    let has_means = !matches!(means, Means::Nothing | Means::Unusable(_));
    if has_means && would_pay(&gateway, means.payment_id()).await? {
        admit(&gateway, origin).await?;
    }
    let terms = ticket.encode(&gateway.base.journal);
    let wish = Wish { goods: Goods::Session, terms, price, claim: Sale::claim(&headers) };
    let result = gateway.engine.buy(wish, means).await.map(|bought| {
        let token = hex::encode(bought.secret);
        let connect_url = format!("{}/ws-connect?token={token}", url.replacen("http", "ws", 1));
        secret_json(&json!({"token": token, "connect_url": connect_url, "expires_in": TOKEN_LIFE.as_secs()}))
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
