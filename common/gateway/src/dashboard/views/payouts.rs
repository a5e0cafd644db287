//! What is owed to nodes and payers.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use maud::{Markup, html};
use serde_json::Value;
use tollmesh_core::money::Usd;

use super::controls::{Action, ROWS_MAX, chain_namer, rest};
use crate::admin::{AdminState, payouts};
use crate::error::ApiError;
use crate::pages::parts::Column::{Number, Text, Wide};
use crate::pages::parts::{dollars, money, table};

pub(super) async fn view(admin: &Arc<AdminState>) -> Result<Markup, ApiError> {
    let Json(debts) = payouts::list(State(admin.clone())).await?;
    let are_held = admin.engine.journal.payouts.are_held().await?;
    let owed = dollars(debts.iter().filter_map(|[.., usd, _]| usd.parse().ok()).fold(Usd::ZERO, Usd::plus));
    let (label, route, question) = if are_held {
        (
            "Resume payouts",
            "payouts/resume",
            format!("Resume payouts of {owed}? Any that was paid after the backup is paid again."),
        )
    } else {
        (
            "Pay all now",
            "payouts/send",
            format!("Send all that is owed now, about {owed}, however small each sum is?"),
        )
    };
    let chain = chain_namer(admin);
    let rows = debts.iter().take(ROWS_MAX).map(|[creditor, network, address, _, usd, state]| {
        let cells = [
            html! { code { (creditor) } },
            money(usd),
            chain(network),
            html! { code { (address) } },
            html! { (state) },
        ];
        (format!("{creditor} {network} {address} {state}"), cells)
    });
    Ok(html! {
        div.heading {
            h1 tabindex="-1" { "Payouts" }
            @if are_held || !debts.is_empty() { (Action { label, route, body: Value::Null, question: Some(question) }) }
        }
        @if are_held {
            p.note.warn {
                "Payouts are held since a restore. Compare this list with the chain, and record each that was paid already with "
                code { "payouts resolve" } " before you resume."
            }
        }
        p.muted { (owed) " is owed: nodes' earnings, and what payers paid that bought nothing." }
        (table([Text("Creditor"), Number("Amount"), Text("Network"), Wide("Address"), Wide("State")], rows, "Nothing is owed."))
        (rest(debts.len(), "payouts list"))
    })
}
