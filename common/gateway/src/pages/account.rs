//! `/account`: a balance as its holder sees it. Its script uses only the public routes under `/balance`.

use std::sync::LazyLock;

use axum::response::{IntoResponse, Response};
use maud::{Markup, html};

use super::layout::{Page, Script};
use super::parts::Column::{Actions, Number, Text, Wide};
use super::parts::head;
use super::paywall::wallet_buttons;

static SCRIPT: LazyLock<Script> = LazyLock::new(|| {
    Script::of(&[
        include_str!("web/dom.js"),
        include_str!("web/refresh.js"),
        include_str!("web/pay.js"),
        include_str!("web/account.js"),
    ])
});

pub(crate) fn page(is_sandbox: bool) -> Response {
    let toolbar = html! {
        nav.end aria-label="Pages" { a href="./" { "What is sold" } }
        button #sign-out hidden { "Sign out" }
    };
    let main = html! {
        h1 tabindex="-1" { "Your balance" }
        p #message .note role="alert" {}
        div #secret .note.warn hidden {
            p { strong #secret-name {} ": copy it now, and keep it safe. The gateway cannot give it to you again." }
            div.command { code #secret-key {} button data-copy aria-label="Copy the key" { "Copy" } }
        }
        div.columns {
            section #sign-in .card hidden {
                h2 { "Sign in with a key" }
                form.fields {
                    label { "Balance key" input #key type="password" placeholder="tm_…" autocomplete="off" required; }
                    button.primary { "Sign in" }
                }
                p.muted { "The key stays in this tab, and is sent only to this gateway." }
            }
            p #loading .empty hidden { "Loading…" }
            section #summary .card hidden { h2 { "Available" } p #left .amount {} p #about .muted {} button #show-key { "Show the key" } }
            section #funding .card hidden {
                h2 #funding-title {}
                div.fields {
                    label { "Amount in dollars" input #usd type="number" min="0.01" max="1000" step="any" value="1" required; }
                }
                (wallet_buttons())
                button #retry .primary hidden { "Try again with the same payment" }
            }
        }
        (keys())
        section #statement hidden {
            h2 { "Statement" }
            table { (head(&[Wide("Time"), Text("Kind"), Number("Amount"), Wide("Route"), Text("Key"), Number("Run")])) tbody {} }
            p.empty { "There are no entries yet." }
            button #older hidden { "Show older entries" }
        }
    };
    Page { title: "Your balance", is_sandbox, toolbar, main, script: &SCRIPT }.into_response()
}

fn keys() -> Markup {
    html! {
        section #keys hidden {
            h2 { "Keys with limits" }
            table { (head(&[Wide("Name"), Number("Limit"), Number("Spent"), Wide("Routes"), Actions])) tbody {} }
            p.empty { "Give a program a key of its own, which spends only up to a limit." }
            form #new-key .card.fields {
                label { "Name" input name="name" maxlength="64" required; }
                label { "Limit in dollars" input name="limit" type="number" min="0" step="any" required; }
                label { "Period" select name="per" {
                    option value="day" { "Each day (UTC)" }
                    option value="month" { "Each month (UTC)" }
                    option value="" { "In all" }
                } }
                label { "Only these routes" input name="routes" placeholder="/proxy, /t/weather"; }
                button.primary { "Create key" }
            }
        }
    }
}
