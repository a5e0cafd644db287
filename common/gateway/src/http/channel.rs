//! `GET /channel`: where a payer's channel stands, and the way to have the rest of it back.

use axum::Extension;
use std::sync::Arc;
use tollmesh_program::Peer;

use axum::extract::State;
use axum::response::Response;
use http::{HeaderMap, Method};
use schemars::JsonSchema;
use serde::Serialize;
use tollmesh_core::money::Price;
use tollmesh_engine::{Credential, EngineError};
use tollmesh_settlement::{Charge, Schemes};

use super::balance::worth;
use super::checkout::Checkout;
use crate::discovery::{LazyOperation, Operation};
use crate::error::ApiError;
use crate::respond::{Dollars, secret_json};

pub(crate) static SHOW: LazyOperation = LazyOperation::new(|| {
    let summary = "Shows the channel of any voucher, or refunds it. Nothing is charged";
    Operation::new::<Shown>(Method::GET, "/channel", summary).failing(&[402, 404])
});

#[derive(Serialize, JsonSchema)]
struct Shown {
    channel_id: String,
    /// What it has been charged since it was opened, with the ceilings of its calls in flight.
    charged_usd: Dollars,
    left_usd: Dollars,
}

pub(crate) async fn show(
    State(checkout): State<Arc<Checkout>>,
    Extension(peer): Extension<Peer>,
    headers: HeaderMap,
) -> Response {
    let resource = format!("{}/channel", checkout.public_url.for_request(&headers));
    let charge =
        Charge { schemes: Schemes::Channel, extensions: None, ..SHOW.charge(Price::Request, &resource) };
    let (sale, buyer) = checkout.open(&charge, &headers, peer.caller(), None);
    let showing = async {
        let terms = match buyer.credential() {
            Credential::Voucher(voucher) => &voucher.terms,
            Credential::Invalid(error) => return Err(error.clone().into()),
            _ => return Err(EngineError::Unpaid(None).into()),
        };
        let channels = &checkout.engine.journal.channels;
        let channel = channels.get(terms.id).await?.ok_or(ApiError::NotFound("there is no such channel"))?;
        let committed = channels.usage(&channel).await?.committed;
        let left = channel.backed().saturating_minus(committed);
        Ok(secret_json(&Shown {
            channel_id: format!("0x{}", terms.id),
            charged_usd: worth(&checkout, &terms.payer.asset, committed),
            left_usd: worth(&checkout, &terms.payer.asset, left),
        }))
    };
    sale.close(showing.await, |_| false).await
}
