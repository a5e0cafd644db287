//! One run, or one payer.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use maud::{Markup, html};
use serde_json::json;
use tollmesh_core::ledger::Position;
use tollmesh_core::money::Usd;
use tollmesh_core::payment::Account;
use tollmesh_payments::network::canonical_address;

use super::controls::{Action, chain_namer, found, search_address};
use crate::admin::{AdminState, ledger};
use crate::entries::EntryRow;
use crate::error::ApiError;
use crate::pages::parts::Column::{Number, Text, Wide};
use crate::pages::parts::{count, dollars, money, table, tile, time};

const ENTRIES_SHOWN: usize = 50;
/// A cent buys a balance, and each is read by itself.
const BALANCES_SUMMED_MAX: usize = 1000;

/// `before` is where a payer's page of entries ends.
pub(super) async fn view(admin: &Arc<AdminState>, text: &str, before: &str) -> Result<Markup, ApiError> {
    let text = text.trim();
    let why = if let Ok(id) = ledger::parse_run(text.trim_start_matches('#')) {
        match run(admin, id).await {
            Err(ApiError::Invalid(why)) => why,
            story => return story,
        }
    } else if let Some(address) = canonical_address(text) {
        return payer(admin, &address, before.parse().unwrap_or(Position::END)).await;
    } else {
        "give a run's number, or a payer's whole EVM address, Solana address or principal".to_owned()
    };
    Ok(html! { h1 tabindex="-1" { "Nothing found" } p.empty { "For “" (text) "”: " (why) "." } })
}

async fn run(admin: &Arc<AdminState>, id: u64) -> Result<Markup, ApiError> {
    let Json((lines, entries)) = ledger::show(State(admin.clone()), Json(id)).await?;
    let is_refunded =
        |capture: &EntryRow| entries.iter().any(|entry| entry.kind == "refund" && entry.from == capture.to);
    let kept = entries.iter().find(|entry| entry.kind == "capture").filter(|capture| !is_refunded(capture));
    let refund = kept.map(|capture| Action {
        label: "Refund",
        route: "ledger/refund",
        body: json!(id),
        question: Some(format!(
            "Give {} back to the payer of run {id}? This cannot be undone.",
            dollars(capture.usd.text())
        )),
    });
    let payer = entries.iter().find_map(|entry| entry.payer.as_deref());
    let fact =
        |label: &str, text: &str| match payer.and_then(|payer| Some((text.strip_suffix(payer)?, payer))) {
            Some((means, payer)) => html! { (means) (found(payer)) },
            None if label == "network" => chain_namer(admin)(text),
            None => html! { (text) },
        };
    Ok(html! {
        div.heading { h1 tabindex="-1" { "Run " (id) } @if let Some(refund) = refund { (refund) } }
        dl.facts.card {
            @for (label, text) in lines.iter().filter(|(label, _)| label != "run") { (tile(label, fact(label, text))) }
        }
        h2 { "Entries" }
        (table(
            [Wide("Time"), Text("Kind"), Number("Amount"), Wide("From"), Wide("To"), Wide("Transaction")],
            entries.iter().map(|entry| {
                let [from, to, transaction] =
                    [&entry.from[..], &entry.to[..], entry.transaction.as_deref().unwrap_or_default()].map(code);
                (entry.id.to_string(), [time(&entry.time), html! { (entry.kind) }, money(entry.usd.text()), from, to, transaction])
            }),
            "No money has moved yet.",
        ))
    })
}

fn code(text: &str) -> Markup {
    html! { @if !text.is_empty() { code { (text) } } }
}

async fn payer(admin: &AdminState, address: &str, before: Position) -> Result<Markup, ApiError> {
    let (balances, mut credit, mut prepaid) = (&admin.engine.journal.balances, Usd::ZERO, Usd::ZERO);
    for network in admin.payments.networks() {
        let amount = balances.credit(&Account { address: address.to_owned(), asset: network.asset }).await?;
        credit = credit.plus(network.rate.usd(amount).unwrap_or_default());
    }
    let keys = balances.bought_by(address).await?;
    for key in keys.iter().take(BALANCES_SUMMED_MAX) {
        prepaid =
            prepaid.plus(admin.payments.usd(&key.buyer.asset, balances.left(key).await?).unwrap_or_default());
    }
    let entries = admin.engine.journal.ledger.of_payer(address, before, ENTRIES_SHOWN + 1).await?;
    let older = entries.get(ENTRIES_SHOWN).map(|first_left_out| first_left_out.position.next());
    let entries: Vec<_> = entries.iter().take(ENTRIES_SHOWN).map(EntryRow::of).collect();
    let rows = entries.iter().map(|entry| {
        let run = entry.run.map_or_else(
            || html! { @if entry.count > 1 { (count(entry.count)) " runs" } },
            |run| found(&run.to_string()),
        );
        let [route, ending] = [&entry.route, &entry.ending].map(|text| text.as_deref().unwrap_or_default());
        let cells = [
            time(&entry.time),
            run,
            html! { (entry.kind) },
            money(entry.usd.text()),
            code(route),
            html! { (ending.replace('_', " ")) },
        ];
        (entry.id.to_string(), cells)
    });
    Ok(html! {
        h1 tabindex="-1" { "Payer" }
        p { code { (address) } }
        dl.tiles {
            (tile("Open balances", count(keys.len())))
            (tile("Left in them", html! { @if keys.len() > BALANCES_SUMMED_MAX { "over " } (money(prepaid)) }))
            (tile("Credit", money(credit)))
        }
        h2 { "Entries" }
        (table([Wide("Time"), Text("Run"), Text("Kind"), Number("Amount"), Wide("Route"), Text("Ending")], rows, "This payer has no entries."))
        @if let Some(older) = older {
            p { a href={ (search_address(address)) "&before=" (older.to_string()) } { "Older entries" } }
        }
    })
}
