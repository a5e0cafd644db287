//! The payment channels that hold money.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use maud::{Markup, html};
use serde_json::Value;
use tollmesh_core::money::Usd;

use super::controls::{Action, ROWS_MAX, badge, chain_namer, found, rest};
use crate::admin::{AdminState, channels};
use crate::error::ApiError;
use crate::pages::parts::Column::{Number, Text, Wide};
use crate::pages::parts::{dollars, money, table};

pub(super) async fn view(admin: &Arc<AdminState>) -> Result<Markup, ApiError> {
    let Json(channels) = channels::list(State(admin.clone())).await?;
    let unclaimed = channels.iter().filter_map(|[.., usd]| usd.parse().ok()).fold(Usd::ZERO, Usd::plus);
    let question = format!("Claim {} now? That costs the network's fee, whatever it is.", dollars(unclaimed));
    let chain = chain_namer(admin);
    let rows =
        channels.iter().take(ROWS_MAX).map(|[number, _, network, payer, state, left, used, _, unclaimed]| {
            let state = badge(state, if state == "withdrawing" { "warn" } else { "" });
            let cells = [
                html! { (number) },
                state,
                chain(network),
                found(payer),
                money(left),
                money(used),
                money(unclaimed),
            ];
            (number.clone(), cells)
        });
    let columns = [
        Text("Channel"),
        Text("State"),
        Text("Network"),
        Wide("Payer"),
        Number("Left"),
        Number("Used"),
        Number("Unclaimed"),
    ];
    Ok(html! {
        div.heading {
            h1 tabindex="-1" { "Channels" }
            @if unclaimed != Usd::ZERO {
                (Action { label: "Claim now", route: "channels/claim", body: Value::Null, question: Some(question) })
            }
        }
        p.muted { "Vouchers for " (dollars(unclaimed)) " are unclaimed. The gateway claims them by itself, in batches." }
        (table(columns, rows, "No channel holds money."))
        (rest(channels.len(), "channels list"))
    })
}
