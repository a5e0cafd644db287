//! `GET /ws`: sells a token.

use std::sync::Arc;

use axum::extract::{RawQuery, State};
use axum::response::Response;
use http::{HeaderMap, Method};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;
use tollmesh_core::bad_request::quoted;
use tollmesh_core::money::{Price, Usd};
use tollmesh_core::outbound::{Origin, Schemes, UpstreamUrl};
use tollmesh_core::payment::PaymentId;
use tollmesh_core::request::{max_usd, refuse_misspelling};
use tollmesh_core::run::{ProductKind, TOKEN_LIFE};
use tollmesh_core::session::{MEGABYTES_MAX, MINUTES_MAX, SessionsConfig, Terms};
use tollmesh_core::shares::Priority;
use tollmesh_engine::{Credential, EngineError, PurchaseRequest};

use super::service::SessionService;
use super::token::TokenTerms;
use crate::discovery::{LazyOperation, Operation};
use crate::error::ApiError;
use crate::http::{Sale, parameter};
use crate::respond::secret_json;

const PARAMETERS: [&str; 4] = ["model", "minutes", "megabytes", "target"];

pub(crate) static BUY: LazyOperation = LazyOperation::new(|| {
    let cost = |sessions: &SessionsConfig| {
        let prices = Terms::LARGEST.map(|terms| terms.price(sessions.rates(terms.model)));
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
        .headers(Sale::IDEMPOTENCY_KEY_DOC)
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
    State(service): State<Arc<SessionService>>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let token_terms = read(query.as_deref().unwrap_or_default())?;
    let guard = service.upstream.dialer.guard;
    let target =
        token_terms.target.as_deref().map(|url| UpstreamUrl::parse("target", url, Schemes::WebSocket, guard));
    let origin = target.transpose()?.map(|(target, _)| target.origin);

    let price = token_terms.terms.price(service.config.rates(token_terms.terms.model));
    let url = service.checkout.public_url.for_request(&headers);
    // Without the query: a resource is shown to facilitators, and a target may hold a secret.
    let resource = format!("{url}/ws");
    let charge = BUY.charge(Price::Usd(price), &resource);
    let (sale, buyer) = service.checkout.open(&charge, &headers, max_usd(&headers)?);
    let has_credential = matches!(
        buyer.credential(),
        Credential::Payment(_) | Credential::Balance(_) | Credential::Voucher(_)
    );
    if has_credential && would_pay(&service, buyer.payment_id()).await? {
        admit(&service, buyer.credential(), origin).await?;
    }
    let terms = token_terms.encode(&service.checkout.engine.journal);
    let purchase = PurchaseRequest {
        product: ProductKind::Session,
        terms,
        price,
        idempotency_key: Sale::idempotency_key(&headers),
        deposit_to: None,
    };
    let result = tollmesh_engine::buy(&service.checkout.engine, purchase, buyer).await.map(|bought| {
        let token = hex::encode(bought.secret);
        let connect_url = format!("{}/ws-connect?token={token}", url.replacen("http", "ws", 1));
        secret_json(&Token { token, connect_url, expires_in: TOKEN_LIFE.as_secs() })
    });
    Ok(sale.close(result.map_err(ApiError::from), |run| run.purchase().is_some()).await)
}

fn read(query: &str) -> Result<TokenTerms, ApiError> {
    for (name, _) in url::form_urlencoded::parse(query.as_bytes()) {
        refuse_misspelling(&name, &PARAMETERS, "parameter")?;
        // In `target=wss://host/?a=1&b=2`, ignoring `b` would charge for another target than was meant.
        if query.contains('?') && !PARAMETERS.iter().any(|known| name.trim().eq_ignore_ascii_case(known)) {
            let advice = "percent-encode the target if it is part of that";
            return Err(ApiError::Invalid(format!("{} is not a parameter; {advice}", quoted(&name))));
        }
    }
    let [model, minutes, megabytes, target] = PARAMETERS.map(|name| parameter(Some(query), name));
    let terms = Terms::parse(model?.as_deref(), minutes?.as_deref(), megabytes?.as_deref())?;
    Ok(TokenTerms { terms, target: target? })
}

/// A payment that has bought its token already is owed that token, whatever has changed since.
async fn would_pay(service: &SessionService, payment: Option<PaymentId>) -> Result<bool, ApiError> {
    Ok(match payment {
        Some(id) => service.checkout.engine.journal.runs.of_payment(id).await?.is_none(),
        None => true,
    })
}

/// Refuses what can be known to fail, before any money moves.
async fn admit(
    service: &SessionService,
    credential: &Credential<'_>,
    origin: Option<Origin>,
) -> Result<(), EngineError> {
    if let Some(payer) = service.checkout.claimed_caller(credential).await? {
        service.slots.check_room(payer, Priority::Normal)?;
    }
    match origin {
        Some(origin) => service.upstream.dialer.check(&origin).await,
        None => Ok(()),
    }
}
