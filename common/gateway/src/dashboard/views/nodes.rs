//! The registered nodes.

use maud::{Markup, html};
use serde_json::json;

use super::controls::{Action, ROWS_MAX, badge};
use crate::dashboard::state::Access;
use crate::nodes::NodeSummary;
use crate::pages::parts::Column::{Actions, Number, Text, Wide};
use crate::pages::parts::{count, table};
use crate::status::Status;

const NONE: &str = "No node has joined, so this gateway serves every request itself.";

/// `page` counts from 1.
pub(super) fn view(status: &Status, access: Access, page: &str) -> Markup {
    let nodes = status.nodes.nodes().unwrap_or_default();
    let pages = nodes.len().div_ceil(ROWS_MAX).max(1);
    let page = page.parse::<usize>().unwrap_or(1).clamp(1, pages);
    let shown = nodes.iter().skip((page - 1) * ROWS_MAX).take(ROWS_MAX);
    let public =
        [Text("Node"), Text("Status"), Text("Region"), Number("Score"), Number("Load"), Number("Served")];
    let list = if access == Access::Operator {
        let [node, state, region, score, load, served] = public;
        let rows = shown.map(|node| {
            let [id, state, region, score, load, served] = cells(node);
            (
                node.id.clone(),
                [id, state, region, score, load, served, html! { (node.contact) }, buttons(node)],
            )
        });
        table([node, state, region, score, load, served, Wide("Contact"), Actions], rows, NONE)
    } else {
        table(public, shown.map(|node| (node.id.clone(), cells(node))), NONE)
    };
    html! {
        h1 tabindex="-1" { "Nodes" }
        p.muted {
            (count(nodes.iter().filter(|node| node.is_serving).count())) " of " (count(nodes.len())) " are serving. "
            "A trusted node may read requests that hold secrets, and send writes."
        }
        (list)
        @if pages > 1 {
            nav.segments aria-label="Pages of nodes" { @for number in 1..=pages {
                a href={ "#/nodes?page=" (number) } aria-current=[(number == page).then_some("true")] { (number) }
            } }
        }
    }
}

fn cells(node: &NodeSummary) -> [Markup; 6] {
    let state = if node.is_serving { badge("serving", "good") } else { badge("away", "warn") };
    [
        html! { code { (node.id) } },
        html! { (state) @if node.is_trusted { " " (badge("trusted", "")) } },
        html! { (node.region.as_deref().unwrap_or("–")) },
        html! { (node.score) },
        html! { (count(node.load)) },
        html! { (count(node.served)) },
    ]
}

fn buttons(node: &NodeSummary) -> Markup {
    let action =
        |label, question| Action { label, route: "nodes", body: json!({label: {"node": node.id}}), question };
    let question =
        format!("Remove node {}? It is still paid what it has earned, and must pay to join again.", node.id);
    html! { (action(if node.is_trusted { "Distrust" } else { "Trust" }, None)) (action("Remove", Some(question))) }
}
