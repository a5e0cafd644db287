//! The payments that need a review, and the latest ones.

use maud::{Markup, html};
use serde_json::json;

use super::controls::{Action, badge, chain_namer, found};
use crate::admin::AdminState;
use crate::admin::payments::{Row, recent};
use crate::error::ApiError;
use crate::pages::parts::Column::{Actions, Number, Text, Wide};
use crate::pages::parts::{dollars, money, table, time};

pub(super) async fn view(admin: &AdminState) -> Result<Markup, ApiError> {
    let (pending, latest) = recent(&admin.engine.journal).await?;
    let chain = chain_namer(admin);
    let flagged =
        latest.iter().filter(|row| !row.flag.is_empty() && pending.iter().all(|other| other.id != row.id));
    let waiting = pending.iter().chain(flagged).map(|row| {
        let ([run, time, status, amount, payer], reason) =
            (cells(row), html! { (chain(&row.network)) @if !row.flag.is_empty() { p.muted { (row.flag) } } });
        (
            row.id.to_string(),
            [run, status, amount, time, payer, reason, html! { (verdict(row, true)) (verdict(row, false)) }],
        )
    });
    let latest = latest.iter().map(|row| {
        let [run, time, status, amount, payer] = cells(row);
        (row.id.to_string(), [run, status, amount, time, payer, chain(&row.network)])
    });
    let [run, status, amount, time, payer] =
        [Text("Run"), Text("Status"), Number("Amount"), Wide("Time"), Wide("Payer")];
    Ok(html! {
        h1 tabindex="-1" { "Payments" }
        section data-key="waiting" {
            h2 { "Needs your review" }
            (table([run, status, amount, time, payer, Wide("Network"), Actions], waiting, "No payment is pending, and none of the latest is flagged."))
        }
        section data-key="latest" {
            h2 { "Latest" }
            (table([run, status, amount, time, payer, Wide("Network")], latest, "Nobody has paid yet."))
        }
    })
}

fn cells(row: &Row) -> [Markup; 5] {
    let tone = match &row.status[..] {
        "settled" => "good",
        "unpaid" => "bad",
        "pending" | "unanswered" | "unsettled" => "warn",
        _ => "",
    };
    let status = badge(&row.status.replace('_', " "), tone);
    [found(&row.id.to_string()), time(&row.time), status, money(&row.usd), found(&row.payer)]
}

fn verdict(row: &Row, has_landed: bool) -> Action<'static> {
    let (label, claim) =
        if has_landed { ("Landed", "has landed") } else { ("Failed", "failed, and can no longer land") };
    Action {
        label,
        route: "payments/resolve",
        body: json!({"id": row.id, "landed": has_landed, "failed": !has_landed}),
        question: Some(format!(
            "Does the chain show that payment {}, of {}, {claim}?",
            row.id,
            dollars(&row.usd)
        )),
    }
}
