//! The dashboard's page, around whichever view its script shows.

use std::sync::{Arc, LazyLock};

use axum::extract::State;
use axum::response::{IntoResponse, Response};
use maud::html;

use super::state::Dashboard;
use crate::pages::layout::{Page, Script};

static SCRIPT: LazyLock<Script> = LazyLock::new(|| {
    Script::of(&[
        include_str!("../pages/web/dom.js"),
        include_str!("../pages/web/refresh.js"),
        include_str!("../pages/web/dashboard.js"),
    ])
});

pub(super) async fn page(State(dashboard): State<Arc<Dashboard>>) -> Response {
    let status = &dashboard.status;
    let toolbar = html! {
        form #search .end role="search" hidden {
            input name="q" type="search" aria-label="A payer's address or a run's number" placeholder="Payer or run" required;
            button { "Find" }
        }
        button #sign-out hidden { "Sign out" }
        form #sign-in .end hidden {
            input #token type="password" aria-label="Admin token" placeholder="Admin token" autocomplete="off" required;
            button { "Sign in" }
        }
        nav.tabs aria-label="Views" {
            a href="#/overview" { "Overview" }
            a href="#/income" { "Income" }
            a href="#/payments" { "Payments" }
            @if status.nodes.overview().join_price.is_some() { a href="#/nodes" { "Nodes" } }
            a href="#/payouts" { "Payouts" }
            a href="#/channels" { "Channels" }
            a href="#/statements" { "Statements" }
        }
    };
    let main = html! {
        p #message .note role="alert" {}
        div #view {}
        section #try .card hidden {
            h2 { "Try a paid request" }
            p.muted { "A new sandbox wallet is challenged and pays. A second caller then gets the same reply for nothing." }
            button #pay { "Pay with play money" }
            ol #steps aria-live="polite" {}
        }
        p #updated .muted.small {}
    };
    let is_sandbox = status.payments.is_sandbox();
    Page { title: "Dashboard", is_sandbox, toolbar, main, script: &SCRIPT }.into_response()
}
